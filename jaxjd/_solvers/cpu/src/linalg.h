// Factorizations. The engine calls no BLAS or LAPACK: their threads would compete with the team and
// change the rounding, and OpenBLAS can be held to one thread only for the whole process.
#pragma once

#include "products.h"

namespace jaxjd {

// A large matrix is factored in steps of this many rows, so that products do most of the work.
constexpr Index kFactorStep = 64;

// Adds `factor` times row `from` of `source` to row `to` of `target`, from column `left` on.
template <class T>
inline void add_row(const Input<T>& source, Index from, T factor, const View<T>& target, Index to,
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
// definite. The entries below the diagonal are left undefined. A wide matrix is the top of `A`.
template <class T>
bool cholesky(View<T> matrix) {
  const Index step = matrix.rows > 2 * kFactorStep ? kFactorStep : kLanes<T>;
  for (Index top = 0; top < matrix.rows; top += step) {
    const Index height = std::min(step, matrix.rows - top), width = matrix.cols - top;
    const View<T> band = matrix.block(top, height, top, width);
    if (top > 0) {
      multiply<T>(matrix.block(0, top, top, height), Left::kAdjoint,
                  matrix.block(0, top, top, width), band, Into::kSubtract);
    }
    if (height > kLanes<T>) {
      if (!cholesky<T>(band)) return false;
      continue;
    }
    for (Index i = 0; i < height; ++i) {
      const Real<T> pivot = real(band.at(i, i));
      if (!(pivot > 0)) return false;
      const Real<T> reciprocal = 1 / pivot;
      for (Index below = i + 1; below < height; ++below) {
        add_row<T>(band, i, conj(band.at(i, below)) * -reciprocal, band, below);
      }
      scale<T>(band.band(i, 1), std::sqrt(reciprocal));
    }
  }
  return true;
}

// Eliminates column j of a panel by the row `pivot`, and puts that column of the inverse in its
// place. `kept` is a row of ones.
template <class T>
void eliminate(View<T> panel, Index pivot, Index j, View<Real<T>> kept) {
  const Real<T> size = std::abs(real(panel.at(pivot, j))) + std::abs(imag(panel.at(pivot, j)));
  const T scaled = panel.at(pivot, j) * (1 / size);
  panel.set(pivot, j, number<T>(1));
  scale_row<T>(panel, pivot, conj(scaled) * (1 / (squared(scaled) * size)));
  kept.set(0, j, 0);
  for (Index i = 0; i < panel.rows; ++i) {
    if (i == pivot) continue;
    const T factor = panel.at(i, j);
    for (Index n = 0; n < panel.cols; n += kLanes<T>)
      panel.store(i, n, panel.load(i, n) * kept.load(0, n) - panel.load(pivot, n) * factor);
  }
  kept.set(0, j, 1);
}

// Returns the inverse, by Gauss-Jordan elimination with row exchanges, one panel of columns after
// the other.
template <class T>
Matrix<T> inverse(Input<T> given) {
  const Index size = given.rows;
  Matrix<T> matrix = copy_of<T>(given);
  Matrix<Real<T>> kept(1, std::min(kFactorStep, size));
  kept.assign([](Index, Index) { return splat<RealPack<T>>(1); });
  std::vector<Index> exchanges(size);
  const auto weight = [&](Index i, Index j) {
    return std::abs(real(matrix.at(i, j))) + std::abs(imag(matrix.at(i, j)));
  };
  for (Index left = 0; left < size; left += kFactorStep) {
    const Index width = std::min(kFactorStep, size - left);
    const View<T> panel = matrix.view().block(0, size, left, width);
    for (Index j = left; j < left + width; ++j) {
      Index best = j;
      for (Index i = j + 1; i < size; ++i) best = weight(i, j) > weight(best, j) ? i : best;
      exchanges[j] = best;
      for (Index column = 0; column < size; column += kLanes<T>) {
        const Pack<T> chosen = matrix.load(best, column);
        matrix.store(best, column, matrix.load(j, column));
        matrix.store(j, column, chosen);
      }
      eliminate<T>(panel, j, j - left, kept);
    }
    // The panel now holds what its steps make of the rows of the pivots, in every other column.
    for (const auto& [start, end] : {std::pair{Index{0}, left}, std::pair{left + width, size}}) {
      if (start == end) continue;
      const View<T> side = matrix.view().block(0, size, start, end - start);
      const Matrix<T> pivots = copy_of<T>(side.band(left, width));
      side.band(left, width).assign([](Index, Index) { return Pack<T>{}; });
      multiply<T>(panel, Left::kPlain, pivots, side, Into::kAdd);
    }
  }
  for (Index j = size - 1; j >= 0; --j) {
    for (Index i = 0; i < size && exchanges[j] != j; ++i) {
      const T entry = matrix.at(i, j);
      matrix.set(i, j, matrix.at(i, exchanges[j]));
      matrix.set(i, exchanges[j], entry);
    }
  }
  return matrix;
}

// Returns the upper triangular `W` with `W* A W = I`, or NaN if `A` is not positive definite.
template <class T>
Matrix<T> whitener_of(Input<T> matrix) {
  Matrix<T> factor = copy_of<T>(matrix);
  const bool definite = cholesky<T>(factor);
  for (Index i = 0; i < factor.rows(); ++i) {
    for (Index j = 0; j < i; ++j) factor.set(i, j, T{});
    if (!definite) factor.set(i, i, number<T>(kNaN));
  }
  return inverse<T>(factor);
}

// Returns the Gram-Schmidt basis of well-conditioned columns.
template <class T>
Matrix<T> orthonormalized(Team& team, Input<T> columns) {
  return product<T>(team, columns,
                    whitener_of<T>(product<T>(team, columns, columns, Left::kAdjoint)));
}

}  // namespace jaxjd
