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
    for (Index k = 0; k < stack_.members() && method_.orthogonal; ++k)
      remove_common_level<T>(parts_.member(k));
    return true;
  }

  Scalar<T> measure(Input<T> columns, View<T> diagonals) override {
    const View<T> stack = problem_.stack;
    // A level is taken out of the problem for good, so a later call finds none left.
    levels_.resize(stack.members());
    for (Index k = 0; k < stack.members() && method_.orthogonal; ++k)
      levels_[k] = levels_[k] + remove_common_level<T>(stack.member(k));
    Scalars<T> losses(problem_.count());
    this->measured_ = Matrix<T>(stack_.rows, stack_.cols);
    each_congruence<T>(team_, stack, columns, symmetry_of(method_), [&](Index k, View<T> member) {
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
  Index sides() const { return kIsComplex<T> && method_.kind == KindCode::kSquare ? 2 : 1; }

  // A complex `C` is `H + iS` with Hermitian `H` and `S`. All `H` come first in `parts`.
  void write_parts(Input<T> whole, Index k, View<T> parts) const {
    const View<T> first = parts.member(k);
    adjoint<T>(whole, first);
    if (sides() == 2) {
      parts.member(problem_.count() + k).assign([&](Index i, Index j) {
        return (whole.load(i, j) - first.load(i, j)) * number<T>(0, -0.5);
      });
    }
    first.assign(
        [&](Index i, Index j) { return (whole.load(i, j) + first.load(i, j)) * Real<T>(0.5); });
  }

  void split_into_hermitian_parts() {
    const Index count = problem_.count(), size = problem_.size();
    parts_ = Matrix<T>(sides() * count * size, size);
    for (Index k = 0; k < count; ++k) write_parts(problem_.stack.member(k), k, parts_);
    weights_.resize(sides() * count);
    for (Index k = 0; k < sides() * count; ++k)
      weights_[k] = problem_.weights[k % count] / static_cast<double>(sides());
    stack_ = parts_;
  }

  Matrix<T> parts_;
  std::vector<T> levels_;
};

}  // namespace jaxjd
