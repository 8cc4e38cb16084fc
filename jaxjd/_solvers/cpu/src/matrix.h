// Row-major matrices whose rows are padded with zeros to whole packs.
#pragma once

#include <algorithm>
#include <memory>
#include <new>
#include <utility>
#include <vector>

#include "numbers.h"

namespace jaxjd {

// Returns `a b`, or throws if no array can be that long.
inline Index checked_product(Index a, Index b) {
  Index product = 0;
  if (a < 0 || b < 0 || __builtin_mul_overflow(a, b, &product) || product > (Index{1} << 56)) {
    throw std::bad_alloc();
  }
  return product;
}

inline Index round_up(Index count, Index unit) { return (count + unit - 1) / unit * unit; }

// A window on a matrix, which it does not own. Like a pointer, it writes even when it is const.
template <class T>
struct View {
  Real<T>* re = nullptr;
  Real<T>* im = nullptr;
  Index rows = 0, cols = 0, stride = 0;

  T at(Index i, Index j) const {
    if constexpr (kIsComplex<T>) return {re[i * stride + j], im[i * stride + j]};
    else return re[i * stride + j];
  }

  void set(Index i, Index j, T value) const {
    re[i * stride + j] = real(value);
    if constexpr (kIsComplex<T>) im[i * stride + j] = value.im;
  }

  // The pack of row i that starts at column j, a multiple of the number of lanes.
  Pack<T> load(Index i, Index j) const {
    if constexpr (kIsComplex<T>) return {pack(re, i, j), pack(im, i, j)};
    else return pack(re, i, j);
  }

  void store(Index i, Index j, Pack<T> value) const {
    pack(re, i, j) = real(value);
    if constexpr (kIsComplex<T>) pack(im, i, j) = value.im;
  }

  // `left` must be a multiple of the number of lanes, and so must `width` short of the edge.
  View block(Index top, Index height, Index left, Index width) const {
    const Index offset = top * stride + left;
    return {re + offset, kIsComplex<T> ? im + offset : nullptr, height, width, stride};
  }

  View band(Index top, Index height) const { return block(top, height, 0, cols); }

  View<Real<T>> real_part() const { return {re, nullptr, rows, cols, stride}; }
  View<Real<T>> imaginary_part() const { return {im, nullptr, rows, cols, stride}; }

  // Square matrices are stacked one below the other.
  Index members() const { return rows / cols; }
  View member(Index k) const { return band(k * cols, cols); }

  // Calls `visit(i, j)` for each pack.
  template <class Visit>
  void each(Visit visit) const {
    const Index height = rows, width = cols;
    for (Index i = 0; i < height; ++i) {
      for (Index j = 0; j < width; j += kLanes<T>) visit(i, j);
    }
  }

  // Sets each pack to `value(i, j)`, which must keep the padding at zero.
  template <class Value>
  void assign(Value value) const {
    each([&](Index i, Index j) { store(i, j, value(i, j)); });
  }

 private:
  RealPack<T>& pack(Real<T>* plane, Index i, Index j) const {
    return *reinterpret_cast<RealPack<T>*>(plane + i * stride + j);
  }
};

// A matrix of zeros that owns its entries. It can be moved, and is copied only by `copy_of`.
template <class T>
class Matrix : public View<T> {
 public:
  Matrix() = default;

  Matrix(Index height, Index width) {
    constexpr Index kLine = 64 / sizeof(Real<T>);
    Index pitch = round_up(width, kLanes<T>);
    // Rows that lie a power of two apart would evict each other from the cache.
    if (pitch % (8 * kLine) == 0) pitch += kLine;
    const Index plane = checked_product(height, pitch);
    storage_.resize(plane * (kIsComplex<T> ? 2 : 1) + kLine);
    void* start = storage_.data();
    std::size_t room = storage_.size() * sizeof(Real<T>);
    auto* aligned = static_cast<Real<T>*>(std::align(64, 0, start, room));
    View<T>::operator=({aligned, kIsComplex<T> ? aligned + plane : nullptr, height, width, pitch});
  }

  Matrix(const Matrix&) = delete;
  Matrix& operator=(const Matrix&) = delete;
  Matrix(Matrix&&) noexcept = default;
  Matrix& operator=(Matrix&&) noexcept = default;
  ~Matrix() = default;

