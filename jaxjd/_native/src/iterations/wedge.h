// The fixed point of FFDIAG and U-WEDGE, by damped Gauss-Newton steps, as in iterations/wedge.py.
#pragma once

#include "iterations/moves.h"
#include "problems/criteria.h"

namespace jaxjd::wedge {

constexpr double kMaxStep = 0.4, kShrink = 0.6, kGrow = 1.1, kLeastDamping = 0.02,
                 kMostMomentum = 0.7;

// For one problem only, not for wide numbers.
template <class T>
class Search final : public jaxjd::Search<T> {
 public:
  Search(Criterion<T>& criterion, const Method& method)
      : jaxjd::Search<T>(method.rule, criterion.size),
        criterion_(criterion),
        variant_(method.iteration),
        size_(criterion.size),
        latest_(identity<T>(size_)),
        best_(identity<T>(size_)),
        next_(size_, size_),
        earlier_(size_, size_),
        step_(size_, size_),
        scaled_(size_, size_),
        point_(size_, false),
        mover_(criterion.team, size_) {}

 private:
  Reading<T> step(bool fresh, double target) override {
    if (!fresh) move();
    criterion_.evaluate(latest_, point_, fresh);
    const double error = point_.curvature.assess(point_.gradient);
    if (error <= std::max(least_error_, target)) {
      copy<T, T>(latest_, best_);
      least_error_ = error;
    }
    return {0, error};
  }

  Matrix<T> columns() const override { return copy_of<T>(best_); }

  void move() {
    const Curvature<T>& curvature = point_.curvature;
    copy<T, T>(earlier_, scaled_);
    curvature.solve(scaled_);
    const double agreement = inner<T>(point_.gradient, scaled_) / inner<T>(earlier_, scaled_);
    damping_ = std::clamp(damping_ * (agreement < -0.5 ? kShrink : kGrow), kLeastDamping, 1.0);
    curvature.newton_step(point_.gradient, true, scaled_);
    scale<T>(step_, agreement > 0 ? std::min(agreement * agreement, kMostMomentum) : 0);
    add<T>(scaled_, damping_, step_);
    scale<T>(step_, kMaxStep / std::max(curvature.length(step_), kMaxStep));

    if (variant_ == Iteration::kWedge) mover_.move(false, latest_, step_, next_);
    if (variant_ == Iteration::kFfdiag) mover_.add_step(latest_, step_, next_);
    if (variant_ == Iteration::kUwedge) mover_.divide(latest_, step_, next_);
    std::swap(latest_, next_);
    std::swap(earlier_, point_.gradient);
  }

  Criterion<T>& criterion_;
  Iteration variant_;
  Index size_;
  Matrix<T> latest_, best_, next_, earlier_, step_, scaled_;
  Evaluation<T> point_;
  Mover<T> mover_;
  double damping_ = 1, least_error_ = kInfinity;
};

}  // namespace jaxjd::wedge
