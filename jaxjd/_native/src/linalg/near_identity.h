// Transforms `I + F` with a small `F`. Each product is computed in the least precision that its
// size allows, and is left out if it is too small to be seen.
#pragma once

#include "linalg/linalg.h"

namespace jaxjd {

// What a congruence in double precision is trusted to, as `_FINEST_GAP` in problems/sets.py.
constexpr double kFinestTerm = 2e-14;

// Adds `A B` to `C`. Its entries are at most `excess` times the error that is allowed.
template <class T>
void add_small_product(Team& team, Input<T> a, Input<T> b, double excess, View<T> c) {
  using S = Single<T>;
  if (excess <= 1) return;
  if (excess * kEpsilon<S> > 1) return multiply<T>(team, a, Left::kPlain, b, c, Into::kAdd);
  const Matrix<S> rough = product<S>(team, copy_as<S, T>(a), copy_as<S, T>(b));
  for (Index i = 0; i < c.rows; ++i) {
    for (Index j = 0; j < c.cols; ++j) c.set(i, j, c.at(i, j) + convert<T>(rough.at(i, j)));
  }
}

template <class T>
double longest_row(Input<T> matrix) {
  double longest = 0;
  for (Index i = 0; i < matrix.rows; ++i)
    longest = larger(longest, inner<T>(matrix.band(i, 1), matrix.band(i, 1)));
  return std::sqrt(longest);
}

template <class T>
class NearIdentity {
 public:
  // The transform is `I + S`, or for a skew step the `unitary` `exp(S)`.
  NearIdentity(Team& team, Matrix<T> step, bool unitary) : team_(team), excess_(std::move(step)) {
    if (unitary) make_unitary();
    mirrored_ = adjoint_of<T>(excess_);
    length_ = longest_row<T>(mirrored_);
  }

  // Replaces `X` by `X (I + F)`.
  void move(View<T> columns) const {
    add_small_product<T>(team_, copy_of<T>(columns), excess_, length_ / kFinestTerm, columns);
  }

  // Replaces each Hermitian `D` of a stack by `(I + F)* D (I + F)`, and returns whether that took
  // no product. A coupling may err by the share `allowed` of the largest diagonal entry of `D`, or
  // of the least one if it is to be `relative`.
  bool apply(View<T> stack, double allowed, bool relative) const {
    const double work = work_of<T>(stack.rows, stack.cols, stack.cols);
    return in_all_parts<T>(team_, stack.members(), work, [&](Index first, Index last) {
      bool first_order = true;
      for (Index k = first; k < last; ++k)
        first_order = apply_to(stack.member(k), allowed, relative) && first_order;
      return first_order;
    });
  }

 private:
  // Adds the terms of `exp(S)` for as long as they can be seen.
  void make_unitary() {
    const Matrix<T> step = copy_of<T>(excess_);
    const double length = longest_row<T>(step);
    Matrix<T> term = copy_of<T>(step);
    for (Index degree = 2;; ++degree) {
      scale<T>(term, 1 / static_cast<double>(degree));
      const double excess = longest_row<T>(term) * length / kFinestTerm;
      if (!(excess > 1 && excess < kInfinity)) return;
      Matrix<T> next(step.rows(), step.cols());
      add_small_product<T>(team_, term, step, excess, next);
      add<T>(next, 1, excess_);
      term = std::move(next);
    }
  }

  // For `D = A + O` with a diagonal `A`, the change is `F* A + F* (O + (A + O) F / 2)` and the
  // adjoint of that.
  bool apply_to(const View<T> member, double allowed, bool relative) const {
    const Index size = member.rows;
    Matrix<double> diagonal(1, size), changes(1, size);
    double least = kInfinity;
    for (Index i = 0; i < size; ++i) {
      diagonal.set(0, i, real(member.at(i, i)));
      least = smaller(least, absolute(diagonal.at(0, i)));
      member.set(i, i, T{});
    }
    const double largest = largest_entry<double>(diagonal), couplings = longest_row<T>(member);
    const double unit = relative ? least : largest,
                 finest = kFinestTerm * unit + kLeastPrecise<double>;
    // Errors of any sign in N² entries, this small, change the loss by about 1e-8 of itself.
    const double unseen = 2e-6 * static_cast<double>(size);
    const double excess = length_ * (couplings + length_ * largest) /
                          larger(smaller(allowed * unit, unseen * couplings), finest);

    Team alone;
    const ConstView<T> step = excess_, mirrored = mirrored_;
    const ConstView<double> own = diagonal;
    const View<double> sums = changes;
    // Its terms have any signs.
    const double third_order =
        squared(length_) * couplings / (finest * std::sqrt(static_cast<double>(size)));
    Matrix<T> middle(excess > 1 || third_order > 1 ? size : 0, size);
    const bool first_order = middle.rows() == 0;
    add_small_product<T>(alone, member, step, third_order, middle);
    // Users see the diagonal itself, so that gets every term.
    member.assign([&](Index i, Index j) {
      const Pack<T> entries = member.load(i, j), scaled = step.load(i, j) * own.at(0, i);
      Pack<T> inside = entries + scaled * 0.5;
      if (!first_order) middle.store(i, j, inside = inside + middle.load(i, j) * 0.5);
      sums.store(0, j, sums.load(0, j) + real_product(step.load(i, j), inside));
      return entries + (scaled + mirrored.load(i, j) * own.load(0, j));
    });
    for (Index i = 0; i < size; ++i)
      changes.set(0, i, 2 * changes.at(0, i) + real(member.at(i, i)));
    if (excess > 1) {
      Matrix<T> half(size, size);
      add_small_product<T>(alone, mirrored, middle, excess, half);
      adjoint<T>(half, middle);
      member.assign([&](Index i, Index j) {
        return member.load(i, j) + (half.load(i, j) + middle.load(i, j));
      });
    }
    for (Index i = 0; i < size; ++i)
      member.set(i, i, number<T>(diagonal.at(0, i) + changes.at(0, i)));
    return first_order;
  }

  Team& team_;
  // `F`, its adjoint, and the length of its longest column.
  Matrix<T> excess_, mirrored_;
  double length_ = 0;
};

}  // namespace jaxjd
