// Left eigenvectors of a square matrix, by the shifted QR algorithm of joint_eig/eigenvectors.py.
#pragma once

#include <complex>

#include "linalg/linalg.h"

namespace jaxjd {

template <class T>
inline T quotient(T x, T y) {
  return x * conj(y) * (1 / squared(y));
}

// The form `A = Q* T Q`, with a unitary `Q` and an upper triangular `T`, by plane rotations. A real
// matrix has real shifts, which reach only eigenvalues near the real axis. Two conjugate ones are
// then treated as one that repeats.
template <class T>
class Schur {
 public:
  // The entries of `matrix` must be far from both ends of the range.
  explicit Schur(Matrix<T> matrix)
      : size_(matrix.rows()),
        negligible_(kEpsilon<T> * magnitude<T>(matrix)),
        form_(std::move(matrix)),
        turn_(identity<T>(size_)),
        planes_(size_) {
    for (Index column = 0; column + 2 < size_; ++column) {
      stop_if_asked();
      for (Index row = size_ - 2; row > column; --row) clear_below(row, column);
      rotate_columns<-1>(size_ - 2, column, size_);
    }
    take_steps();
  }

  bool has_converged() const { return unsolved_ == 0; }
  T eigenvalue(Index i) const { return form_.at(i, i); }

  // Returns them in rows of unit norm, by forward substitution.
  Matrix<T> left_eigenvectors(Team& team) const {
    Matrix<T> above = copy_of<T>(form_), rows = identity<T>(size_);
    for (Index i = 0; i < size_; ++i) {
      for (Index j = 0; j <= i; ++j) above.set(i, j, T{});
    }
    team.run(size_, work_of<T>(size_, size_, size_), [&](Index i) {
      // Behind the entries that are known, a row holds the sums from which the next ones follow.
      add_row<T>(above, i, number<T>(1), rows, i, i);
      for (Index j = i + 1; j < size_; ++j) {
        const T gap = eigenvalue(i) - eigenvalue(j);
        const bool conjugate = !kIsComplex<T> && j == i + 1 && squared(form_.at(j, i)) > 0;
        const T entry = conjugate ? T{}
                                  : quotient(rows.at(i, j), squared(gap) < squared(negligible_)
                                                                ? number<T>(negligible_)
                                                                : gap);
        rows.set(i, j, entry);
        add_row<T>(above, j, entry, rows, i, j);
        // The entries for a Jordan block grow by 1 / eps in each column.
        if (sum_of_parts(entry) > 1) scale<T>(rows.band(i, 1), 1 / sum_of_parts(entry));
      }
    });
    rows = product<T>(team, rows, turn_);
    normalize_rows<T>(rows);
    return rows;
  }

 private:
  struct Plane {
    T cosine, sine;
  };

  void take_steps() {
    // An eigenvalue takes about three steps, and one of a Jordan block up to ten times as many.
    // Real shifts that take longer than this are circling a pair that is far from the axis.
    constexpr Index kStepsPerValue = kIsComplex<T> ? 40 : 4, kSpareSteps = kIsComplex<T> ? 0 : 30;
    // Wilkinson's shift makes no progress on a cyclic permutation.
    constexpr Index kDisplaceEvery = 10;
    Index steps = 0, idle = 0;
    for (unsolved_ = size_; unsolved_ > 0;) {
      const Index last = unsolved_ - 1;
      Index first = last;
      while (first > 0 && squared(form_.at(first, first - 1)) > squared(negligible_)) --first;
      if (first > 0) form_.set(first, first - 1, T{});
      if (first == last || (!kIsComplex<T> && first + 1 == last && real(discriminant(last)) < 0)) {
        unsolved_ = first;
        idle = 0;
        continue;
      }
      if (++steps > kSpareSteps + kStepsPerValue * (kIsComplex<T> ? size_ : size_ - last)) return;
      stop_if_asked();
      const T shift =
          wilkinson_shift(last) + (++idle % kDisplaceEvery == 0 ? form_.at(last, last - 1) : T{});
      for (Index i = first; i <= last; ++i) form_.set(i, i, form_.at(i, i) - shift);
      for (Index row = first; row < last; ++row) clear_below(row, row);
      rotate_columns<1>(first, last, last + 1);
      for (Index i = first; i <= last; ++i) form_.set(i, i, form_.at(i, i) + shift);
    }
  }

  // These three are of the 2x2 block that ends in the row `last`.
  T half_gap(Index last) const {
    return (form_.at(last - 1, last - 1) - form_.at(last, last)) * 0.5;
  }
  T coupling(Index last) const { return form_.at(last - 1, last) * form_.at(last, last - 1); }
  T discriminant(Index last) const { return half_gap(last) * half_gap(last) + coupling(last); }

  // The eigenvalue of that block that is nearer to its last entry, or its real part.
  T wilkinson_shift(Index last) const {
    const T corner = form_.at(last, last), gap = half_gap(last), square = discriminant(last);
    if (!kIsComplex<T> && real(square) < 0) return corner + gap;
    const std::complex<double> found = std::sqrt(std::complex<double>(real(square), imag(square)));
    const T spread = number<T>(found.real(), found.imag());
    const T divisor = real_product(gap, spread) < 0 ? gap - spread : gap + spread;
    return squared(divisor) > 0 ? corner - quotient(coupling(last), divisor) : corner;
  }

  // Rotates `row` and the next, which are zero before `column`, so that the latter is zero there
  // too.
  void clear_below(Index row, Index column) {
    const T upper = form_.at(row, column), lower = form_.at(row + 1, column);
    planes_[row] = {number<T>(1), T{}};
    if (squared(lower) > kLeastPrecise<double>) {
      const double reciprocal = 1 / std::sqrt(squared(upper) + squared(lower));
      planes_[row] = {upper * reciprocal, lower * reciprocal};
      rotate_rows(form_, row, column, planes_[row]);
      rotate_rows(turn_, row, 0, planes_[row]);
    }
    form_.set(row + 1, column, T{});
  }

  static void rotate_rows(const View<T> matrix, Index row, Index left, const Plane plane) {
    for (Index j = left / kLanes<T> * kLanes<T>; j < matrix.cols; j += kLanes<T>) {
      const Pack<T> upper = matrix.load(row, j), lower = matrix.load(row + 1, j);
      matrix.store(row, j, upper * conj(plane.cosine) + lower * conj(plane.sine));
      matrix.store(row + 1, j, lower * plane.cosine - upper * plane.sine);
    }
  }

  // Applies the planes from `first` up to `end` to the columns of so many `rows`, a few of which
  // stay in the cache at a time. Planes that go forward meet a triangular matrix.
  template <Index Way>
  void rotate_columns(Index first, Index end, Index rows) {
    constexpr Index kHeight = 16;
    const View<T> form = form_;
    for (Index top = 0; top < rows; top += kHeight) {
      for (Index j = Way > 0 ? std::max(first, top - 1) : first; j != end; j += Way) {
        const auto [cosine, sine] = planes_[j];
        for (Index i = top; i < std::min(top + kHeight, Way > 0 ? j + 2 : rows); ++i) {
          const T left = form.at(i, j), right = form.at(i, j + 1);
          form.set(i, j, left * cosine + right * sine);
          form.set(i, j + 1, right * conj(cosine) - left * conj(sine));
        }
      }
    }
  }

  Index size_, unsolved_ = 0;
  double negligible_;
  Matrix<T> form_, turn_;
  std::vector<Plane> planes_;
};

}  // namespace jaxjd
