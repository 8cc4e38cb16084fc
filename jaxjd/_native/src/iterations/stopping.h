// The stopping rule that the iterations share, as in iterations/stopping.py.
#pragma once

#include "problems/outcome.h"

namespace jaxjd {

template <class T>
struct Progress {
  static constexpr double kQuadraticGain = 0.02, kLeastGain = 0.9, kRounding = 4 * kEpsilon<T>;
  static constexpr double kPatience = kIsRough<T> ? 8 : 30;

  using S = Scalar<T>;

  Limits<T> limits;
  double brisk_steps = 10;
  S num_steps = 0, idle_steps = 0, error = 0, least_error = 0, least_value = 0;
  Mask<T> met = false, done = false;

  // The first pass over a `fresh` problem evaluates its start, and is no step.
  void begin(Mask<T> fresh) {
    num_steps = where(fresh, limits.steps_taken - 1, num_steps);
    idle_steps = where(fresh, 0, idle_steps);
    for (S* so_far : {&error, &least_error, &least_value})
      *so_far = where(fresh, kInfinity, *so_far);
    met = met && !fresh;
  }

  // A slow iteration has further to go than its error says.
  S target() const {
    const S slowness = larger((num_steps + 1) / brisk_steps, 1.0);
    return larger(limits.tol / slowness, smaller(limits.tol, kDefaultTol));
  }

  // Only a plain Newton step shows whether convergence is quadratic. After any other step that
  // meets `tol`, one more is taken to find out.
  void update(S new_error, S value, Mask<T> after_newton_step, Mask<T> enough = false) {
    const Mask<T> meets = new_error <= target();
    const Mask<T> gaining = new_error < kQuadraticGain * error || !(met || after_newton_step);
    const Mask<T> polishing = !kIsRough<T> && gaining && new_error > kRounding;
    const Mask<T> improved = new_error < kLeastGain * least_error;
    const Mask<T> descended = value < least_value - kRounding * (1 + absolute(value));
    idle_steps = where(descended || improved, 0, idle_steps + 1);
    least_error = where(improved || meets, new_error, least_error);
    least_value = where(descended, value, least_value);
    error = new_error;
    met = meets || enough;
    done = (meets && !polishing) || enough || idle_steps >= kPatience || is_nan(error);
    num_steps += 1;
    note_step(static_cast<Index>(of_problem(num_steps, 0)), of_problem(error, 0));
  }

  Mask<T> has_work_left() const { return !done && num_steps < limits.max_steps; }

  Outcome<T> outcome(Matrix<T> columns) const {
    const Mask<T> stalled = idle_steps >= kPatience;
    S status = where(stalled, code(Status::kStalled), code(Status::kMaxSteps));
    status = where(met || (stalled && error <= kResolution<T>), code(Status::kConverged), status);
    return {std::move(columns), num_steps, where(is_nan(error), code(Status::kBreakdown), status)};
  }
};

// An iteration from the identity, one pass at a time. Between two passes, the set and the limits
// of some problems may be replaced. These are then `fresh`, as all are in the first pass.
template <class T>
class Search {
 public:
  Progress<T> progress;

  Search() = default;
  Search(const Search&) = delete;
  Search& operator=(const Search&) = delete;
  Search(Search&&) = delete;
  Search& operator=(Search&&) = delete;
  virtual ~Search() = default;

  virtual void pass(Mask<T> fresh) = 0;
  virtual Outcome<T> outcome() const = 0;
};

}  // namespace jaxjd
