// The fixed point of FFDIAG and U-WEDGE, by damped Gauss-Newton steps, as in iterations/wedge.py.
#pragma once

#include "iterations/moves.h"
#include "problems/criteria.h"

namespace jaxjd::wedge {

constexpr double kMaxStep = 0.4, kShrink = 0.6, kGrow = 1.1, kLeastDamping = 0.02,
                 kMostMomentum = 0.7;
constexpr double kMostRoughSteps = 500;

template <class T>
Outcome<T> iterate(Criterion<T>& criterion, Limits<T> limits, Iteration variant) {
  const Index size = criterion.size;
  if (kIsRough<T>) limits.max_steps = std::min(limits.max_steps, kMostRoughSteps);
  Matrix<T> columns = identity<T>(size), best = identity<T>(size), next(size, size),
            earlier(size, size);
  Matrix<T> step(size, size), scaled(size, size);
  Evaluation<T> point(size, false);
  Mover<T> mover(criterion.team, size);
  constexpr double kBriskSteps = 3;
  Progress<T> progress{limits, kBriskSteps};
  progress.begin(true);
  for (double damping = 1;;) {
    criterion.evaluate(columns, point, progress.num_steps < limits.steps_taken);
    const Curvature<T>& curvature = point.curvature;
    const double error = point.curvature.assess(point.gradient);
    // Far from the solution the error need not fall, so only a small one can stall.
    if (error > kResolution<T>) progress.idle_steps = 0;
    progress.update(error, 0, progress.num_steps == limits.steps_taken);
    if (error <= progress.least_error) copy<T, T>(columns, best);
    if (!progress.has_work_left()) return progress.outcome(std::move(best));

    copy<T, T>(earlier, scaled);
    curvature.solve(scaled);
    const double agreement = inner<T>(point.gradient, scaled) / inner<T>(earlier, scaled);
    damping = std::clamp(damping * (agreement < -0.5 ? kShrink : kGrow), kLeastDamping, 1.0);
    // The curvature holds absolute eigenvalues, and the skew ones of this saddle are negative.
    adjoint<T>(point.gradient, scaled);
    scaled.assign(
        [&](Index i, Index j) { return scaled.load(i, j) * curvature.weight.load(i, j); });
    curvature.solve(scaled);
    scale<T>(step, agreement > 0 ? std::min(agreement * agreement, kMostMomentum) : 0);
    add<T>(scaled, -damping, step);
    scale<T>(step, kMaxStep / std::max(curvature.length(step), kMaxStep));

    if (variant == Iteration::kWedge) mover.move(false, columns, step, next);
    if (variant == Iteration::kFfdiag) mover.add_step(columns, step, next);
    if (variant == Iteration::kUwedge) mover.divide(columns, step, next);
    std::swap(columns, next);
    std::swap(earlier, point.gradient);
  }
}

}  // namespace jaxjd::wedge
