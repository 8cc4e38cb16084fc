// A shorter way to the solution of a large set that is nearly exact, where that solution is unique.
//
// The start takes eigenvectors of one combination of the matrices. So it is wrong mostly between
// neighbours, whose eigenvalues are close, and small blocks of those are solved first. Newton's
// steps then converge quadratically. They transform the set in place, ever more cheaply as they
// shrink, which also leaves the matrices that the result is measured by.
#pragma once

#include "iterations/iterations.h"
#include "linalg/near_identity.h"
#include "problems/criteria.h"
#include "problems/exactness.h"

namespace jaxjd {

// The diagonal blocks of a set, the first of which has `offset` components, each solved on its own.
template <class T>
class Blocks {
 public:
  // Such a block is solved, and applied, in about the time that it takes to read the set.
  static constexpr Index kSize = 16;

  Blocks(Team& team, const Method& method, const DenseSet<T>& set, Index offset)
      : size_(set.size()), offset_(offset), transforms_((size_ - offset + kSize - 1) / kSize + 1) {
    // The steps that follow do not need more of a block.
    constexpr Limits<T> kLimits{1e-4, 20};
    const double work = kLimits.max_steps * work_of<T>(set.stack().rows, kSize, kSize);
    team.run(count(), work, [&](Index block) {
      const auto [top, height] = place(block);
      Matrix<T> stack(set.count() * height, height);
      for (Index k = 0; k < set.count(); ++k)
        copy<T, T>(set.stack().member(k).block(top, height, top, height), stack.member(k));
      DenseSet<T> own(std::move(stack), set.weights);
      Team alone;
      Outcome<T> found = iterate<T>(alone, method, own, kLimits);
      const bool usable = found.status == code(Status::kConverged) && is_finite<T>(found.columns);
      transforms_[block] = usable ? std::move(found.columns) : identity<T>(height);
    });
  }

  // Multiplies each square matrix of a stack by the transform, and from the left by its adjoint too
  // if `both_sides`.
  void apply(Team& team, View<T> stack, bool both_sides) const {
    team.run(stack.members() * count(), 2 * work_of<T>(stack.rows, kSize, size_), [&](Index task) {
      const auto [top, height] = place(task % count());
      const View<T> band = stack.member(task / count()).band(top, height);
      Matrix<T> before(height, size_, Unset{});
      if (both_sides) multiply<T>(transforms_[task % count()], Left::kAdjoint, band, before);
      else copy<T, T>(band, before);
      for (Index block = 0; block < count(); ++block) {
        const auto [left, width] = place(block);
        multiply<T>(before.view().block(0, height, left, width), Left::kPlain, transforms_[block],
                    band.block(0, height, left, width));
      }
    });
  }

 private:
  Index count() const { return static_cast<Index>(transforms_.size()); }

  std::pair<Index, Index> place(Index block) const {
    const Index first = std::max<Index>(offset_ + (block - 1) * kSize, 0);
    return {first, std::min(offset_ + block * kSize, size_) - first};
  }

  Index size_, offset_;
  std::vector<Matrix<T>> transforms_;
};

// Gives the columns unit norm, and the set the scale that goes with that.
template <class T>
void normalize_columns(View<T> columns, View<T> stack) {
  Matrix<double> factors(1, columns.cols);
  factors.assign([&](Index, Index j) {
    return 1 / root(first_lanes(columns.cols - j, column_products<T>(columns, columns, j), 1));
  });
  columns.assign([&](Index i, Index j) { return columns.load(i, j) * factors.load(0, j); });
  for (Index k = 0; k < stack.members(); ++k) {
    const View<T> member = stack.member(k);
    member.assign([&](Index i, Index j) {
      return member.load(i, j) * (factors.load(0, j) * factors.at(0, i));
    });
  }
}

template <class T>
Shortcut<T> take_shortcut(Team& team, const Method& method, Input<T> stack,
                          const std::vector<double>& weights, Input<T> start,
                          const Limits<T>& limits) {
  // A step that is longer, or that leaves more of the error, is not converging quadratically.
  constexpr double kLongestStep = 0.5, kLeastGain = 0.3;
  // A shorter step is of the first order, and costs less than the blocks.
  constexpr double kShortStep = 1e-6, kRounding = 4 * kEpsilon<T>;
  // An error of this share of `tol` does not show in the filters, unless two profiles are as close.
  constexpr double kUnseen = 1e-3;
  const Index size = start.cols;
  Matrix<T> columns = copy_of<T>(start);
  if (!seems_nearly_exact<T>(team, stack, weights, start)) return {{std::move(columns)}, {}};

  DenseSet<T> set(congruence<T>(team, stack, start), weights);
  Criterion<T> criterion(team, method, set);
  Evaluation<T> point(size, method.orthogonal);
  const Matrix<T> origin = identity<T>(size);
  // The error before the last of Newton's steps, and whether that step was of the first order.
  double earlier = kInfinity, num_steps = 0;
  bool first_order = false;
  for (bool solved = false; !solved; ++num_steps) {
    criterion.evaluate(origin, point, true);
    const double error = point.curvature.assess(point.gradient);
    note_step(static_cast<Index>(num_steps), error);
    // The valley between two equal profiles is curved, and these steps would climb its sides.
    if (!method.orthogonal && point.curvature.least_eigenvalue() < Criterion<T>::kClosestByMatmuls)
      return {{std::move(columns), num_steps}, {}};
    // As in `Progress`, steps go on past `tol` for as long as they gain quadratically.
    const bool met = error <= limits.tol, may_step = num_steps < limits.max_steps;
    const bool gaining = !first_order && error < method.rule.quadratic_gain * earlier;
    if (met && !(gaining && may_step && error > kRounding)) break;

    Matrix<T> step(size, size, Unset{});
    point.curvature.newton_step(point.gradient, criterion.is_saddle(), step);
    const double length = point.curvature.length(step);
    if (may_step && num_steps == 0 && length > kShortStep) {
      for (const Index offset : {Blocks<T>::kSize, Blocks<T>::kSize / 2}) {
        const Blocks<T> blocks(team, method, set, offset);
        blocks.apply(team, set.entries(), true);
        blocks.apply(team, columns, false);
      }
    } else if (may_step && length < kLongestStep && error < kLeastGain * earlier) {
      const NearIdentity<T> transform(team, std::move(step), method.orthogonal);
      const double allowed = limits.tol * std::min(kUnseen, point.curvature.least_gap());
      first_order = transform.apply(set.entries(), allowed, method.loss == Loss::kLogDet);
      transform.move(columns);
      earlier = error;
      // Only rounding is left after such a step.
      solved = met && first_order;
    } else {
      return {{std::move(columns), num_steps}, {}};
    }
  }
  if (!method.orthogonal) normalize_columns<T>(columns, set.entries());
  return {{std::move(columns), num_steps, code(Status::kConverged)}, set.release()};
}

}  // namespace jaxjd
