// The steps of `iterations/lbfgs.py`, which has the reasons for their constants.
//
// Every scalar here has the same bits in all threads of a block. Even so, no barrier stands under
// a condition on one, and the threads leave the loop by a vote.
#pragma once

#include "criteria.h"

namespace jaxjd {

// Recent steps `s` and gradient changes `y`, from the newest on. An empty slot has no `1 / s·y`.
struct History {
  static constexpr int kMemory = 8;
  Tile steps[kMemory], changes[kMemory];
  float inverse_products[kMemory];

  void add(const Tile& step, const Tile& change, float product) {
#pragma unroll
    for (int slot = kMemory - 1; slot > 0; --slot) {
      steps[slot] = steps[slot - 1];
      changes[slot] = changes[slot - 1];
      inverse_products[slot] = inverse_products[slot - 1];
    }
    const bool usable = product > 0 && is_finite(product) && is_finite(1 / product);
    steps[0] = only_where(step, [&](int) { return usable; });
    changes[0] = only_where(change, [&](int) { return usable; });
    inverse_products[0] = usable ? 1 / product : 0;
  }

  void forget() {
#pragma unroll
    for (float& inverse : inverse_products) inverse = 0;
  }

  // Returns the inverse Hessian times the gradient, by the two-loop recursion.
  Tile solve(const Evaluation& point, float floor) const {
    Tile result = point.gradient;
    float shares[kMemory];
#pragma unroll
    for (int slot = 0; slot < kMemory; ++slot) {
      shares[slot] = inverse_products[slot] * inner(steps[slot], result);
      result = result - shares[slot] * changes[slot];
    }
    result = point.curvature.solve(result, floor);
#pragma unroll
    for (int slot = kMemory - 1; slot >= 0; --slot) {
      const float excess = inverse_products[slot] * inner(changes[slot], result);
      result = result + (shares[slot] - excess) * steps[slot];
    }
    return result;
  }
};

// When to hand over to the precise stage. A step there costs a hundred launches for the whole
// batch. So this rule is that stage's own, with the thresholds of its `StoppingRule`, and aims
// below its target. Patience cannot resolve a flat pair, so with one the rule is that of any rough
// stage.
class Progress {
 public:
  bool is_done_after(int num_steps, MeanSquares squares, float value, bool downhill, float tol) {
    // With this margin, the rounding of the set seldom lifts the error above the target again.
    constexpr float kMargin = 0.25F;
    constexpr float kLeastGain = JAXJD_LEAST_GAIN, kFinestTarget = JAXJD_FINEST_TARGET;
    constexpr float kBriskSteps = JAXJD_BRISK_STEPS;
    constexpr int kPatience = static_cast<int>(JAXJD_PATIENCE),
                  kRoughPatience = static_cast<int>(JAXJD_ROUGH_PATIENCE),
                  kDownhillPatience = static_cast<int>(JAXJD_DOWNHILL_PATIENCE);
    const float error = sqrtf(squares.by_angle);
    const float slowness = fmaxf(static_cast<float>(num_steps) / kBriskSteps, 1);
    const bool met = error <= fmaxf(kMargin * tol / slowness, kFinestTarget);
    const bool improved = error < kLeastGain * least_error_;
    const bool descended = value < least_value_ - 4 * kEpsilon * (1 + fabsf(value));
    const bool excused = !squares.has_flat_pair && downhill && num_steps % kDownhillPatience != 0;
    idle_steps_ = improved || descended ? 0 : idle_steps_ + (excused ? 0 : 1);
    least_error_ = improved ? error : least_error_;
    least_value_ = descended ? value : least_value_;
    const int patience = squares.has_flat_pair ? kRoughPatience : kPatience;
    return met || idle_steps_ >= patience || !is_finite(error) || !is_finite(value);
  }

 private:
  float least_error_ = kLargest, least_value_ = kLargest;
  int idle_steps_ = 0;
};

// Armijo's test, or the trapezoid rule on the slopes where rounding hides the decrease.
inline bool is_better(float value, float new_value, float slope, float new_slope) {
  constexpr float kSufficientDecrease = 1e-4F;
  const float rise = new_value - value, noise = sqrtf(kEpsilon) * (1 + fabsf(value));
  const bool trusted = fabsf(slope) <= noise && rise <= noise;
  return is_finite(new_value) &&
         (trusted ? 0.5F * (slope + new_slope) : rise) <= kSufficientDecrease * slope;
}

struct Outcome {
  Tile rows;
  int num_steps;
};

// Minimizes the criterion of the set in shared memory, from the identity.
inline Outcome minimize(float tol, int max_steps) {
  constexpr float kMaxStep = kOrthogonal ? 1 : 0.3F, kBacktrack = 0.4F;
  constexpr int kMaxRejections = 3;
  Tile rows = identity(), step{};
  Evaluation point{};
  History history{};
  Progress progress;
  float length = 0;
  // The first pass evaluates the start, and is no step.
  for (int num_steps = 0, rejections = 0; num_steps <= max_steps; ++num_steps) {
    const Trial trial = move(step, rows);
    const Evaluation found = evaluate(trial.rows);
    const float slope = inner(point.gradient, step), new_slope = inner(found.gradient, step);
    // A rejected trial still measures the curvature along the step.
    history.add(step, found.gradient - point.gradient, trial.is_sound ? new_slope - slope : 0);
    if (rejections >= kMaxRejections) history.forget();
    const bool accepted =
        num_steps == 0 || (trial.is_sound && is_better(point.value, found.value, slope, new_slope));
    if (accepted) {
      rows = trial.rows;
      point = found;
    }
    rejections = accepted ? 0 : rejections + 1;

    const MeanSquares squares = point.curvature.mean_squares(point.gradient);
    const bool done = progress.is_done_after(num_steps, squares, point.value, accepted, tol);
    if (__syncthreads_or(done ? 1 : 0) != 0) return {rows, num_steps};

    const Tile ascent = history.solve(point, trusted_floor(squares.plain));
    const float wanted = point.curvature.length(ascent);
    length = fminf(wanted, accepted ? kMaxStep : kBacktrack * length);
    step = (wanted > length ? -length / wanted : -1) * ascent;
  }
  return {rows, max_steps};
}

}  // namespace jaxjd
