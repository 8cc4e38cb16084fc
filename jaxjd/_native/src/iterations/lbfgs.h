// Preconditioned L-BFGS on the relative gradient, as in iterations/lbfgs.py.
#pragma once

#include <array>

#include "iterations/moves.h"
#include "problems/criteria.h"

namespace jaxjd::lbfgs {

constexpr Index kMemory = 8;
constexpr double kMaxRejections = 3;
constexpr double kMaxStep = 0.3, kMaxRotation = 1.0, kSufficientDecrease = 1e-4, kBacktrack = 0.4;

// Recent steps `s` and changes `y` of the gradient, in a ring.
template <class T>
class History {
 public:
  void record(Input<T> step, Input<T> old_gradient, Input<T> new_gradient) {
    newest_ = (newest_ + 1) % kMemory;
    Pair& pair = pairs_[newest_];
    if (pair.step.rows() == 0)
      pair = {Matrix<T>(step.rows, step.cols), Matrix<T>(step.rows, step.cols)};
    copy<T, T>(step, pair.step);
    pair.change.assign(
        [&](Index i, Index j) { return new_gradient.load(i, j) - old_gradient.load(i, j); });
    const Scalar<T> product = inner<T>(pair.step, pair.change);
    const Mask<T> usable = product > 0 && product < kInfinity;
    pair.gain = where(usable, 1 / product, 0);
    if (all(usable)) return;
    // A gain of zero does not hide a NaN.
    for (Matrix<T>* part : {&pair.step, &pair.change})
      part->assign([&](Index i, Index j) { return where(usable, part->load(i, j), Pack<T>{}); });
  }

  void forget(Mask<T> forgotten) {
    for (Pair& pair : pairs_) pair.gain = where(forgotten, 0, pair.gain);
  }

  // Applies the inverse Hessian in place, by the two-loop recursion.
  template <class Approximation>
  void solve(const Approximation& curvature, View<T> vector) const {
    std::array<const Pair*, kMemory> used{};
    Index count = 0;
    for (Index age = 0; age < kMemory; ++age) {
      const Pair& pair = pairs_[(newest_ + kMemory - age) % kMemory];
      if (!all(pair.gain == 0)) used[count++] = &pair;
    }
    if (count == 0) return curvature.solve(vector);
    std::array<Scalar<T>, kMemory> shares{};
    shares[0] = used[0]->share(inner<T>(used[0]->step, vector));
    for (Index n = 1; n < count; ++n) {
      shares[n] = used[n]->share(
          add_then_inner<T>(used[n - 1]->change, -shares[n - 1], vector, used[n]->step));
    }
    add<T>(used[count - 1]->change, -shares[count - 1], vector);
    curvature.solve(vector);
    Scalar<T> share = used[count - 1]->share(inner<T>(used[count - 1]->change, vector));
    for (Index n = count - 1; n > 0; --n) {
      share = used[n - 1]->share(
          add_then_inner<T>(used[n]->step, shares[n] - share, vector, used[n - 1]->change));
    }
    add<T>(used[0]->step, shares[0] - share, vector);
  }

 private:
  // `gain` is one over `s·y`, or zero if the pair is not to be used.
  struct Pair {
    Matrix<T> step, change;
    Scalar<T> gain = 0;

    Scalar<T> share(Scalar<T> product) const { return where(gain == 0, 0, gain * product); }
  };
  std::array<Pair, kMemory> pairs_;
  Index newest_ = 0;
};

// Armijo's test, or the trapezoid rule on the slopes where rounding hides the decrease.
template <class T, class Point>
Mask<T> is_better(const Point& old, const Point& trial, Input<T> step) {
  const Scalar<T> rise = trial.value - old.value, slope = inner<T>(old.gradient, step);
  const Scalar<T> noise = std::sqrt(double{kEpsilon<T>}) * (1 + absolute(old.value));
  const Mask<T> trusted = absolute(slope) <= noise && rise <= noise;
  const Scalar<T> change =
      any(trusted) ? where(trusted, 0.5 * (slope + inner<T>(trial.gradient, step)), rise) : rise;
  return is_finite_number(trial.value) && change <= kSufficientDecrease * slope;
}

// Joint eigenvalues bring their own `Objective`, with its points and moves.
template <class T, class Objective = Criterion<T>, class Point = Evaluation<T>,
          class Moves = Mover<T>>
class Search final : public jaxjd::Search<T> {
 public:
  Search(Objective& criterion, const Method& method)
      : jaxjd::Search<T>(method.rule, criterion.size),
        criterion_(criterion),
        size_(criterion.size),
        origin_(identity<T>(size_)),
        columns_(size_, size_),
        trial_columns_(size_, size_),
        step_(size_, size_),
        point_(size_, criterion.orthogonal),
        trial_(size_, criterion.orthogonal),
        mover_(criterion.team, size_) {}

 private:
  Reading<T> step(Mask<T> fresh, Scalar<T> target) override {
    const bool all_fresh = all(fresh);
    if (!all_fresh) propose();
    copy_where<T>(fresh, origin_, trial_columns_);
    criterion_.evaluate(trial_columns_, trial_, all_fresh);
    // A rejected trial still measures the curvature along the step.
    if (!all_fresh) history_.record(step_, point_.gradient, trial_.gradient);
    history_.forget(fresh || rejections_ >= kMaxRejections);
    const Mask<T> rejected = !(fresh || is_better<T>(point_, trial_, step_));
    rejections_ = where(rejected, rejections_ + 1, 0);
    std::swap(columns_, trial_columns_);
    copy_where<T>(rejected, trial_columns_, columns_);
    if (!all(rejected)) {
      std::swap(point_, trial_);
      if constexpr (kIsWide<T>) point_.copy_where(rejected, trial_);
    }

    const Scalar<T> error =
        where(is_finite_number(point_.value), point_.curvature.assess(point_.gradient), kNaN);
    history_.forget(error <= target);
    return {point_.value, error, !rejected};
  }

  Matrix<T> columns() const override { return copy_of<T>(columns_); }

  void propose() {
    copy<T, T>(point_.gradient, step_);
    history_.solve(point_.curvature, step_);
    const Scalar<T> wanted = point_.curvature.length(step_);
    const double cap = criterion_.orthogonal ? kMaxRotation : kMaxStep;
    length_ = smaller(where(rejections_ == 0, cap, kBacktrack * length_), wanted);
    scale<T>(step_, where(wanted > length_, -length_ / wanted, -1));
    mover_.move(criterion_.orthogonal, columns_, step_, trial_columns_);
  }

  Objective& criterion_;
  Index size_;
  Matrix<T> origin_, columns_, trial_columns_, step_;
  Point point_, trial_;
  Moves mover_;
  History<T> history_;
  Scalar<T> length_ = 0, rejections_ = 0;
};

}  // namespace jaxjd::lbfgs
