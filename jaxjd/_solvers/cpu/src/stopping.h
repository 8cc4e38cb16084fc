// The stopping rule that the iterations share, as in iterations/stopping.py.
#pragma once

#include "contracts.h"
#include "matrix.h"

namespace jaxjd {

// With a `slack` above zero, `least_value` is the value of the objective at a loss of zero.
struct Limits {
  double tol;
  Index max_steps;
  Index steps_taken = 0;
  double slack = 0, least_value = 0;
};

// Here a point is `X = B*`, with the filters in columns, so that each lane is one component.
template <class T>
struct Outcome {
  Matrix<T> columns;
  Index num_steps;
  Status status;
};

constexpr double kDefaultTol = 1e-7;

// The stage in single precision is the rough one.
template <class T>
constexpr bool kIsRough = sizeof(Real<T>) == sizeof(float);

// The error up to which a solver that rounding has stopped counts as converged.
template <class T>
constexpr double kResolution = kIsRough<T> ? 4e-5 : 2e-6;

template <class T>
struct Progress {
  static constexpr double kQuadraticGain = 0.02, kLeastGain = 0.9, kRounding = 4 * kEpsilon<T>;
  static constexpr Index kPatience = kIsRough<T> ? 8 : 30;

  Limits limits;
  double brisk_steps = 10;
  // The first pass evaluates the start, and is no step.
  Index num_steps = limits.steps_taken - 1, idle_steps = 0;
  double error = kInfinity, least_error = kInfinity, least_value = kInfinity;
  bool met = false, done = false;

  // A slow iteration has further to go than its error says.
  double target() const {
    const double slowness = std::max(static_cast<double>(num_steps + 1) / brisk_steps, 1.0);
    return std::max(limits.tol / slowness, std::min(limits.tol, kDefaultTol));
  }

  // Only a plain Newton step shows whether convergence is quadratic. After any other step that
  // meets `tol`, one more is taken to find out.
  void update(double new_error, double value, bool after_newton_step, bool enough = false) {
    const bool meets = new_error <= target();
    const bool gaining = new_error < kQuadraticGain * error || !(met || after_newton_step);
    const bool polishing = !kIsRough<T> && gaining && new_error > kRounding;
    const bool improved = new_error < kLeastGain * least_error;
    const bool descended = value < least_value - kRounding * (1 + std::abs(value));
    idle_steps = descended || improved ? 0 : idle_steps + 1;
    if (improved || meets) least_error = new_error;
    if (descended) least_value = value;
    error = new_error;
    met = meets || enough;
    done = (meets && !polishing) || enough || idle_steps >= kPatience || std::isnan(error);
    note_step(++num_steps, error);
  }

  bool has_work_left() const { return !done && num_steps < limits.max_steps; }

  Outcome<T> outcome(Matrix<T> columns) const {
    const bool stalled = idle_steps >= kPatience;
    Status status = stalled ? Status::kStalled : Status::kMaxSteps;
    if (met || (stalled && error <= kResolution<T>)) status = Status::kConverged;
    if (std::isnan(error)) status = Status::kBreakdown;
    return {std::move(columns), num_steps, status};
  }
};

}  // namespace jaxjd
