// Factorizations. A small one is done here, since LAPACK's overhead would exceed its cost.
#pragma once

#include "lapack.h"
#include "products.h"

namespace jaxjd {

constexpr Index kLargestOwnCholesky = 160, kLargestOwnInverse = 64;

// Adds `factor` times row `from` of `source` to row `to` of `target`, from column `left` on.
template <class T>
inline void add_row(const View<T>& source, Index from, T factor, const View<T>& target, Index to,
                    Index left = 0) {
  for (Index j = left / kLanes<T> * kLanes<T>; j < target.cols; j += kLanes<T>) {
    target.store(to, j, target.load(to, j) + source.load(from, j) * factor);
  }
}

template <class T>
inline void scale_row(const View<T>& matrix, Index i, T factor) {
  for (Index j = 0; j < matrix.cols; j += kLanes<T>) matrix.store(i, j, matrix.load(i, j) * factor);
}

// Replaces the upper triangle of a Hermitian `A` by the `U` of `A = U* U`, if `A` is positive
// definite. The entries below the diagonal are left undefined.
template <class T>
bool cholesky(View<T> matrix) {
  const Index size = matrix.rows;
  if (size > kLargestOwnCholesky) return lapack::cholesky(matrix);
  for (Index top = 0; top < size; top += kLanes<T>) {
    const Index height = std::min(kLanes<T>, size - top);
    const View<T> band = matrix.block(top, height, top, size - top);
    if (top > 0) {
      multiply(matrix.block(0, top, top, height), Left::kAdjoint,
               matrix.block(0, top, top, size - top), band, Into::kSubtract);
    }
    for (Index i = 0; i < height; ++i) {
      const Real<T> pivot = real(band.at(i, i));
      if (!(pivot > 0)) return false;
      const Real<T> reciprocal = 1 / pivot;
      for (Index below = i + 1; below < height; ++below) {
        add_row(band, i, conj(band.at(i, below)) * -reciprocal, band, below);
      }
      scale(band.band(i, 1), std::sqrt(reciprocal));
    }
  }
  return true;
}

// Returns the inverse, by Gauss-Jordan elimination with row exchanges.
template <class T>
Matrix<T> inverse(View<T> given) {
  const Index size = given.rows;
  if (size > kLargestOwnInverse) return lapack::inverse(given);
  const Matrix<T> matrix = copy_of(given);
  Matrix<T> result = identity<T>(size);
  const auto weight = [&](Index i, Index j) {
    return std::abs(real(matrix.at(i, j))) + std::abs(imag(matrix.at(i, j)));
  };
  for (Index j = 0; j < size; ++j) {
    Index best = j;
    for (Index i = j + 1; i < size; ++i) best = weight(i, j) > weight(best, j) ? i : best;
    const T pivot = matrix.at(best, j) * (1 / weight(best, j));
    const T reciprocal = conj(pivot) * (1 / (squared(pivot) * weight(best, j)));
    for (const View<T>& part : {View<T>(matrix), View<T>(result)}) {
      for (Index column = 0; column < size; column += kLanes<T>) {
        const Pack<T> chosen = part.load(best, column);
        part.store(best, column, part.load(j, column));
        part.store(j, column, chosen * reciprocal);
      }
    }
    for (Index i = 0; i < size; ++i) {
      if (i == j) continue;
      const T factor = -matrix.at(i, j);
      add_row<T>(matrix, j, factor, matrix, i, j);
      add_row<T>(result, j, factor, result, i);
    }
  }
  return result;
}

// Returns the upper triangular `W` with `W* A W = I`, or NaN if `A` is not positive definite.
template <class T>
Matrix<T> whitener_of(View<T> matrix) {
  Matrix<T> factor = copy_of(matrix);
  const bool definite = cholesky<T>(factor);
  for (Index i = 0; i < factor.rows; ++i) {
    for (Index j = 0; j < i; ++j) factor.set(i, j, T{});
    if (!definite) factor.set(i, i, number<T>(kNaN));
  }
  return inverse<T>(factor);
}

// Returns the Gram-Schmidt basis of well-conditioned columns.
template <class T>
Matrix<T> orthonormalized(Team& team, View<T> columns) {
  return product<T>(team, columns, whitener_of<T>(product(team, columns, columns, Left::kAdjoint)));
}

}  // namespace jaxjd
