// Applying a `StoppingRule` to the readings of a run, as in driver/stopping.py.
#pragma once

#include "problems/outcome.h"

namespace jaxjd {

template <class T>
struct Reading {
  Scalar<T> value, error;
  Mask<T> downhill = false;
  bool newton = false;
};

template <class T>
class Progress {
  using S = Scalar<T>;

 public:
  Limits<T> limits;

  Progress(const StoppingRule& rule, Index size) : rule_(rule), size_(static_cast<double>(size)) {}

  // The first reading of a `fresh` problem is of its start, and no step.
  void begin(Mask<T> fresh) {
    num_steps_ = where(fresh, limits.steps_taken - 1, num_steps_);
    idle_steps_ = where(fresh, 0, idle_steps_);
    for (S* so_far : {&error_, &least_error_, &least_value_})
      *so_far = where(fresh, kInfinity, *so_far);
    met_ = met_ && !fresh;
  }

  // The error at which the next reading meets `tol`.
  S target() const {
    S tol = limits.tol, num_steps = num_steps_ + 1;
    if (rule_.early_steps > 0) {
      const Mask<T> early = num_steps <= rule_.early_steps;
      tol = where(early, smaller(tol, rule_.early_tol), tol);
      num_steps = where(early, num_steps, num_steps - rule_.early_steps);
    }
    if (kIsRough<T>) tol = larger(tol, rule_.rough_tol);
    const S slowness = larger(num_steps / rule_.brisk_steps, 1.0);
    return larger(tol / slowness, smaller(tol, rule_.finest_target));
  }

  void update(const Reading<T>& reading, S target) {
    constexpr double kRounding = 4 * kEpsilon<T>;
    const S value = reading.value, error = reading.error;
    const Mask<T> meets = error <= target;
    const Mask<T> telling = reading.newton || met_ || num_steps_ == limits.steps_taken;
    const Mask<T> gaining = error < rule_.quadratic_gain * error_ || !telling;
    const Mask<T> polishing =
        (!kIsRough<T> && rule_.quadratic_gain > 0) && gaining && error > kRounding;

    const Mask<T> improved = error < rule_.least_gain * least_error_;
    const Mask<T> descended = value < least_value_ - kRounding * (1 + absolute(value));
    const Mask<T> far_out = rule_.descends == 0 && error > resolution();
    const Mask<T> downhill = !kIsRough<T> && reading.downhill && error > kRounding;
    const S idle = where(downhill, 1 / rule_.downhill_patience, S(1));
    idle_steps_ = where(descended || improved || far_out, 0, idle_steps_ + idle);

    const Mask<T> enough = within_slack(reading);
    num_steps_ += 1;
    const Mask<T> converged = ((meets && !polishing) || enough) && num_steps_ >= rule_.least_steps;
    error_ = error;
    least_error_ = where(improved || meets, error, least_error_);
    least_value_ = where(descended, value, least_value_);
    met_ = meets || enough;
    done_ = converged || is_stalled() || is_nan(error);
    note_step(static_cast<Index>(of_problem(num_steps_, 0)), of_problem(error, 0));
  }

  Mask<T> has_work_left() const { return !done_ && num_steps_ < limits.max_steps; }

  Outcome<T> outcome(Matrix<T> columns) const {
    const Mask<T> converged = met_ || (is_stalled() && error_ <= resolution());
    S status = where(is_stalled(), code(Status::kStalled), code(Status::kMaxSteps));
    status = where(converged, code(Status::kConverged), status);
    return {std::move(columns), num_steps_,
            where(is_nan(error_), code(Status::kBreakdown), status)};
  }

 private:
  double resolution() const {
    return kIsRough<T> ? rule_.single_resolution : rule_.double_resolution;
  }

  Mask<T> is_stalled() const {
    return idle_steps_ >= (kIsRough<T> ? rule_.rough_patience : rule_.patience);
  }

  Mask<T> within_slack(const Reading<T>& reading) const {
    if (!(rule_.slack > 0)) return false;
    const S promised = 0.5 * size_ * (size_ - 1) * reading.error * reading.error;
    return num_steps_ >= rule_.cheap_steps(size_) &&
           promised < rule_.slack * (reading.value - limits.zero_of_loss);
  }

  StoppingRule rule_;
  double size_;
  S num_steps_ = 0, idle_steps_ = 0, error_ = 0, least_error_ = 0, least_value_ = 0;
  Mask<T> met_ = false, done_ = false;
};

// The driver of an iteration from the identity, one pass at a time. Between two passes, the set and
// the limits of some problems may be replaced. These are then `fresh`, as all are in the first
// pass.
template <class T>
class Search {
 public:
  Progress<T> progress;

  Search(const StoppingRule& rule, Index size) : progress(rule, size) {}
  Search(const Search&) = delete;
  Search& operator=(const Search&) = delete;
  Search(Search&&) = delete;
  Search& operator=(Search&&) = delete;
  virtual ~Search() = default;

  void pass(Mask<T> fresh) {
    progress.begin(fresh);
    const Scalar<T> target = progress.target();
    progress.update(step(fresh, target), target);
  }

  Outcome<T> outcome() const { return progress.outcome(columns()); }

  // The whole run of a single problem.
  Outcome<T> run(const Limits<T>& limits) {
    progress.limits = limits;
    for (pass(true); all(progress.has_work_left());) pass(false);
    return outcome();
  }

 private:
  // Takes a step, except that a `fresh` problem only has its start evaluated.
  virtual Reading<T> step(Mask<T> fresh, Scalar<T> target) = 0;
  virtual Matrix<T> columns() const = 0;
};

}  // namespace jaxjd
