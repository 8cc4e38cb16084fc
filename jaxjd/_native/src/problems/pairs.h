// The exact Hessian at a stationary point, as `PairHessian` in problems/pairs.py.
#pragma once

#include "problems/criteria.h"

namespace jaxjd {

template <class T>
class PairHessian {
 public:
  // `stack` holds the Hermitian `D_k`, and `errors` (K, N) the rounding errors of their diagonals.
  // If the `D_k` are `F_k* F_k` plus a multiple of the identity, `factors` may hold the `F_k`.
  PairHessian(Team& team, const Method& method, Matrix<T> stack, std::vector<double> weights,
              Input<double> errors, Input<T> factors)
      : size_(stack.cols()),
        pulled_(size_, size_),
        part_(size_, size_),
        mirror_(size_, size_),
        balanced_(size_, size_),
        bends_(stack.members(), size_),
        set_(std::move(stack), std::move(weights)),
        criterion_(team, method, set_),
        point_(size_, method.orthogonal) {
    criterion_.evaluate(identity<T>(size_), point_, true);
    for (Index k = 0; k < set_.count(); ++k) {
      const View<T> couplings = set_.entries().member(k);
      for (Index i = 0; i < size_; ++i) {
        const double diagonal = criterion_.diagonals.at(k, i);
        bends_.set(k, i, set_.weights[k] * criterion_.bend_for_unit_weight(diagonal, i));
        couplings.set(i, i, T{});
      }
    }
    sum_pulls();
    tabulate_pairs(errors);
    if (factors.rows > 0) adopt_if_accurate(factors);
    images_ = Matrix<T>(factors_.rows() > 0 ? factors_.rows() : set_.stack().rows, size_);
  }

  const Criterion<T>& criterion() const { return criterion_; }

  // Writes the change of the gradient along an allowed step.
  void apply(Input<T> step, View<T> image) {
    multiply<T>(criterion_.team, step, Left::kAdjoint, pulled_, image);
    if (factors_.rows() > 0) add_by_factors(step, image);
    else add_by_couplings(step, image);
    if (criterion_.orthogonal) split(image, -1, image);
    balanced_.assign([&](Index i, Index j) { return step.load(i, j) * balance(i, j); });
    add_by_parts(balanced_, eigenvalues_, image);
  }

  // Applies the pseudo-inverse of the pairs, which leaves out those that rounding makes flat.
  void precondition(Input<T> gradient, View<T> step) {
    step.assign([](Index, Index) { return Pack<T>{}; });
    add_by_parts(gradient, reciprocals_, step);
  }

 private:
  DoubleVector balance(Index i, Index j) const {
    return criterion_.orthogonal ? splat<DoubleVector>(1) : point_.curvature.weight.load(i, j);
  }

  // Both add `sum_k R_k (S diag(slopes_k) + diag(changes of slopes_k))`, for the couplings `R_k`.
  void add_by_couplings(Input<T> step, View<T> image) {
    multiply<T>(criterion_.team, set_.stack(), Left::kPlain, step, images_);
    for (Index k = 0; k < set_.count(); ++k) {
      const ConstView<T> moved = images_.member(k), couplings = set_.stack().member(k);
      for (Index j = 0; j < size_; j += kLanes<T>) {
        DoubleVector changes{};
        for (Index i = j; i < std::min(j + kLanes<T>, size_); ++i)
          changes[i - j] = 2 * real(moved.at(i, i));
        changes *= bends_.load(k, j);
        const DoubleVector slopes = criterion_.slopes.load(k, j);
        for (Index i = 0; i < size_; ++i) {
          image.store(
              i, j, image.load(i, j) + moved.load(i, j) * slopes + couplings.load(i, j) * changes);
        }
      }
    }
  }

  void add_by_factors(Input<T> step, View<T> image) {
    const Index rank = factors_.rows() / set_.count();
    multiply<T>(criterion_.team, factors_, Left::kPlain, step, images_);
    bends_.each([&](Index k, Index j) {
      const ConstView<T> factor = factors_.band(k * rank, rank);
      const View<T> moved = images_.band(k * rank, rank);
      const DoubleVector changes = 2 * column_products<T>(factor, moved, j) * bends_.load(k, j);
      for (Index s = 0; s < rank; ++s)
        moved.store(s, j,
                    moved.load(s, j) * criterion_.slopes.load(k, j) + factor.load(s, j) * changes);
    });
    multiply<T>(criterion_.team, factors_, Left::kAdjoint, images_, image, Into::kAdd);
    image.assign([&](Index i, Index j) {
      return image.load(i, j) - step.load(i, j) * of_diagonals_.load(i, j);
    });
  }

