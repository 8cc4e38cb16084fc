// Telling that a large set is nearly exact, and a start for an indefinite one that is.
#pragma once

#include "linalg/schur.h"
#include "problems/starts.h"

namespace jaxjd {

// Returns whether the couplings of a component are small beside the differences of the diagonals. A
// few components that are far apart in the order of the start tell that.
template <class T>
bool seems_nearly_exact(Team& team, Input<T> stack, const std::vector<double>& weights,
                        Input<T> columns) {
  constexpr Index kSample = 8;
  // With stronger couplings, the steps are so many that those in single precision are cheaper.
  constexpr double kMostCoupling = 0.15;
  Matrix<T> some(columns.rows, kSample);
  for (Index i = 0; i < columns.rows; ++i) {
    for (Index j = 0; j < kSample; ++j)
      some.set(i, j, columns.at(i, (2 * j + 1) * columns.cols / (2 * kSample)));
  }
  const Matrix<T> sample = congruence<T>(team, stack, some);
  double couplings = 0, gaps = 0;
  for (Index k = 0; k < sample.members(); ++k) {
    const ConstView<T> member = sample.member(k);
    for (Index i = 0; i < kSample; ++i) {
      for (Index j = 0; j < i; ++j) {
        couplings += weights[k] * squared(member.at(i, j));
        gaps += weights[k] * squared(member.at(i, i) - member.at(j, j));
      }
    }
  }
  return static_cast<double>(columns.cols) * couplings < squared(kMostCoupling) * gaps;
}

// Returns the eigenvectors of a pencil of two combinations, in the order of their eigenvalues, or
// nothing. No whitening makes indefinite matrices commute, so this needs a general eigenproblem.
// `scales` is a row with the sizes of the channels. A result also shows that the matrices share no
// null space, down to the level `singular`.
template <class T>
Matrix<T> pencil_start(Team& team, Input<T> stack, const std::vector<double>& weights,
                       Input<double> scales, double singular) {
  const Index size = stack.cols;
  const auto combination = [&](Index which) {
    std::vector<double> shares = weights;
    for (Index k = 0; k < stack.members(); ++k) shares[k] *= starts::generic_entry(2 * k + which);
    Matrix<T> total = weighted_sum<T>(team, shares, stack);
    total.assign([&](Index i, Index j) {
      return total.load(i, j) * (first_lanes(size - j, 1 / scales.load(0, j), 0) / scales.at(0, i));
    });
    return total;
  };
  const Matrix<T> first = combination(0), second = combination(1), undone = inverse<T>(first);
  if (!(std::sqrt(inner<T>(undone, undone)) * singular < 1)) return {};
  const Schur<T> schur(product<T>(team, second, undone));
  if (!schur.has_converged()) return {};
  std::vector<double> values(size);
  for (Index i = 0; i < size; ++i) values[i] = real(schur.eigenvalue(i));
  // The eigenvectors of a repeated eigenvalue leave their block as it is.
  constexpr double kRepeated = 1e-9;
  const Orders<T> orders = falling_orders<T>(values);
  for (Index i = 1; i < size; ++i) {
    const T one = schur.eigenvalue(orders[0][i - 1]), other = schur.eigenvalue(orders[0][i]);
    if (modulus(one - other) < kRepeated * (1 + modulus(one))) return {};
  }
  Matrix<T> columns = adjoint_of<T>(rows_in_order<T>(schur.left_eigenvectors(team), orders));

  const Matrix<T> images = product<T>(team, first, columns),
                  others = product<T>(team, second, columns);
  Matrix<double> factors(1, size);
  factors.assign([&](Index, Index j) {
    const DoubleVector power = squared(column_products<T>(columns, images, j)) +
                               squared(column_products<T>(columns, others, j));
    return 1 / root(root(first_lanes(size - j, power, 1)));
  });
  columns.assign([&](Index i, Index j) {
    return columns.load(i, j) * (factors.load(0, j) / scales.at(0, i));
  });
  return columns;
}

}  // namespace jaxjd
