// Square matrices of any sign with the least-squares loss, as in problems/square.py.
#pragma once

#include "dense_kind.h"
#include "pencil.h"

namespace jaxjd {

template <class T>
class Square final : public DenseKind<T> {
 public:
  Square(Team& team, const Method& method, Problem<T>& problem)
      : DenseKind<T>(team, method, problem) {
    split_into_hermitian_parts();
  }

  // The right singular vectors of the stacked parts keep small eigenvalues that squaring would
  // lose.
  Matrix<T> subspace() const override {
    Matrix<T> factor = copy_of<T>(stack_);
    for (Index k = 0; k < factor.members(); ++k) scale<T>(factor.member(k), std::sqrt(weights_[k]));
    return singular_vectors<T>(team_, factor, method_.n_components);
  }

  bool examine(Input<T> basis) override {
    if (!method_.orthogonal) {
      // What a skew-symmetric set has of a symmetric part is rounding noise of full rank.
      if (!kIsComplex<T> && !(largest_entry<T>(stack_) > 64 * problem_.eps)) return false;
      reference_ = mean_absolute();
      if (!this->are_definite(reference_, basis)) return false;
      if (basis.rows > 0) reference_ = congruence<T>(team_, reference_, basis);
    }
    if (basis.rows > 0) {
      this->restrict_to(basis);
      split_into_hermitian_parts();
    }
    for (Index k = 0; k < stack_.members() && method_.orthogonal; ++k)
      remove_common_level<T>(parts_.member(k));
    return true;
  }

  Outcome<T> search(Matrix<T> start, Limits limits) override {
    Outcome<T> outcome = this->in_two_stages(std::move(start), limits);
    if (!method_.orthogonal &&
        pencil::is_unsolvable_pair<T>(team_, stack_, whitener_of<T>(reference_))) {
      outcome.status = Status::kNoSolution;
    }
    return outcome;
  }

  double measure(Input<T> columns, View<T> diagonals) override {
    const View<T> stack = problem_.stack;
    std::vector<T> levels(stack.members());
    for (Index k = 0; k < stack.members() && method_.orthogonal; ++k)
      levels[k] = remove_common_level<T>(stack.member(k));
    std::vector<double> losses(problem_.count());
    each_congruence<T>(team_, stack, columns, symmetry_of(method_), [&](Index k, View<T> member) {
      for (Index i = 0; i < member.rows; ++i) {
        diagonals.set(k, i, member.at(i, i) + levels[k]);
        member.set(i, i, T{});
      }
      if (k < problem_.count()) losses[k] = problem_.weights[k] * inner<T>(member, member);
    });
    return std::accumulate(losses.begin(), losses.end(), 0.0);
  }

  int loss_degree() const override { return 2; }

 private:
  using DenseKind<T>::team_, DenseKind<T>::method_, DenseKind<T>::problem_;
  using DenseKind<T>::stack_, DenseKind<T>::weights_, DenseKind<T>::reference_;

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

  // Returns `sum_k w_k |C_k|`, with the channels brought to one scale for the absolute values.
  Matrix<T> mean_absolute() const {
    const Index size = stack_.cols;
    Matrix<T> absolutes = copy_of<T>(stack_);
    bool positive = true;
    for (Index k = 0; k < stack_.members() && positive; ++k)
      positive = cholesky<T>(absolutes.member(k));
    if (positive) return weighted_sum<T>(weights_, stack_);

    Matrix<double> scales(1, size), reciprocals(1, size);
    for (Index row = 0; row < stack_.rows; ++row) {
      for (Index j = 0; j < size; ++j)
        scales.set(0, j, std::max(scales.at(0, j), modulus(stack_.at(row, j))));
    }
    for (Index j = 0; j < size; ++j) {
      scales.set(0, j, scales.at(0, j) > 0 ? std::sqrt(scales.at(0, j)) : 1);
      reciprocals.set(0, j, 1 / scales.at(0, j));
    }
    const auto rescale = [](Input<T> from, Input<double> by, View<T> to) {
      to.assign([&](Index i, Index j) { return from.load(i, j) * (by.load(0, j) * by.at(0, i)); });
    };
    team_.run(stack_.members(), kEigenWork * work_of<T>(stack_.rows, size, size), [&](Index k) {
      const View<T> member = absolutes.member(k);
      rescale(stack_.member(k), reciprocals, member);
      std::vector<double> values;
      Matrix<T> rows = adjoint_of<T>(eigenvectors<T>(member, size, values));
      for (Index i = 0; i < size; ++i) scale<T>(rows.band(i, 1), std::sqrt(std::abs(values[i])));
      multiply<T>(rows, Left::kAdjoint, rows, member);
    });
    Matrix<T> mean = weighted_sum<T>(weights_, absolutes);
    rescale(mean, scales, mean);
    return mean;
  }

  Matrix<T> parts_;
};

}  // namespace jaxjd
