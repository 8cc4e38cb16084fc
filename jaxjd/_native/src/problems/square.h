// Square matrices of any sign with the least-squares loss, as in problems/square.py.
#pragma once

#include "problems/dense_kind.h"

namespace jaxjd {

// This kind is for orthogonal filters, and `ObliqueSquare` for any others.
template <class T>
class Square : public DenseKind<T> {
 public:
  Square(Team& team, const Method& method, Problem<T>& problem)
      : DenseKind<T>(team, method, problem) {
    split_into_hermitian_parts();
  }

  // The right singular vectors of the stacked parts keep small eigenvalues that squaring would
  // lose.
  Matrix<T> subspace() const override {
    Matrix<T> factor = copy_of<T>(stack_);
    for (Index k = 0; k < factor.members(); ++k) scale<T>(factor.member(k), root(weights_[k]));
    return singular_vectors<T>(team_, factor, method_.n_components);
  }

  Mask<T> examine(Input<T> basis) override {
    if (basis.rows > 0) {
      this->restrict_to(basis);
      split_into_hermitian_parts();
    }
    if (hermitian_) take_out_levels();
    for (Index k = 0; !hermitian_ && k < stack_.members() && method_.orthogonal; ++k)
      remove_common_level<T>(parts_.member(k));
    return true;
  }

  Scalar<T> measure(Input<T> columns, View<T> diagonals) override {
    take_out_levels();
    Scalars<T> losses(problem_.count());
    const Symmetry symmetry = hermitian_ ? Symmetry::kHermitian : Symmetry::kNone;
    this->each_to_measure(columns, symmetry, [&](Index k, View<T> member) {
      if (k < problem_.count()) write_parts(member, k, this->measured_);
      for (Index i = 0; i < member.rows; ++i) {
        diagonals.set(k, i, member.at(i, i) + levels_[k]);
        member.set(i, i, T{});
      }
      if (k < problem_.count()) losses[k] = problem_.weights[k] * inner<T>(member, member);
    });
    return std::accumulate(losses.begin(), losses.end(), Scalar<T>{});
  }

  int loss_degree() const override { return 2; }

 protected:
  using DenseKind<T>::team_, DenseKind<T>::method_, DenseKind<T>::problem_;
  using DenseKind<T>::stack_, DenseKind<T>::weights_, DenseKind<T>::reference_;

 private:
  Index sides() const { return kIsComplex<T> && !hermitian_ ? 2 : 1; }

  void take_out_levels() {
    if (!levels_.empty()) return;
    levels_.resize(problem_.stack.members());
    for (Index k = 0; k < problem_.stack.members() && method_.orthogonal; ++k)
      levels_[k] = remove_common_level<T>(problem_.stack.member(k));
  }

  // Makes each matrix Hermitian that is so up to rounding, and returns whether all are. An entry is
  // rounded at the size of its two channels, in all matrices together.
  bool round_to_hermitian() {
    constexpr double kRoundingEpsilons = 16;
    const Index size = problem_.size();
    Matrix<double> powers(1, size);
    for (Index k = 0; k < problem_.count(); ++k) {
      for (Index i = 0; i < size; ++i) {
        const double own = problem_.weights[k] * squared(problem_.stack.member(k).at(i, i));
        powers.set(0, i, powers.at(0, i) + own);
      }
    }
    powers.assign([&](Index, Index j) {
      return root(powers.load(0, j)) * (kRoundingEpsilons * problem_.eps);
    });
    const double work = work_of<T>(problem_.stack.rows(), size, size);
    return in_all_parts<T>(team_, problem_.count(), work, [&](Index first, Index last) {
      Matrix<T> mean(size, size);
      bool hermitian = true;
      for (Index k = first; k < last; ++k) {
        const View<T> member = problem_.stack.member(k);
        DoubleVector excess{};
        adjoint<T>(member, mean);
        mean.assign([&](Index i, Index j) {
          const Pack<T> own = member.load(i, j), both = (own + mean.load(i, j)) * 0.5;
          excess = larger(excess, squared(own - both) * problem_.weights[k] -
                                      powers.load(0, j) * powers.at(0, i));
          return both;
        });
        if (largest_lane(excess) > 0) hermitian = false;
        else copy<T, T>(mean, member);
      }
      return hermitian;
    });
  }

  // All `H` of `split_hermitian` come first in `parts`.
  void write_parts(Input<T> whole, Index k, View<T> parts) const {
    if (hermitian_) return copy<T, T>(whole, parts.member(k));
    split_hermitian<T>(whole, parts.member(k),
                       sides() == 2 ? parts.member(problem_.count() + k) : View<T>{});
  }

  void split_into_hermitian_parts() {
    const Index count = problem_.count(), size = problem_.size();
    hermitian_ = method_.kind != KindCode::kSquare;
    if constexpr (!kIsWide<T>) {
      if (!hermitian_ && size >= kLeastLarge && count == problem_.stack.members())
        hermitian_ = round_to_hermitian();
    }
    parts_ = Matrix<T>(hermitian_ ? 0 : sides() * count * size, size);
    for (Index k = 0; k < count && !hermitian_; ++k)
      write_parts(problem_.stack.member(k), k, parts_);
    weights_.resize(sides() * count);
    for (Index k = 0; k < sides() * count; ++k)
      weights_[k] = problem_.weights[k % count] / static_cast<double>(sides());
    stack_ = hermitian_ ? problem_.used() : parts_.view();
  }

  // A Hermitian set is searched as it is, and any other by its `parts_`.
  bool hermitian_ = false;
  Matrix<T> parts_;
  std::vector<T> levels_;
};

}  // namespace jaxjd
