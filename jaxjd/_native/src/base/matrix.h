// Matrices that own their entries, and the operations that go entry by entry.
#pragma once

#include <algorithm>
#include <memory>
#include <new>
#include <utility>
#include <vector>

#include "base/storage.h"
#include "base/view.h"

namespace jaxjd {

template <class T>
using Scalars =
    std::vector<Scalar<T>,
                std::conditional_t<kIsWide<T>, Recycling<Scalar<T>>, std::allocator<Scalar<T>>>>;

// Returns `a b`, or throws if no array can be that long.
inline Index checked_product(Index a, Index b) {
  Index product = 0;
  if (a < 0 || b < 0 || __builtin_mul_overflow(a, b, &product) || product > (Index{1} << 56)) {
    throw std::bad_alloc();
  }
  return product;
}

inline Index round_up(Index count, Index unit) { return (count + unit - 1) / unit * unit; }

// Asks for a matrix each of whose packs is written before it is read.
struct Unset {};

// A matrix that owns its entries, which are zero at first. It can be moved, and is copied only by
// `copy_of`. A const one cannot be written to, and a temporary one gives no view, which would
// outlive it.
template <class T>
class Matrix {
 public:
  Matrix() = default;

  Matrix(Index height, Index width) : Matrix(height, width, Unset{}) {
    if (storage_) std::memset(storage_.get(), 0, storage_.get_deleter().bytes);
  }

  Matrix(Index height, Index width, Unset /*unset*/) {
    constexpr Index kLine = 64 / sizeof(Real<T>);
    Index pitch = round_up(width, kLanes<T>);
    // Rows that lie a power of two apart would evict each other from the cache.
    if (!kIsWide<T> && pitch % (8 * kLine) == 0) pitch += kLine;
    const Index plane = checked_product(height, pitch);
    storage_ = new_storage(checked_product(plane, sizeof(T)));
    auto* aligned = reinterpret_cast<Real<T>*>(storage_.get());
    view_ = {aligned, kIsComplex<T> ? aligned + plane : nullptr, height, width, pitch};
  }

  Matrix(const Matrix&) = delete;
  Matrix& operator=(const Matrix&) = delete;
  Matrix(Matrix&&) noexcept = default;
  Matrix& operator=(Matrix&&) noexcept = default;
  ~Matrix() = default;

  View<T> view() & { return view_; }
  ConstView<T> view() const& { return view_; }
  void view() const&& = delete;
  operator View<T>() & { return view_; }
  operator ConstView<T>() const& { return view_; }
  operator ConstView<T>() const&& = delete;

  // The rest are short for the same members of `view()`.
  Index rows() const { return view_.rows; }
  Index cols() const { return view_.cols; }
  Index members() const { return view_.members(); }
  T at(Index i, Index j) const { return view_.at(i, j); }
  OfOneProblem<T> at(Index i, Index j, Index problem) const { return view_.at(i, j, problem); }
  Pack<T> load(Index i, Index j) const { return view_.load(i, j); }
  void set(Index i, Index j, T value) { view_.set(i, j, value); }
  void store(Index i, Index j, Pack<T> value) { view_.store(i, j, value); }

  template <class Visit>
  void each(Visit visit) const {
    view_.each(visit);
  }
  template <class Value>
  void assign(Value value) {
    view_.assign(value);
  }

  View<T> band(Index top, Index height) & { return view_.band(top, height); }
  ConstView<T> band(Index top, Index height) const& { return view_.band(top, height); }
  void band(Index top, Index height) const&& = delete;
  View<T> member(Index k) & { return view_.member(k); }
  ConstView<T> member(Index k) const& { return view_.member(k); }
  void member(Index k) const&& = delete;

