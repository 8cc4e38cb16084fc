// Square matrices with filters that need not be orthogonal, as in problems/square.py.
#pragma once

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
    reference_ = mean_absolute();
    if (!this->are_definite(reference_, basis)) return false;
    if (basis.rows > 0) reference_ = congruence<T>(team_, reference_, basis);
    return Square<T>::examine(basis);
  }

  bool has_no_solution() const override {
    return pencil::is_unsolvable_pair<T>(team_, stack_, whitener_of<T>(reference_));
  }

 private:
  using Square<T>::team_, Square<T>::problem_;
  using Square<T>::stack_, Square<T>::weights_, Square<T>::reference_;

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
};

}  // namespace jaxjd
