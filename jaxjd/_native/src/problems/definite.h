// Positive definite matrices with the log-det loss, as in problems/definite.py.
#pragma once

#include "problems/criteria.h"
#include "problems/dense_kind.h"

namespace jaxjd {

template <class T>
class Definite final : public DenseKind<T> {
 public:
  using DenseKind<T>::DenseKind;

  Mask<T> examine(Input<T> basis) override {
    const Mask<T> definite = this->are_definite(problem_.used(), basis);
    this->restrict_to(basis);
    this->weights_ = problem_.weights;
    this->stack_ = problem_.used();
    if (this->is_level_free()) {
      level_free_ = copy_of<T>(problem_.used());
      for (Index k = 0; k < problem_.count(); ++k) remove_common_level<T>(level_free_.member(k));
      this->stack_ = level_free_;
    }
    this->reference_ = weighted_sum<T>(this->team_, problem_.weights, problem_.used());
    return definite;
  }

  Scalar<T> measure(Input<T> columns, View<T> diagonals) override {
    Scalars<T> losses(problem_.count());
    this->each_to_measure(columns, Symmetry::kHermitian, [&](Index k, View<T> member) {
      for (Index i = 0; i < member.rows; ++i) diagonals.set(k, i, number<T>(real(member.at(i, i))));
      if (k >= problem_.count()) return;
      copy<T, T>(member, this->measured_.member(k));
      losses[k] = problem_.weights[k] * nondiagonality(member);
    });
    return std::accumulate(losses.begin(), losses.end(), Scalar<T>{});
  }

 private:
  using DenseKind<T>::problem_;

  Matrix<T> level_free_;
};

}  // namespace jaxjd
