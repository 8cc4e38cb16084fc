// Preconditioned L-BFGS on the relative gradient, as in iterations/lbfgs.py.
#pragma once

#include <array>

#include "criteria.h"
#include "moves.h"

namespace jaxjd::lbfgs {

constexpr Index kMemory = 8, kMaxRejections = 3;
constexpr double kMaxStep = 0.3, kMaxRotation = 1.0, kSufficientDecrease = 1e-4, kBacktrack = 0.4;
constexpr double kCheapWork = 1e7;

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
    const double product = inner<T>(pair.step, pair.change);
    pair.gain = product > 0 && product < kInfinity ? 1 / product : 0;
  }

  void forget() {
    for (Pair& pair : pairs_) pair.gain = 0;
  }

  // Applies the inverse Hessian in place, by the two-loop recursion.
  void solve(const Curvature<T>& curvature, View<T> vector) const {
    std::array<double, kMemory> shares{};
    for (Index age = 0; age < kMemory; ++age) {
      const Pair& pair = pairs_[(newest_ + kMemory - age) % kMemory];
      if (pair.gain == 0) continue;
      shares[age] = pair.gain * inner<T>(pair.step, vector);
      add<T>(pair.change, -shares[age], vector);
    }
    curvature.solve(vector);
    for (Index age = kMemory - 1; age >= 0; --age) {
      const Pair& pair = pairs_[(newest_ + kMemory - age) % kMemory];
      if (pair.gain != 0)
        add<T>(pair.step, shares[age] - pair.gain * inner<T>(pair.change, vector), vector);
    }
  }

 private:
  // `gain` is one over `s·y`, or zero if the pair is not to be used.
  struct Pair {
    Matrix<T> step, change;
    double gain = 0;
  };
  std::array<Pair, kMemory> pairs_;
  Index newest_ = 0;
};

// Armijo's test, or the trapezoid rule on the slopes where rounding hides the decrease.
template <class T>
bool is_better(const Evaluation<T>& old, const Evaluation<T>& trial, Input<T> step) {
  const double rise = trial.value - old.value, slope = inner<T>(old.gradient, step);
  const double noise = std::sqrt(double{kEpsilon<T>}) * (1 + std::abs(old.value));
  const bool trusted = std::abs(slope) <= noise && rise <= noise;
  const double change = trusted ? 0.5 * (slope + inner<T>(trial.gradient, step)) : rise;
  return std::isfinite(trial.value) && change <= kSufficientDecrease * slope;
}

inline bool within_slack(const Limits& limits, double error, double value, Index components,
                         Index num_steps) {
  const auto size = static_cast<double>(components);
  return limits.slack > 0 &&
         static_cast<double>(num_steps) >= std::floor(kCheapWork / (size * size * size)) &&
         0.5 * size * (size - 1) * error * error < limits.slack * (value - limits.least_value);
}

template <class T>
Outcome<T> iterate(Criterion<T>& criterion, const Limits& limits) {
  const Index size = criterion.size;
  Matrix<T> columns = identity<T>(size), trial_columns(size, size);
  Matrix<T> step(size, size);
  Evaluation<T> point(size, criterion.orthogonal), trial(size, criterion.orthogonal);
  Mover<T> mover(criterion.team, size);
  History<T> history;
  Progress<T> progress{limits};
  criterion.evaluate(columns, point, true);
  double length = 0;
  for (Index rejections = 0;;) {
    const double error = std::isfinite(point.value) ? point.curvature.assess(point.gradient) : kNaN;
    progress.update(error, point.value, rejections == 0 && progress.num_steps == limits.steps_taken,
                    within_slack(limits, error, point.value, size, progress.num_steps));
    if (!progress.has_work_left()) return progress.outcome(std::move(columns));
    if (progress.met) history.forget();

    copy<T, T>(point.gradient, step);
    history.solve(point.curvature, step);
    const double wanted = point.curvature.length(step);
    const double cap = criterion.orthogonal ? kMaxRotation : kMaxStep;
    length = std::min(wanted, rejections == 0 ? cap : kBacktrack * length);
    scale<T>(step, wanted > length ? -length / wanted : -1);

    mover.move(criterion.orthogonal, columns, step, trial_columns);
    criterion.evaluate(trial_columns, trial);
    // A rejected trial still measures the curvature along the step.
    history.record(step, point.gradient, trial.gradient);
    if (rejections >= kMaxRejections) history.forget();
    rejections = is_better<T>(point, trial, step) ? 0 : rejections + 1;
    if (rejections == 0) {
      std::swap(columns, trial_columns);
      std::swap(point, trial);
    }
  }
}

}  // namespace jaxjd::lbfgs
