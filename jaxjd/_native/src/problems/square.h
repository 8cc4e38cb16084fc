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
    std::vector<T> levels(stack.members());
    for (Index k = 0; k < stack.members() && method_.orthogonal; ++k)
      levels[k] = remove_common_level<T>(stack.member(k));
    Scalars<T> losses(problem_.count());
    each_congruence<T>(team_, stack, columns, symmetry_of(method_), [&](Index k, View<T> member) {
      for (Index i = 0; i < member.rows; ++i) {
        diagonals.set(k, i, member.at(i, i) + levels[k]);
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
  // A complex `C` is `H + iS` with Hermitian `H` and `S`.
  void split_into_hermitian_parts() {
    const Index count = problem_.count(), size = problem_.size();
    const Index sides = kIsComplex<T> && method_.kind == KindCode::kSquare ? 2 : 1;
    parts_ = Matrix<T>(sides * count * size, size);
    weights_.resize(sides * count);
    Matrix<T> spare(size, size);
    for (Index k = 0; k < sides * count; ++k) {
      const View<T> whole = problem_.stack.member(k % count), part = parts_.member(k);
      const T turn = k < count ? number<T>(1) : number<T>(0, -1);
      part.assign([&](Index i, Index j) { return whole.load(i, j) * turn; });
      make_hermitian<T>(part, spare);
      weights_[k] = problem_.weights[k % count] / static_cast<double>(sides);
    }
    stack_ = parts_;
  }

  Matrix<T> parts_;
};

}  // namespace jaxjd
