// Factorizations. The engine calls no BLAS or LAPACK: their threads would compete with the team and
// change the rounding, and OpenBLAS can be held to one thread only for the whole process.
#pragma once

#include "linalg/products.h"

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
Mask<T> cholesky(View<T> matrix) {
  // So many rows are factored one by one.
  constexpr Index kBand = kIsWide<T> ? kFactorStep : kLanes<T>;
  const Index step = matrix.rows > 2 * kFactorStep ? kFactorStep : kBand;
  Mask<T> definite = true;
  for (Index top = 0; top < matrix.rows && any(definite); top += step) {
    const Index height = std::min(step, matrix.rows - top), width = matrix.cols - top;
    const View<T> band = matrix.block(top, height, top, width);
    if (top > 0) {
      multiply<T>(matrix.block(0, top, top, height), Left::kAdjoint,
                  matrix.block(0, top, top, width), band, Into::kSubtract);
    }
    if (height > kBand) {
      definite = definite && cholesky<T>(band);
      continue;
    }
    for (Index i = 0; i < height; ++i) {
      const Real<T> pivot = real(band.at(i, i)), reciprocal = 1 / pivot;
      definite = definite && pivot > 0;
      for (Index below = i + 1; below < height; ++below) {
        add_row<T>(band, i, conj(band.at(i, below)) * -reciprocal, band, below, below);
      }
      const Index left = i / kLanes<T> * kLanes<T>;
      scale<T>(band.block(i, 1, left, width - left), root(reciprocal));
    }
  }
  return definite;
}

// What a pivot is chosen by.
template <class T>
inline Real<T> sum_of_parts(T x) {
  return absolute(real(x)) + absolute(imag(x));
}

// Exchanges row j with the row below it that has the best pivot, and returns which that is.
template <class T>
Scalar<T> bring_up_pivot(View<T> matrix, Index j) {
  Scalar<T> best = static_cast<double>(j), largest = sum_of_parts(matrix.at(j, j));
  for (Index i = j + 1; i < matrix.rows; ++i) {
    const Scalar<T> size = sum_of_parts(matrix.at(i, j));
    best = where(size > largest, static_cast<double>(i), best);
    largest = larger(size, largest);
  }
  for (Index i = j + 1; i < matrix.rows; ++i) {
    const Mask<T> chosen = best == static_cast<double>(i);
    for (Index column = 0; column < matrix.cols && any(chosen); column += kLanes<T>) {
      const Pack<T> upper = matrix.load(j, column), lower = matrix.load(i, column);
      matrix.store(j, column, where(chosen, lower, upper));
      matrix.store(i, column, where(chosen, upper, lower));
    }
  }
  return best;
}

// Eliminates column j of a panel by the row `pivot`, and puts that column of the inverse in its
// place. `kept` is a row of ones.
template <class T>
void eliminate(View<T> panel, Index pivot, Index j, View<Real<T>> kept) {
  const Real<T> size = sum_of_parts(panel.at(pivot, j));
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
  Scalars<T> exchanges(size);
  for (Index left = 0; left < size; left += kFactorStep) {
    const Index width = std::min(kFactorStep, size - left);
    const View<T> panel = matrix.view().block(0, size, left, width);
    for (Index j = left; j < left + width; ++j) {
      exchanges[j] = bring_up_pivot<T>(matrix, j);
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
    for (Index other = j + 1; other < size; ++other) {
      const Mask<T> chosen = exchanges[j] == static_cast<double>(other);
      for (Index i = 0; i < size && any(chosen); ++i) {
        const T first = matrix.at(i, j), second = matrix.at(i, other);
        matrix.set(i, j, where(chosen, second, first));
        matrix.set(i, other, where(chosen, first, second));
      }
    }
  }
  return matrix;
}

// Returns the upper triangular `W` with `W* A W = I`, or NaN if `A` is not positive definite.
template <class T>
Matrix<T> whitener_of(Input<T> matrix) {
  Matrix<T> factor = copy_of<T>(matrix);
  const Mask<T> definite = cholesky<T>(factor);
  const Index size = factor.rows(),
              step = size > 2 * kFactorStep || kIsWide<T> ? kFactorStep : 2 * kLanes<T>;
  Matrix<T> result = identity<T>(size);
  // Back substitution, in bands of rows from the last one up.
  for (Index top = (size - 1) / step * step; top >= 0; top -= step) {
    const Index end = std::min(top + step, size), rest = size - end;
    if (rest > 0) {
      multiply<T>(factor.view().block(top, step, end, rest), Left::kPlain,
                  result.view().block(end, rest, end, rest),
                  result.view().block(top, step, end, rest), Into::kSubtract);
    }
    for (Index i = end - 1; i >= top; --i) {
      for (Index m = i + 1; m < end; ++m) add_row<T>(result, m, -factor.at(i, m), result, i, m);
      const Index left = i / kLanes<T> * kLanes<T>;
      scale<T>(result.view().block(i, 1, left, size - left),
               where(definite, 1 / real(factor.at(i, i)), kNaN));
    }
  }
  return result;
}

// Returns the Gram-Schmidt basis of well-conditioned columns.
template <class T>
Matrix<T> orthonormalized(Team& team, Input<T> columns) {
  return product<T>(team, columns,
                    whitener_of<T>(product<T>(team, columns, columns, Left::kAdjoint)));
}

}  // namespace jaxjd
