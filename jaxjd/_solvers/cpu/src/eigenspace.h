// Eigenvectors of a Hermitian matrix: by reflections and implicit QL steps, or by LAPACK.
#pragma once

#include <numeric>

#include "linalg.h"

namespace jaxjd {

constexpr Index kLargestOwnEigenproblem = 64;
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

// Returns the unitary `Z` that makes `Z A Z*` real and tridiagonal, with these two diagonals.
template <class T>
Matrix<T> tridiagonalize(View<T> matrix, std::vector<double>& main, std::vector<double>& side) {
  const Index size = matrix.rows;
  Matrix<T> rows = identity<T>(size);
  const Matrix<T> normal(1, size), image(1, size);
  for (Index j = 0; j + 2 < size; ++j) {
    // The reflection is `I - u* u`, for the row `u = normal`.
    copy(matrix.band(j, 1), normal);
    for (Index i = 0; i <= j; ++i) normal.set(0, i, T{});
    const double length = std::sqrt(inner<T>(normal, normal));
    if (length < 1e-150) continue;
    const T first = normal.at(0, j + 1), reach = phase(first) * length;
    normal.set(0, j + 1, first + reach);
    scale<T>(normal, 1 / std::sqrt(length * (length + modulus(first))));
    matrix.set(j, j + 1, -reach);

    const Index rest = size - j - 1;
    const View<T> tail{normal.re + j + 1, kIsComplex<T> ? normal.im + j + 1 : nullptr, 1, rest,
                       normal.stride};
    multiply<T>(tail, Left::kPlain, matrix.band(j + 1, rest), image);
    add<T>(normal, -0.5 * inner<T>(normal, image), image);
    for (Index i = j + 1; i < size; ++i) {
      add_row<T>(image, 0, -conj(normal.at(0, i)), matrix, i, j);
      add_row<T>(normal, 0, -conj(image.at(0, i)), matrix, i, j);
    }
    multiply<T>(tail, Left::kPlain, rows.band(j + 1, rest), image);
    for (Index i = j + 1; i < size; ++i) add_row<T>(image, 0, -conj(normal.at(0, i)), rows, i);
  }
  T turn = number<T>(1);
  for (Index i = 0; i < size; ++i) {
    scale_row<T>(rows, i, turn);
    const T next = i + 1 < size ? matrix.at(i, i + 1) : T{};
    main[i] = real(matrix.at(i, i));
    side[i] = modulus(next);
    turn = turn * phase(next);
  }
  return rows;
}

// One QL step with Wilkinson's shift, on the unreduced block from `low` to `high`.
template <class T>
void chase_bulge(std::vector<double>& main, std::vector<double>& side, Index low, Index high,
                 View<T> rows) {
  const double half_gap = (main[low + 1] - main[low]) / 2, coupling = squared(side[low]);
  const double spread = std::copysign(std::sqrt(squared(half_gap) + coupling), half_gap);
  double pivot = main[high] - main[low] + coupling / (half_gap + spread);
  double sine = 1, cosine = 1, moved = 0;
  for (Index i = high - 1; i >= low; --i) {
    const double bulge = sine * side[i], kept = cosine * side[i];
    const double length = std::sqrt(squared(bulge) + squared(pivot));
    side[i + 1] = length;
    if (length == 0) {
      main[i + 1] -= moved;
      side[high] = 0;
      return;
    }
    sine = bulge / length;
    cosine = pivot / length;
    const double lower = main[i + 1] - moved, mixed = (main[i] - lower) * sine + 2 * cosine * kept;
    moved = sine * mixed;
    main[i + 1] = lower + moved;
    pivot = cosine * mixed - kept;
    for (Index j = 0; j < rows.cols; j += kLanes<T>) {
      const Pack<T> upper_row = rows.load(i, j), lower_row = rows.load(i + 1, j);
      rows.store(i, j, upper_row * cosine - lower_row * sine);
      rows.store(i + 1, j, upper_row * sine + lower_row * cosine);
    }
  }
  main[low] -= moved;
  side[low] = pivot;
  side[high] = 0;
}

// Returns the adjoints of the `count` leading eigenvectors as rows, and their eigenvalues.
template <class T>
Matrix<T> eigenvectors(View<T> given, Index count, std::vector<double>& values) {
  constexpr int kMostSteps = 60;
  const Index size = given.rows;
  if (size > kLargestOwnEigenproblem) return lapack::eigenvectors(given, count, values);
  const double unit = magnitude(given);
  const Matrix<T> matrix = copy_of(given);
  scale<T>(matrix, 1 / unit);
  std::vector<double> main(size), side(size);
  const Matrix<T> rows = tridiagonalize<T>(matrix, main, side);
  const auto coupled = [&](Index i) {
    return std::abs(side[i]) >
           0.5 * kEpsilon<T> * (std::abs(main[i]) + std::abs(main[i + 1])) + 1e-100;
  };
  for (Index low = 0; low + 1 < size; ++low) {
    for (int step = 0; step < kMostSteps && coupled(low); ++step) {
      Index high = low + 1;
      while (high + 1 < size && coupled(high)) ++high;
      chase_bulge<T>(main, side, low, high, rows);
    }
  }
  const std::vector<Index> order = falling_order(main);
  Matrix<T> result(count, size);
  values.resize(count);
  for (Index i = 0; i < count; ++i) {
    copy(rows.band(order[i], 1), result.band(i, 1));
    values[i] = main[order[i]] * unit;
  }
  return result;
}

// Returns the `count` leading eigenvectors as columns. If `roughly`, a large problem is solved in
// single precision.
template <class T>
Matrix<T> leading_basis(View<T> matrix, Index count, bool roughly = false) {
  std::vector<double> values;
  if (!roughly) return adjoint_of<T>(eigenvectors(matrix, count, values));
  const auto rows = lapack::eigenvectors<Single<T>>(copy_as<Single<T>>(matrix), count, values);
  return adjoint_of<T>(copy_as<T, Single<T>>(rows));
}

}  // namespace jaxjd
