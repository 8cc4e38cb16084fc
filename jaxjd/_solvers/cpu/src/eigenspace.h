// Eigenvectors of a Hermitian matrix, and singular vectors. What fails to converge is NaN, which
// ends the solve as a breakdown.
#pragma once

#include <numeric>

#include "tridiagonal.h"

namespace jaxjd {

// An eigendecomposition takes as long as this many products of its size.
constexpr double kEigenWork = 20;

// Returns the indices of `keys`, from the largest key down. NaN comes last.
inline std::vector<Index> falling_order(const std::vector<double>& keys) {
  std::vector<Index> order(keys.size());
  std::iota(order.begin(), order.end(), 0);
  const auto key = [&](Index i) { return std::isnan(keys[i]) ? -kInfinity : keys[i]; };
  std::sort(order.begin(), order.end(),
            [&](Index i, Index j) { return key(i) > key(j) || (key(i) == key(j) && i < j); });
  return order;
}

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
  const std::vector<Index> order = falling_order(reflections.main);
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

// Returns the `count` leading eigenvectors as columns, found in single precision if `roughly`.
template <class T>
Matrix<T> leading_basis(Input<T> matrix, Index count, bool roughly = false) {
  using S = Single<T>;
  std::vector<double> values;
  if (!roughly) return eigenvectors<T>(matrix, count, values);
  return copy_as<T, S>(eigenvectors<S>(copy_as<S, T>(matrix), count, values));
}

// Makes entry (p, q) of a Hermitian matrix zero, by a rotation that `rows` get too.
template <class T>
void rotate_away(View<T> matrix, Index p, Index q, View<T> rows) {
  const double first = real(matrix.at(p, p)), second = real(matrix.at(q, q));
  const double coupling = modulus(matrix.at(p, q)), slope = (second - first) / (2 * coupling);
  const double tangent = std::copysign(1 / (std::abs(slope) + std::hypot(1.0, slope)), slope);
  const double cosine = 1 / std::hypot(1.0, tangent);
  const T sine = phase(matrix.at(p, q)) * (tangent * cosine);
  for (const View<T>& part : {matrix, rows}) {
    for (Index j = 0; j < part.cols; j += kLanes<T>) {
      const Pack<T> upper = part.load(p, j), lower = part.load(q, j);
      part.store(p, j, upper * cosine - lower * sine);
      part.store(q, j, lower * cosine + upper * conj(sine));
    }
  }
  matrix.set(p, p, number<T>(first - tangent * coupling));
  matrix.set(q, q, number<T>(second + tangent * coupling));
  matrix.set(p, q, T{});
  matrix.set(q, p, T{});
  for (Index i = 0; i < matrix.rows; ++i) {
    for (const Index j : {p, q}) matrix.set(i, j, conj(matrix.at(j, i)));
  }
}

// Returns the `count` leading right singular vectors of `F`, as columns. The eigenvectors of `F* F`
// lose the small ones. But they grade the columns of `F`, and Jacobi's rotations then resolve each
// pair of those on its own scale.
template <class T>
Matrix<T> singular_vectors(Team& team, Input<T> factor, Index count) {
  // The rotations converge quadratically, within about ten sweeps even from nowhere.
  constexpr int kMostSweeps = 60;
  constexpr double kOrthogonal = 64 * kEpsilon<T>;
  const Index size = factor.cols;
  const Matrix<T> rough = leading_basis<T>(product<T>(team, factor, factor, Left::kAdjoint), size);
  const Matrix<T> graded = product<T>(team, factor, rough);
  Matrix<T> gram = product<T>(team, graded, graded, Left::kAdjoint), rows = adjoint_of<T>(rough);
  const double noise = squared(kEpsilon<T>) * real(gram.at(0, 0));
  bool turned = true;
  for (int sweep = 0; sweep < kMostSweeps && turned; ++sweep) {
    turned = false;
    for (Index p = 0; p < size; ++p) {
      stop_if_asked();
      for (Index q = p + 1; q < size; ++q) {
        const double both = std::sqrt(std::abs(real(gram.at(p, p)) * real(gram.at(q, q))));
        if (!(modulus(gram.at(p, q)) > kOrthogonal * both + noise)) continue;
        rotate_away<T>(gram, p, q, rows);
        turned = true;
      }
    }
  }
  std::vector<double> powers(size);
  for (Index i = 0; i < size; ++i) powers[i] = real(gram.at(i, i));
  const std::vector<Index> order = falling_order(powers);
  Matrix<T> leading(count, size);
  leading.assign([&](Index i, Index j) { return rows.load(order[i], j) * (turned ? kNaN : 1); });
  return adjoint_of<T>(leading);
}

// Returns the unitary matrix that is nearest to a regular one.
template <class T>
Matrix<T> polar_factor(Team& team, Input<T> matrix) {
  const Matrix<T> right = singular_vectors<T>(team, matrix, matrix.cols);
  const Matrix<T> left = orthonormalized<T>(team, product<T>(team, matrix, right));
  return product<T>(team, left, adjoint_of<T>(right));
}

}  // namespace jaxjd