  // Factors of low rank save most of the work. But what their diagonals add has to be subtracted,
  // and its rounding must stay far below the eigenvalue of each pair.
  void adopt_if_accurate(Input<T> factors) {
    constexpr double kLeastShare = 1e-9;
    const Index rank = factors.rows / set_.count();
    if (2 * rank >= size_) return;
    Matrix<double> powers(set_.count(), size_);
    powers.assign([&](Index k, Index j) {
      return column_products<T>(factors.band(k * rank, rank), factors.band(k * rank, rank), j);
    });
    of_diagonals_ = product<double>(criterion_.team, powers, criterion_.slopes, Left::kAdjoint);
    DoubleVector worst{};
    of_diagonals_.each([&](Index i, Index j) {
      worst = larger(worst, of_diagonals_.load(i, j) * reciprocals_[0].load(i, j));
    });
    if (largest_lane(worst) * kLeastShare < 1) factors_ = copy_of<T>(factors);
  }

  // Under orthogonality each pair takes the sum with the smaller slopes, whose terms cancel less.
  void sum_pulls() {
    Matrix<double> sizes(1, size_);
    for (Index k = 0; k < set_.count(); ++k) {
      const ConstView<T> couplings = set_.stack().member(k);
      const View<double> slopes = criterion_.slopes.band(k, 1);
      pulled_.assign([&](Index i, Index j) {
        return pulled_.load(i, j) + couplings.load(i, j) * slopes.load(0, j);
      });
      sizes.assign(
          [&](Index, Index j) { return larger(sizes.load(0, j), absolute(slopes.load(0, j))); });
    }
    for (Index i = 0; i < size_ && criterion_.orthogonal; ++i) {
      for (Index j = 0; j < i; ++j) {
        if (sizes.at(0, j) < sizes.at(0, i)) pulled_.set(j, i, conj(pulled_.at(i, j)));
        else pulled_.set(i, j, conj(pulled_.at(j, i)));
      }
    }
  }

  void tabulate_pairs(Input<double> errors) {
    Matrix<double> scaled(errors.rows, size_);
    scaled.assign([&](Index k, Index j) {
      return errors.load(k, j) * root(absolute(bends_.load(k, j)) / 2);
    });
    const Matrix<double> noise = product<double>(criterion_.team, scaled, scaled, Left::kAdjoint);
    const Curvature<T>& curvature = point_.curvature;
    const bool saddle = criterion_.is_saddle();
    for (int side = 0; side < (criterion_.orthogonal ? 1 : 2); ++side) {
      const View<double> values = eigenvalues_.emplace_back(size_, size_),
                         reciprocals = reciprocals_.emplace_back(size_, size_);
      for (Index i = 0; i < size_; ++i) {
        for (Index j = 0; j < size_; ++j) {
          const double weight = curvature.weight.at(i, j);
          const double value = (side == 0 ? curvature.skew : curvature.hermitian).at(i, j) /
                               (criterion_.orthogonal ? weight : 1);
          values.set(i, j, saddle && side == 0 ? -value : value);
          if (i != j && value > kFlat * std::max(noise.at(i, j), kLeastPrecise<double>))
            reciprocals.set(i, j, 1 / (criterion_.orthogonal ? value : value * weight));
        }
      }
    }
  }

  // Writes the part of a gradient that is skew, or for the `sign` 1 Hermitian, once balanced.
  void split(Input<T> gradient, double sign, View<T> part) {
    adjoint<T>(gradient, mirror_);
    part.assign([&](Index i, Index j) {
      return (gradient.load(i, j) + mirror_.load(i, j) * (sign * balance(i, j))) * 0.5;
    });
  }

  // Adds each part times its factors to `total`, and clears the diagonal of that.
  void add_by_parts(Input<T> gradient, const std::vector<Matrix<double>>& factors, View<T> total) {
    double sign = -1;
    for (const ConstView<double> factor : factors) {
      split(gradient, sign, part_);
      // This takes out the rounding of the other part, which can outweigh a small eigenvalue.
      if (!criterion_.orthogonal) split(part_, sign, part_);
      total.assign([&](Index i, Index j) {
        return total.load(i, j) + part_.load(i, j) * factor.load(i, j);
      });
      sign = -sign;
    }
    for (Index i = 0; i < size_; ++i) total.set(i, i, T{});
  }

  Index size_;
  Matrix<T> images_, pulled_, part_, mirror_, balanced_;
  Matrix<T> factors_;
  Matrix<double> bends_, of_diagonals_;
  DenseSet<T> set_;
  Criterion<T> criterion_;
  Evaluation<T> point_;
  // Those of the skew parts, and of any Hermitian ones.
  std::vector<Matrix<double>> eigenvalues_, reciprocals_;
};

}  // namespace jaxjd
