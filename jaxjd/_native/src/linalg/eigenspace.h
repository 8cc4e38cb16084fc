// Eigenvectors of a Hermitian matrix, and singular vectors. What fails to converge is NaN, which
// ends the solve as a breakdown.
#pragma once

#include "linalg/arrangement.h"
#include "linalg/tridiagonal.h"
#include "runtime/contracts.h"

namespace jaxjd {

// An eigendecomposition takes as long as this many products of its size.
constexpr double kEigenWork = 20;

// Returns the `count` leading eigenvectors as columns, and all eigenvalues in falling order.
template <class T>
Matrix<T> eigenvectors(Input<T> given, Index count, std::vector<double>& values) {
  // This many columns at a time stay in the cache while all transforms pass over them.
  constexpr Index kStrip = 12 * kLanes<T>;
  const Index size = given.rows;
  const double unit = magnitude<T>(given);
  Matrix<T> matrix = copy_of<T>(given), columns(size, count);
  scale<T>(matrix, 1 / unit);
  Tridiagonal<T> reflections(std::move(matrix));
  Rotations<Real<T>> rotations;
  const bool found = rotations.diagonalize(reflections.main, reflections.side) && unit < kInfinity;
  const Order order = falling_orders<T>(reflections.main)[0];
  values.resize(size);
  for (Index j = 0; j < size; ++j) {
    values[j] = found ? reflections.main[order[j]] * unit : kNaN;
    if (j < count) columns.set(order[j], j, number<T>(found ? 1 : kNaN));
  }
  const auto carry_back = [&](View<T> strip) {
    stop_if_asked();
    rotations.carry_back(strip.real_part());
    reflections.carry_back(strip);
  };
  if (count <= kStrip) carry_back(columns);
  for (Index left = 0; count > kStrip && left < count; left += kStrip) {
    const View<T> place = columns.view().block(0, size, left, std::min(kStrip, count - left));
    Matrix<T> strip = copy_of<T>(place);
    carry_back(strip);
    copy<T, T>(strip, place);
  }
  return columns;
}

// Where it is `turning`, makes entry (p, q) of a Hermitian matrix zero, by a rotation that `rows`
// get too. Only the upper triangle is kept.
template <class T>
void rotate_away(Mask<T> turning, View<T> matrix, Index p, Index q, View<T> rows) {
  using S = Scalar<T>;
  const S first = real(matrix.at(p, p)), second = real(matrix.at(q, q));
  const T coupling = matrix.at(p, q);
  const S half_gap = 0.5 * (second - first), radius = root(squared(half_gap) + squared(coupling));
  const S reach = absolute(half_gap) + radius, sign = where(half_gap < 0, -1, 1);
  const S factor = where(turning, sign / root(2 * radius * reach), 0);
  const S cosine = where(turning, reach * absolute(factor), 1);
  const S shift = 2 * sign * radius * squared(coupling) * squared(factor);
  const T sine = coupling * factor;
  const auto turn = [&](auto upper, auto lower) {
    return std::pair{upper * cosine - lower * sine, lower * cosine + upper * conj(sine)};
  };
  for (Index j = 0; j < rows.cols; j += kLanes<T>) {
    const auto [upper, lower] = turn(rows.load(p, j), rows.load(q, j));
    rows.store(p, j, upper);
    rows.store(q, j, lower);
  }
  for (Index j = 0; j < p; ++j) {
    const auto [upper, lower] = turn(conj(matrix.at(j, p)), conj(matrix.at(j, q)));
    matrix.set(j, p, conj(upper));
    matrix.set(j, q, conj(lower));
  }
  for (Index j = p + 1; j < q; ++j) {
    const auto [upper, lower] = turn(matrix.at(p, j), conj(matrix.at(j, q)));
    matrix.set(p, j, upper);
    matrix.set(j, q, conj(lower));
  }
  for (Index j = q + 1; j < matrix.cols; ++j) {
    const auto [upper, lower] = turn(matrix.at(p, j), matrix.at(q, j));
    matrix.set(p, j, upper);
    matrix.set(q, j, lower);
  }
  matrix.set(p, p, number<T>(first - shift));
  matrix.set(q, q, number<T>(second + shift));
  matrix.set(p, q, where(turning, T{}, coupling));
}

// Diagonalizes a Hermitian matrix by Jacobi's rotations, and returns the `count` leading ones of
// the rotated `rows`, as columns. Entries below `noise` times the largest one count as zero.
template <class T>
Matrix<T> leading_by_rotations(Matrix<T> matrix, Matrix<T> rows, double noise, Index count) {
  // The rotations converge quadratically, within about ten sweeps even from nowhere.
  constexpr int kMostSweeps = 60;
  constexpr double kOrthogonal = 64 * kEpsilon<T>;
  const Index size = matrix.rows();
  scale<T>(matrix, 1 / magnitude<T>(matrix));
  const Mask<T> finite = is_finite<T>(matrix);
  Mask<T> turned = true;
  for (int sweep = 0; sweep < kMostSweeps && any(turned); ++sweep) {
    turned = false;
    // Rotations of different rows follow each other, so that the processor can overlap them.
    for (Index distance = 1; distance < size; ++distance) {
      stop_if_asked();
      for (Index first = 0; first < 2 * distance; ++first) {
        for (Index p = first; p + distance < size; p += 2 * distance) {
          const Index q = p + distance;
          const Scalar<T> both = absolute(real(matrix.at(p, p)) * real(matrix.at(q, q)));
          const Mask<T> turning =
              squared(matrix.at(p, q)) > squared(kOrthogonal) * both + squared(noise);
          if (any(turning)) rotate_away<T>(turning, matrix, p, q, rows);
          turned = turned || turning;
        }
      }
    }
  }
  Scalars<T> values(size);
  for (Index i = 0; i < size; ++i) values[i] = real(matrix.at(i, i));
  scale<T>(rows, where(finite && !turned, 1, kNaN));
  const Matrix<T> sorted = rows_in_order<T>(rows, falling_orders<T>(values));
  return adjoint_of<T>(sorted.band(0, count));
}

// Gives each column the phase of its sum with arbitrary weights. Starts depend on these phases, so
// they must not tell which method found the columns. Larger matrices have only one method.
template <class T>
Matrix<T> in_fixed_phases(Matrix<T> columns) {
  if (columns.rows() > kLargestInLanes) return columns;
  Matrix<T> phases(1, columns.cols());
  for (Index i = 0; i < columns.rows(); ++i)
    add<T>(columns.band(i, 1), 1 / std::sqrt(static_cast<double>(i) + 1.5), phases);
  for (Index j = 0; j < columns.cols(); ++j) phases.set(0, j, conj(phase(phases.at(0, j))));
  columns.assign([&](Index i, Index j) { return columns.load(i, j) * phases.load(0, j); });
  return columns;
}

// Returns the `count` leading eigenvectors as columns, found in single precision if `roughly`.
template <class T>
Matrix<T> leading_basis(Input<T> matrix, Index count, bool roughly = false) {
  // The steps on a tridiagonal matrix go their own way for each problem, and rotations do not.
  if constexpr (kIsWide<T>) {
    return in_fixed_phases<T>(
        leading_by_rotations<T>(copy_of<T>(matrix), identity<T>(matrix.rows), kEpsilon<T>, count));
  } else {
    using S = Single<T>;
    std::vector<double> values;
    return in_fixed_phases<T>(
        roughly ? copy_as<T, S>(eigenvectors<S>(copy_as<S, T>(matrix), count, values))
                : eigenvectors<T>(matrix, count, values));
  }
}

// Returns the `count` leading right singular vectors of `F`, as columns. The eigenvectors of `F* F`
// lose the small ones. But they grade the columns of `F`, and Jacobi's rotations then resolve each
// pair of those on its own scale.
template <class T>
Matrix<T> singular_vectors(Team& team, Input<T> factor, Index count) {
  const Matrix<T> rough =
      leading_basis<T>(product<T>(team, factor, factor, Left::kAdjoint), factor.cols);
  const Matrix<T> graded = product<T>(team, factor, rough);
  return in_fixed_phases<T>(
      leading_by_rotations<T>(product<T>(team, graded, graded, Left::kAdjoint),
                              adjoint_of<T>(rough), squared(kEpsilon<T>), count));
}

// Returns the unitary matrix that is nearest to a regular one.
template <class T>
Matrix<T> polar_factor(Team& team, Input<T> matrix) {
  const Matrix<T> right = singular_vectors<T>(team, matrix, matrix.cols);
  const Matrix<T> left = orthonormalized<T>(team, product<T>(team, matrix, right));
  return product<T>(team, left, adjoint_of<T>(right));
}

}  // namespace jaxjd
