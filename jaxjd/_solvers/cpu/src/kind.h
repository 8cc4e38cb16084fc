// The contract of a kind of input, and the two stages of its search (iterations/stages.py).
#pragma once

#include "eigenspace.h"
#include "iterations.h"

namespace jaxjd {

// One checked problem, at a size near 1. The matrices of positive weight come first, and only they
// have weights. The others are kept for their diagonals.
template <class T>
struct Problem {
  Matrix<T> stack;
  std::vector<double> weights;
  double regularization = 0;
  // The machine epsilon of the input, and its N, which stays when the problem is restricted.
  double eps = 0;
  Index channels = 0;

  Index size() const { return stack.cols(); }
  Index count() const { return static_cast<Index>(weights.size()); }
  View<T> used() { return stack.band(0, count() * size()); }
  ConstView<T> used() const { return stack.band(0, count() * size()); }

  // The eigenvalue below which a matrix with unit diagonal counts as singular.
  double singular_level() const { return std::max(static_cast<double>(channels + 4) * eps, 1e-12); }
};

inline Symmetry symmetry_of(const Method& method) {
  return method.kind == KindCode::kSquare ? Symmetry::kNone : Symmetry::kHermitian;
}

// An empty `basis` stands for the whole space. T is a dtype of double precision.
template <class T>
class Kind {
 public:
  Kind(Team& team, const Method& method, Problem<T>& problem)
      : team_(team), method_(method), problem_(problem) {}
  Kind(const Kind&) = delete;
  Kind& operator=(const Kind&) = delete;
  Kind(Kind&&) = delete;
  Kind& operator=(Kind&&) = delete;
  virtual ~Kind() = default;

  // Returns the orthonormal (N, M) basis of the leading subspace of the set.
  virtual Matrix<T> subspace() const {
    return leading_basis<T>(weighted_sum<T>(problem_.weights, problem_.used()),
                            method_.n_components);
  }

  // Restricts the problem to `basis`, and returns whether the criterion is defined on it.
  virtual bool examine(Input<T> basis) = 0;

  virtual Matrix<T> default_start() const = 0;

  // Gives a user's start the scale of the set.
  virtual void adopt(View<T> /*start*/) const {}

  virtual Outcome<T> search(Matrix<T> start, Limits limits) {
    return in_two_stages(std::move(start), limits);
  }

  // Writes the (K, M) diagonals and returns the loss, for filters of unit norm.
  virtual double measure(Input<T> columns, View<T> diagonals) = 0;

  // The power of the unit of the input that the loss carries.
  virtual int loss_degree() const { return 0; }

 protected:
  // The set of `X* C_k X`, in single and in double precision.
  virtual std::unique_ptr<Set<Single<T>>> rough_set(Input<T> columns) const = 0;
  virtual std::unique_ptr<Set<T>> precise_set(Input<T> columns) const = 0;

  // The number of entries of that set.
  virtual Index entries() const = 0;

  void restrict_to(Input<T> basis) {
    if (basis.rows > 0)
      problem_.stack = congruence<T>(team_, problem_.stack, basis, symmetry_of(method_));
  }

  Outcome<T> rough_stage(Matrix<T> start, const Limits& limits) const {
    const auto early = iterate(team_, method_, *rough_set(start), limits);
    const bool usable = early.status != Status::kBreakdown && is_finite<Single<T>>(early.columns);
    if (usable) start = product<T>(team_, start, copy_as<T, Single<T>>(early.columns));
    if (method_.orthogonal) start = orthonormalized<T>(team_, start);
    return {std::move(start), early.num_steps, early.status};
  }

  Outcome<T> in_two_stages(Matrix<T> start, Limits limits) const {
    constexpr double kRoughTol = 2e-7, kLeastRoughWork = 2e3;
    Limits loose = limits;
    loose.tol = std::max(limits.tol, kRoughTol);
    const bool small = static_cast<double>(entries() * start.cols()) < kLeastRoughWork;
    const Outcome<T> early =
        small ? Outcome<T>{std::move(start), 0, {}} : rough_stage(std::move(start), loose);
    limits.steps_taken = early.num_steps;
    Outcome<T> outcome = iterate(team_, method_, *precise_set(early.columns), limits);
    outcome.columns = product<T>(team_, early.columns, outcome.columns);
    if (method_.orthogonal) outcome.columns = orthonormalized<T>(team_, outcome.columns);
    return outcome;
  }

  Team& team_;
  const Method& method_;
  Problem<T>& problem_;
};

}  // namespace jaxjd