 private:
  std::vector<Real<T>> storage_;
};

template <class To, class From>
void copy(View<From> from, View<To> to) {
  if constexpr (std::is_same_v<To, From>) {
    to.assign([&](Index i, Index j) { return from.load(i, j); });
  } else {
    for (Index i = 0; i < from.rows; ++i) {
      std::copy_n(from.re + i * from.stride, from.cols, to.re + i * to.stride);
      if (kIsComplex<To> && kIsComplex<From>)
        std::copy_n(from.im + i * from.stride, from.cols, to.im + i * to.stride);
    }
  }
}

template <class To, class From>
Matrix<To> copy_as(View<From> from) {
  Matrix<To> result(from.rows, from.cols);
  copy(from, result);
  return result;
}

template <class T>
Matrix<T> copy_of(View<T> from) {
  return copy_as<T>(from);
}

template <class T>
void add_to_diagonal(View<T> matrix, T value) {
  for (Index i = 0; i < matrix.rows; ++i) matrix.set(i, i, matrix.at(i, i) + value);
}

template <class T>
Matrix<T> identity(Index size) {
  Matrix<T> result(size, size);
  add_to_diagonal(result, number<T>(1));
  return result;
}

// Writes `sign` times the transpose of a real matrix.
template <class R>
void transpose(View<R> from, View<R> to, R sign) {
  for (Index i = 0; i < from.rows; i += kLanes<R>) {
    for (Index j = 0; j < from.cols; j += kLanes<R>) {
      Pack<R> tile[kLanes<R>];
#pragma GCC unroll 16
      for (Index row = 0; row < kLanes<R>; ++row) {
        tile[row] = i + row < from.rows ? from.load(i + row, j) * sign : Pack<R>{};
      }
      transpose(tile);
#pragma GCC unroll 16
      for (Index row = 0; row < kLanes<R>; ++row) {
        if (j + row < to.rows) to.store(j + row, i, tile[row]);
      }
    }
  }
}

// Writes the conjugate transpose.
template <class T>
void adjoint(View<T> from, View<T> to) {
  transpose<Real<T>>(from.real_part(), to.real_part(), 1);
  if constexpr (kIsComplex<T>) transpose<Real<T>>(from.imaginary_part(), to.imaginary_part(), -1);
}

template <class T>
Matrix<T> adjoint_of(View<T> from) {
  Matrix<T> result(from.cols, from.rows);
  adjoint(from, result);
  return result;
}

// Makes one long row of each of two matrices, if neither has gaps. That saves a loop.
template <class T>
inline void flatten(View<T>& one, View<T>& other) {
  if (one.stride != other.stride || one.stride - one.cols >= kLanes<T>) return;
  one.cols = other.cols = one.rows * one.stride;
  one.rows = other.rows = 1;
}

template <class T>
inline void scale(View<T> matrix, double factor) {
  const auto rounded = static_cast<Real<T>>(factor);
  matrix.assign([&](Index i, Index j) { return matrix.load(i, j) * rounded; });
}

// Adds `factor` times `term` to `total`.
template <class T>
inline void add(View<T> term, double factor, View<T> total) {
  const auto rounded = static_cast<Real<T>>(factor);
  flatten(term, total);
  total.assign([&](Index i, Index j) { return total.load(i, j) + term.load(i, j) * rounded; });
}

// Replaces a matrix by its Hermitian part. `spare` has its shape.
template <class T>
void make_hermitian(View<T> matrix, View<T> spare) {
  adjoint(matrix, spare);
  matrix.assign(
      [&](Index i, Index j) { return (matrix.load(i, j) + spare.load(i, j)) * Real<T>(0.5); });
}

// The real inner product of two matrices.
template <class T>
inline double inner(View<T> left, View<T> right) {
  constexpr Index kChains = 4;
  flatten(left, right);
  RealPack<T> sums[kChains] = {};
  for (Index i = 0; i < left.rows; ++i) {
    Index j = 0;
    for (; j + (kChains - 1) * kLanes<T> < left.cols; j += kChains * kLanes<T>) {
#pragma GCC unroll 4
      for (Index chain = 0; chain < kChains; ++chain) {
        sums[chain] +=
            real_product(left.load(i, j + chain * kLanes<T>), right.load(i, j + chain * kLanes<T>));
      }
    }
    for (; j < left.cols; j += kLanes<T>)
      sums[0] += real_product(left.load(i, j), right.load(i, j));
  }
  return sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

// The largest real or imaginary part, or infinity if any entry is not finite.
template <class T>
double largest_entry(View<T> matrix) {
  RealPack<T> largest{}, poison{};
  for (Index i = 0; i < matrix.rows; ++i) {
    RealPack<T> row{}, row_poison{};
    for (Index j = 0; j < matrix.cols; j += kLanes<T>) {
      const Pack<T> value = matrix.load(i, j);
      row = larger(row, larger(absolute(real(value)), absolute(imag(value))));
      row_poison += real(value) * Real<T>(0) + imag(value) * Real<T>(0);
    }
    largest = larger(largest, row);
    poison += row_poison;
  }
  return sum_lanes(poison) == 0 ? largest_lane(largest) : kInfinity;
}

template <class T>
bool is_finite(View<T> matrix) {
  return largest_entry(matrix) < kInfinity;
}

// The largest entry, or 1 if all are zero.
template <class T>
double magnitude(View<T> matrix) {
  const double largest = largest_entry(matrix);
  return largest > 0 ? largest : 1;
}

// Scales each row to unit norm, without overflow or underflow.
template <class T>
void normalize_rows(View<T> matrix) {
  for (Index i = 0; i < matrix.rows; ++i) {
    const View<T> row = matrix.band(i, 1);
    scale(row, 1 / magnitude(row));
    scale(row, 1 / std::sqrt(inner(row, row)));
  }
}

// Returns `sum_k weights[k] C_k` of a stack.
template <class T>
Matrix<T> weighted_sum(const std::vector<double>& weights, View<T> stack) {
  Matrix<T> total(stack.cols, stack.cols);
  for (Index k = 0; k < stack.members(); ++k) add(stack.member(k), weights[k], total);
  return total;
}

}  // namespace jaxjd
