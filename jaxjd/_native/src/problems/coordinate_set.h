// Hermitian matrices by their real coordinates, which is how wide numbers hold a set.
//
// A diagonal entry `x* C x` is the inner product of `C` with `x x*`. So a step is two real products
// that read only half of each matrix. Forming `x x*` pays only where an entry is a whole register.
#pragma once

#include "problems/sets.h"

namespace jaxjd {

template <class T>
class CoordinateSet final : public Set<T> {
  using R = Real<T>;

 public:
  // A set of zeros, or one that is `Unset`.
  template <class... Contents>
  CoordinateSet(Index size, Scalars<T> shares, Contents... contents)
      : Set<T>(std::move(shares)),
        size_(size),
        coordinates_(this->count(), place(size, 0), contents...) {}

  Index size() const override { return size_; }
  // Each row is a matrix: its lower triangle, row by row.
  View<R> coordinates() { return coordinates_; }

  // Reads the upper triangle.
  void set_member(Index k, Input<T> matrix) {
    const View<R> all = coordinates_;
    for (Index i = 0; i < size_; ++i) {
      for (Index j = 0; j < i; ++j) {
        all.set(k, place(i, j), real(matrix.at(j, i)));
        if (kIsComplex<T>) all.set(k, place(i, j) + 1, -imag(matrix.at(j, i)));
      }
      all.set(k, place(i, i), real(matrix.at(i, i)));
    }
  }

  void read_member(Index k, View<T> matrix) const override {
    matrix.assign([&](Index i, Index j) {
      return entry(i, j, [&](Index at) { return coordinates_.at(k, at); });
    });
  }

  void project(Team& /*team*/, Loss loss, Input<T> columns, bool /*at_origin*/, View<R> diagonals,
               View<T> contraction) override {
    if (total_.rows() == 0) prepare();
    // Where one round of products will do, their results can share their place in the cache.
    const View<R> outer = outer_, sums = this->count() > kCached ? sums_ : outer_;
    write_outer_squares(columns, outer);
    for (Index first = 0; first < this->count(); first += kCached) {
      const Index taken = std::min(kCached, this->count() - first);
      const View<R> some = coordinates_.band(first, taken), own = diagonals.band(first, taken),
                    slopes = slopes_.band(0, taken);
      multiply<R>(some, Left::kPlain, outer, own);
      slopes.assign([&, weights = &this->weights[first]](Index k, Index n) {
        return local_slopes(loss, weights[k], own.load(k, n), 1);
      });
      multiply<R>(some, Left::kAdjoint, slopes, sums, first == 0 ? Into::kReplace : Into::kAdd);
    }
    // Column n of `sums` is the matrix `sum_k slopes[k, n] C_k`, which multiplies filter n.
    Index n = 0;
    for (; !kIsComplex<T> && n + 8 <= size_; n += 8) apply_sums<8>(sums, columns, n, total_);
    for (; n + 4 <= size_; n += 4) apply_sums<4>(sums, columns, n, total_);
    for (; n + 2 <= size_; n += 2) apply_sums<2>(sums, columns, n, total_);
    if (n < size_) apply_sums<1>(sums, columns, n, total_);
    multiply<T>(columns, Left::kAdjoint, total_, contraction);
  }

  Matrix<T> stack_at(Team& team, Input<T> columns) const override {
    Matrix<T> stack(this->count() * size_, size_);
    for (Index k = 0; k < this->count(); ++k) read_member(k, stack.member(k));
    return congruence<T>(team, stack, columns);
  }

 private:
  // So many matrices stay in the cache from the first product to the second.
  static constexpr Index kCached = 16;

  // An entry below the diagonal has a real coordinate, and then any imaginary one.
  static Index place(Index i, Index j) {
    return kIsComplex<T> ? i * i + 2 * j : (i * (i + 1) >> 1) + j;
  }

  // Writes `x x*` of each column to a column, with the coordinates off its diagonal doubled.
  static void write_outer_squares(const ConstView<T> columns, const View<R> outer) {
    for (Index i = 0; i < columns.rows; ++i) {
      for (Index j = 0; j < i; ++j) {
#pragma GCC unroll 4
        for (Index n = 0, at = place(i, j); n < columns.cols; ++n) {
          const T product = (columns.at(i, n) + columns.at(i, n)) * conj(columns.at(j, n));
          outer.set(at, n, real(product));
          if (kIsComplex<T>) outer.set(at + 1, n, imag(product));
        }
      }
      for (Index n = 0; n < columns.cols; ++n) outer.set(place(i, i), n, squared(columns.at(i, n)));
    }
  }

  template <Index Count>
  static void apply_sums(const ConstView<R> sums, const ConstView<T> columns, Index left,
                         const View<T> total) {
    for (Index i = 0; i < columns.rows; ++i) {
      T images[Count] = {};
      const auto add_column = [&](Index j, Index at, double sign) {
#pragma GCC unroll 8
        for (Index n = 0; n < Count; ++n) {
          const T sum =
              number<T>(sums.at(at, left + n),
                        kIsComplex<T> && sign != 0 ? sums.at(at + 1, left + n) * sign : 0);
          add_product(sum, columns.at(j, left + n), images[n]);
        }
      };
      for (Index j = 0; j < i; ++j) add_column(j, place(i, j), 1);
      add_column(i, place(i, i), 0);
      for (Index j = i + 1; j < columns.rows; ++j) add_column(j, place(j, i), -1);
#pragma GCC unroll 8
      for (Index n = 0; n < Count; ++n) total.set(i, left + n, images[n]);
    }
  }

  template <class Coordinate>
  static T entry(Index i, Index j, Coordinate coordinate) {
    const Index at = place(std::max(i, j), std::min(i, j));
    if (!kIsComplex<T> || i == j) return number<T>(coordinate(at));
    return number<T>(coordinate(at), i > j ? coordinate(at + 1) : -coordinate(at + 1));
  }

  void prepare() {
    outer_ = Matrix<R>(coordinates_.cols(), size_);
    sums_ = Matrix<R>(coordinates_.cols(), size_);
    slopes_ = Matrix<R>(kCached, size_);
    total_ = Matrix<T>(size_, size_);
  }

  Index size_;
  Matrix<R> coordinates_, outer_, sums_, slopes_;
  Matrix<T> total_;
};

}  // namespace jaxjd