 private:
  View<T> view_;
  Storage storage_;
};

// The type of a parameter that is only read, and of nothing else. It also takes a temporary matrix,
// which lives until the call has returned.
template <class T>
struct Input : ConstView<T> {
  Input() = default;
  Input(const ConstView<T>& view) : ConstView<T>(view) {}
  Input(const View<T>& view) : ConstView<T>{view.re, view.im, view.rows, view.cols, view.stride} {}
  Input(const Matrix<T>& matrix) : ConstView<T>(matrix.view()) {}
};

static_assert(!std::is_convertible_v<const Matrix<double>&, View<double>> &&
              !std::is_convertible_v<Matrix<double>, View<double>> &&
              !std::is_convertible_v<Matrix<double>, ConstView<double>> &&
              !std::is_convertible_v<ConstView<double>, View<double>>);

// Makes one long row of each of these matrices, if none has gaps. That saves a loop.
template <class T, class Part, class... Others>
inline void flatten(Window<T, Part>& one, Others&... others) {
  if (((one.stride != others.stride) || ...) || one.stride - one.cols >= kLanes<T>) return;
  one.cols = one.rows * one.stride;
  one.rows = 1;
  ((others.cols = one.cols, others.rows = 1), ...);
}

template <class To, class From>
void copy(Input<From> from, View<To> to) {
  if constexpr (std::is_same_v<To, From>) {
    if (from.cols == to.cols) flatten<To>(to, from);
    to.assign([&](Index i, Index j) { return from.load(i, j); });
  } else {
    for (Index i = 0; i < from.rows; ++i) {
      std::copy_n(from.re + i * from.stride, from.cols, to.re + i * to.stride);
      if (kIsComplex<To> && kIsComplex<From>)
        std::copy_n(from.im + i * from.stride, from.cols, to.im + i * to.stride);
    }
  }
}

// Copies the problems for which `holds` is true.
template <class T>
void copy_where(Mask<T> holds, Input<T> from, View<T> to) {
  if (!any(holds)) return;
  flatten<T>(to, from);
  to.assign([&](Index i, Index j) { return where(holds, from.load(i, j), to.load(i, j)); });
}

template <class To, class From>
Matrix<To> copy_as(Input<From> from) {
  Matrix<To> result = std::is_same_v<To, From> ? Matrix<To>(from.rows, from.cols, Unset{})
                                               : Matrix<To>(from.rows, from.cols);
  copy<To, From>(from, result);
  return result;
}

template <class T>
Matrix<T> copy_of(Input<T> from) {
  return copy_as<T, T>(from);
}

template <class T>
void add_to_diagonal(View<T> matrix, T value) {
  for (Index i = 0; i < matrix.rows; ++i) matrix.set(i, i, matrix.at(i, i) + value);
}

template <class T>
Matrix<T> identity(Index size) {
  Matrix<T> result(size, size);
  add_to_diagonal<T>(result, number<T>(1));
  return result;
}

// Writes `sign` times the transpose of a real matrix.
template <class R>
void transpose(Input<R> from, View<R> to, Float<R> sign) {
  for (Index i = 0; i < from.rows; i += kLanes<R>) {
    for (Index j = 0; j < from.cols; j += kLanes<R>) {
      Pack<R> tile[kLanes<R>];
#pragma GCC unroll 16
      for (Index row = 0; row < kLanes<R>; ++row) {
        tile[row] = i + row < from.rows ? from.load(i + row, j) * sign : Pack<R>{};
      }
      if constexpr (kLanes<R> > 1) transpose(tile);
#pragma GCC unroll 16
      for (Index row = 0; row < kLanes<R>; ++row) {
        if (j + row < to.rows) to.store(j + row, i, tile[row]);
      }
    }
  }
}

// Writes the conjugate transpose.
template <class T>
void adjoint(Input<T> from, View<T> to) {
  transpose<Real<T>>(from.real_part(), to.real_part(), 1);
  if constexpr (kIsComplex<T>) transpose<Real<T>>(from.imaginary_part(), to.imaginary_part(), -1);
}

template <class T>
Matrix<T> adjoint_of(Input<T> from) {
  Matrix<T> result(from.cols, from.rows, Unset{});
  adjoint<T>(from, result);
  return result;
}

// A pack of the adjoint comes from a copy, which `prepare_mirror` writes. A wide entry is a pack of
// its own, and needs none.
template <class T>
void prepare_mirror(Input<T> matrix, View<T> mirror) {
  if constexpr (!kIsWide<T>) adjoint<T>(matrix, mirror);
}

template <class T>
inline Pack<T> mirror_of(const ConstView<T>& matrix, const ConstView<T>& mirror, Index i, Index j) {
  if constexpr (kIsWide<T>) return conj(matrix.at(j, i));
  else return mirror.load(i, j);
}

// Calls `visit(i, j)` for the packs of a square matrix. Of wide entries it takes only those below
// the diagonal, and `with_diagonal` those on it, so the visitor has to see to their mirror images.
template <class T, class Part, class Visit>
inline void each_pair(const Window<T, Part>& matrix, bool with_diagonal, Visit visit) {
  if constexpr (!kIsWide<T>) return matrix.each(visit);
  for (Index i = 0; i < matrix.rows; ++i) {
    for (Index j = 0; j < i + (with_diagonal ? 1 : 0); ++j) visit(i, j);
  }
}

template <class T>
inline void scale(View<T> matrix, Scalar<T> factor) {
  const auto rounded = static_cast<Real<T>>(factor);
  flatten<T>(matrix);
  matrix.assign([&](Index i, Index j) { return matrix.load(i, j) * rounded; });
}

// Adds `factor` times `term` to `total`.
template <class T>
inline void add(Input<T> term, Scalar<T> factor, View<T> total) {
  const auto rounded = static_cast<Real<T>>(factor);
  flatten<T>(term, total);
  total.assign([&](Index i, Index j) { return total.load(i, j) + term.load(i, j) * rounded; });
}

// Replaces a matrix by its Hermitian part. `spare` has its shape.
template <class T>
void make_hermitian(View<T> matrix, View<T> spare) {
  adjoint<T>(matrix, spare);
  matrix.assign(
      [&](Index i, Index j) { return (matrix.load(i, j) + spare.load(i, j)) * Real<T>(0.5); });
}

// Writes the Hermitian `H` and `S` of `whole = H + iS`. The second may be empty.
template <class T>
void split_hermitian(Input<T> whole, View<T> first, View<T> second) {
  adjoint<T>(whole, first);
  second.assign(
      [&](Index i, Index j) { return (whole.load(i, j) - first.load(i, j)) * number<T>(0, -0.5); });
  first.assign(
      [&](Index i, Index j) { return (whole.load(i, j) + first.load(i, j)) * Real<T>(0.5); });
}

// Sums `term(i, j)` over the packs of a matrix.
template <class T, class Term>
inline Scalar<T> sum_packs(const ConstView<T>& matrix, Term term) {
  constexpr Index kChains = 4;
  const Index rows = matrix.rows, cols = matrix.cols;
  RealPack<T> sums[kChains] = {};
  for (Index i = 0; i < rows; ++i) {
    Index j = 0;
    for (; j + (kChains - 1) * kLanes<T> < cols; j += kChains * kLanes<T>) {
#pragma GCC unroll 4
      for (Index chain = 0; chain < kChains; ++chain) sums[chain] += term(i, j + chain * kLanes<T>);
    }
    for (; j < cols; j += kLanes<T>) sums[0] += term(i, j);
  }
  return sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

// The real inner product of two matrices.
template <class T>
inline Scalar<T> inner(Input<T> left, Input<T> right) {
  left.check_padding();
  flatten<T>(left, right);
  return sum_packs<T>(
      left, [&](Index i, Index j) { return real_product(left.load(i, j), right.load(i, j)); });
}

// Does `add`, and in the same pass finds the `inner` product of the new total with `other`.
template <class T>
inline Scalar<T> add_then_inner(Input<T> term, Scalar<T> factor, View<T> total, Input<T> other) {
  const auto rounded = static_cast<Real<T>>(factor);
  other.check_padding();
  flatten<T>(term, total, other);
  return sum_packs<T>(term, [&](Index i, Index j) {
    const Pack<T> sum = total.load(i, j) + term.load(i, j) * rounded;
    total.store(i, j, sum);
    return real_product(other.load(i, j), sum);
  });
}

// The largest real or imaginary part, or infinity if any entry is not finite.
template <class T>
Scalar<T> largest_entry(Input<T> matrix) {
  matrix.check_padding();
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
  return where(sum_lanes(poison) == 0, largest_lane(largest), kInfinity);
}

template <class T>
Mask<T> is_finite(Input<T> matrix) {
  return largest_entry<T>(matrix) < kInfinity;
}

// The largest entry, or 1 if all are zero.
template <class T>
Scalar<T> magnitude(Input<T> matrix) {
  const Scalar<T> largest = largest_entry<T>(matrix);
  return where(largest > 0, largest, 1);
}

// Scales each row to unit norm, without overflow or underflow.
template <class T>
void normalize_rows(View<T> matrix) {
  for (Index i = 0; i < matrix.rows; ++i) {
    const View<T> row = matrix.band(i, 1);
    scale<T>(row, 1 / magnitude<T>(row));
    scale<T>(row, 1 / root(inner<T>(row, row)));
  }
}

}  // namespace jaxjd
