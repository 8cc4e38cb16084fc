// What the kinds of input that keep whole matrices have in common.
#pragma once

#include "problems/coordinate_set.h"
#include "problems/kind.h"
#include "problems/starts.h"

namespace jaxjd {

template <class T>
class DenseKind : public Kind<T> {
 public:
  using Kind<T>::Kind;

  Matrix<T> default_start() const override {
    if (method_.orthogonal) return starts::orthogonal_start<T>(team_, stack_, weights_);
    return starts::whitened_start<T>(team_, stack_, weights_, reference_, problem_.eps);
  }

  void adopt(View<T> start) const override {
    if (method_.orthogonal) return;
    Matrix<Real<T>> powers(1, start.cols);
    Matrix<T> image(start.rows, start.cols);
    for (Index k = 0; k < stack_.members(); ++k) {
      multiply<T>(team_, stack_.member(k), Left::kPlain, start, image);
      powers.assign([&](Index, Index j) {
        return larger(powers.load(0, j), absolute(column_products<T>(start, image, j)));
      });
    }
    start.assign([&](Index i, Index j) {
      const RealPack<T> power = powers.load(0, j);
      return start.load(i, j) * (1 / root(where(power > 0, power, splat<RealPack<T>>(1))));
    });
  }

  std::unique_ptr<Set<Single<T>>> rough_set(Input<T> columns) const override {
    return transformed<Single<T>>(columns);
  }
  std::unique_ptr<Set<T>> precise_set(Input<T> columns) const override {
    return transformed<T>(columns);
  }

  ConstView<T> whole_set() const override { return stack_; }
  void anticipate(Matrix<T> stack) override {
    anticipated_ = stack_.re == problem_.stack.view().re && stack_.rows == problem_.stack.rows();
    if (anticipated_) measured_ = std::move(stack);
  }

  Matrix<T> take_measured_set(Input<T> /*columns*/) override { return std::move(measured_); }
  const Scalars<T>& weights_of_set() const override { return weights_; }

 protected:
  using Kind<T>::team_, Kind<T>::method_, Kind<T>::problem_;

  Index entries() const override { return stack_.rows * stack_.cols; }

  bool is_level_free() const { return method_.orthogonal && method_.loss == Loss::kLeastSquares; }

  // Whether all matrices are positive definite within `basis`, as in problems/rank.py.
  Mask<T> are_definite(Input<T> stack, Input<T> basis) const {
    const Index size = stack.cols;
    const double work = work_of<T>(stack.rows, size, size);
    return in_all_parts<T>(team_, stack.members(), work, [&](Index first, Index last) {
      Matrix<T> shifted(size, size, Unset{});
      Team alone;
      Mask<T> definite = true;
      for (Index k = first; k < last; ++k) {
        copy<T, T>(stack.member(k), shifted);
        Scalar<T> blur = 0;
        for (Index i = 0; i < size && basis.rows > 0; ++i)
          blur += problem_.eps * absolute(real(shifted.at(i, i))) / static_cast<double>(size);
        for (Index i = 0; i < size; ++i) {
          const Scalar<T> variance = real(shifted.at(i, i));
          shifted.set(
              i, i, number<T>(variance - problem_.singular_level() * (absolute(variance) + blur)));
        }
        Matrix<T> within = basis.rows > 0 ? congruence<T>(alone, shifted, basis) : Matrix<T>();
        definite = definite && cholesky<T>(basis.rows > 0 ? within : shifted);
      }
      return definite;
    });
  }

  // Calls `visit(k, D_k)` for each matrix of the problem, with `measured_` ready to be written.
  template <class Visit>
  void each_to_measure(Input<T> columns, Symmetry symmetry, Visit visit) {
    if constexpr (!kIsWide<T>) {
      if (std::exchange(anticipated_, false)) {
        const double work = work_of<T>(stack_.rows, stack_.cols, stack_.cols);
        return in_parts(team_, stack_.members(), work, [&](Index first, Index last) {
          Matrix<T> member(stack_.cols, stack_.cols);
          for (Index k = first; k < last; ++k) {
            copy<T, T>(measured_.member(k), member);
            visit(k, member.view());
          }
        });
      }
    }
    measured_ = Matrix<T>(stack_.rows, stack_.cols, Unset{});
    each_congruence<T>(team_, problem_.stack, columns, symmetry, visit);
  }

  // `examine` sets these: the Hermitian matrices to search on, and what to whiten them by.
  ConstView<T> stack_;
  Scalars<T> weights_;
  Matrix<T> reference_;
  // `measure` keeps the `D_k` here, since forming them again would cost as much as several steps.
  Matrix<T> measured_;

 private:
  bool anticipated_ = false;

  template <class To>
  std::unique_ptr<Set<To>> transformed(Input<T> columns) const {
    const auto each_member = [&](auto keep) {
      each_congruence<T>(team_, stack_, columns,
                         kIsWide<T> ? Symmetry::kUpper : Symmetry::kHermitian,
                         [&](Index k, View<T> member) {
                           if (is_level_free()) remove_common_level<T>(member);
                           keep(k, member);
                         });
    };
    if constexpr (kIsWide<T>) {
      auto set = std::make_unique<CoordinateSet<T>>(columns.cols, weights_, Unset{});
      each_member([&](Index k, View<T> member) { set->set_member(k, member); });
      return set;
    } else {
      Matrix<To> result(stack_.rows, stack_.cols);
      each_member([&](Index k, View<T> member) { copy<To, T>(member, result.member(k)); });
      return std::make_unique<DenseSet<To>>(std::move(result), weights_);
    }
  }
};

}  // namespace jaxjd
