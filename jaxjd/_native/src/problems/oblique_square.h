// Square matrices with filters that need not be orthogonal, as in problems/square.py.
#pragma once

#include "problems/exactness.h"
#include "problems/pencil.h"
#include "problems/square.h"

namespace jaxjd {

template <class T>
class ObliqueSquare final : public Square<T> {
 public:
  using Square<T>::Square;

  bool examine(Input<T> basis) override {
    // What a skew-symmetric set has of a symmetric part is rounding noise of full rank.
    if (!kIsComplex<T> && !(largest_entry<T>(stack_) > 64 * problem_.eps)) return false;
    positive_ = are_positive();
    if (!positive_ && basis.rows == 0 && stack_.cols >= kLeastLarge) {
      start_ = nearly_exact_start();
      if (start_.rows() > 0) return Square<T>::examine(basis);
    }
    reference_ = positive_ ? weighted_sum<T>(team_, weights_, stack_) : mean_absolute();
    if (!this->are_definite(reference_, basis)) return false;
    if (basis.rows > 0) reference_ = congruence<T>(team_, reference_, basis);
    return Square<T>::examine(basis);
  }

  Matrix<T> default_start() const override {
    return start_.rows() > 0 ? copy_of<T>(start_) : Square<T>::default_start();
  }

  // A pair with a definite member has real eigenvalues.
  bool has_no_solution() const override {
    return !positive_ &&
           pencil::is_unsolvable_pair<T>(
               team_, stack_, start_.rows() > 0 ? copy_of<T>(start_) : whitener_of<T>(reference_));
  }

 private:
  using Square<T>::team_, Square<T>::problem_;
  using Square<T>::stack_, Square<T>::weights_, Square<T>::reference_;

  // Returns a start that nearly solves the set, or nothing.
  Matrix<T> nearly_exact_start() const {
    const Matrix<T> mean = weighted_sum<T>(team_, weights_, stack_);
    const double singular = static_cast<double>(stack_.cols) * problem_.singular_level();
    Matrix<T> start = this->are_definite(mean, {})
                          ? starts::whitened_start<T>(team_, stack_, weights_, mean, problem_.eps)
                          : pencil_start<T>(team_, stack_, weights_, channel_scales(), singular);
    if (start.rows() == 0 || !is_finite<T>(start) ||
        !seems_nearly_exact<T>(team_, stack_, weights_, start))
      return {};
    return start;
  }

  bool are_positive() const {
    const Index size = stack_.cols;
    return in_all_parts<T>(team_, stack_.members(), work_of<T>(stack_.rows, size, size),
                           [&](Index first, Index last) {
                             bool positive = true;
                             for (Index k = first; k < last && positive; ++k) {
                               Matrix<T> factor = copy_of<T>(stack_.member(k));
                               positive = cholesky<T>(factor);
                             }
                             return positive;
                           });
  }

  // Returns the row with the root of the largest entry of each channel.
  Matrix<double> channel_scales() const {
    Matrix<double> scales(1, stack_.cols);
    for (Index row = 0; row < stack_.rows; ++row) {
      for (Index j = 0; j < stack_.cols; ++j)
        scales.set(0, j, std::max(scales.at(0, j), modulus(stack_.at(row, j))));
    }
    for (Index j = 0; j < stack_.cols; ++j)
      scales.set(0, j, scales.at(0, j) > 0 ? std::sqrt(scales.at(0, j)) : 1);
    return scales;
  }

  // Returns `sum_k w_k |C_k|`, with the channels brought to one scale for the absolute values.
  Matrix<T> mean_absolute() const {
    const Index size = stack_.cols;
    const Matrix<double> scales = channel_scales();
    Matrix<double> reciprocals(1, size);
    for (Index j = 0; j < size; ++j) reciprocals.set(0, j, 1 / scales.at(0, j));
    Matrix<T> absolutes(stack_.rows, size);
    const auto rescale = [](Input<T> from, Input<double> by, View<T> to) {
      to.assign([&](Index i, Index j) { return from.load(i, j) * (by.load(0, j) * by.at(0, i)); });
    };
    team_.run(stack_.members(), kEigenWork * work_of<T>(stack_.rows, size, size), [&](Index k) {
      const View<T> member = absolutes.member(k);
      rescale(stack_.member(k), reciprocals, member);
      std::vector<double> values;
      Team alone;
      Matrix<T> rows = adjoint_of<T>(eigenvectors<T>(alone, member, size, values));
      for (Index i = 0; i < size; ++i) scale<T>(rows.band(i, 1), std::sqrt(std::abs(values[i])));
      multiply<T>(rows, Left::kAdjoint, rows, member);
    });
    Matrix<T> mean = weighted_sum<T>(team_, weights_, absolutes);
    rescale(mean, scales, mean);
    return mean;
  }

  // Whether all matrices are positive definite.
  bool positive_ = false;
  // That of a large indefinite set that is nearly exact, which needs no reference.
  Matrix<T> start_;
};

}  // namespace jaxjd
