// Keeping the best result of the searches of a problem, and deciding whether to search again from a
// nudged point, as in pipeline/escape.py.
#pragma once

#include "pipeline/order.h"
#include "problems/kind.h"
#include "problems/saddles.h"

namespace jaxjd {

// An outcome, its `rows` of unit norm, and what `Kind::measure` returns for them.
template <class T>
struct Measured : Outcome<T> {
  Matrix<T> rows, diagonals;
  Scalar<T> loss = 0;

  void copy_where(Mask<T> holds, const Measured& other) {
    jaxjd::copy_where<T>(holds, other.columns, this->columns);
    jaxjd::copy_where<T>(holds, other.rows, rows);
    jaxjd::copy_where<T>(holds, other.diagonals, diagonals);
    this->num_steps = where(holds, other.num_steps, this->num_steps);
    this->status = where(holds, other.status, this->status);
    loss = where(holds, other.loss, loss);
  }
};

template <class T>
class Escape {
  using S = Scalar<T>;

 public:
  Measured<T> best;
  // The problems that are to be searched, at first and after each `review`.
  Mask<T> goes_on = true;

  Escape(Team& team, const Method& method, const Problem<T>& problem)
      : team_(team), method_(method), problem_(problem) {}

  bool is_first() const { return attempts_ == 0; }

  // Takes in the outcome of a search, if it is `usable`. Returns the next start, if any goes on.
  Matrix<T> review(Kind<T>& kind, Outcome<T> outcome, Mask<T> usable, const Limits<T>& limits) {
    const StoppingRule& rule = method_.rule;
    const auto size = static_cast<double>(method_.n_components);
    const S blur = size * larger(limits.tol, S(rule.double_resolution));
    Measured<T> found{std::move(outcome), {}, {problem_.stack.members(), method_.n_components}};
    found.rows = adjoint_of<T>(found.columns);
    normalize_rows<T>(found.rows);
    const Matrix<T> columns = adjoint_of<T>(found.rows);
    found.loss = kind.measure(columns, found.diagonals);

    const Mask<T> converged = usable && found.status == code(Status::kConverged);
    const Mask<T> stationary =
        converged && (!(rule.slack > 0) || found.num_steps <= rule.cheap_steps(size));
    std::optional<PairTest<T>> test;
    Mask<T> doubtful = false, saddle = false;
    if (any(stationary)) {
      test.emplace(team_, method_, kind.take_measured_set(columns), kind.weights_of_set());
      Mask<T> unproven = false;
      if (is_first() && size > 2) unproven = found.num_steps <= rule.few_steps || test->has_twins();
      if (any(stationary && (unproven || test->has_weak_pair())))
        test->judge(kind.diagonal_errors(columns), blur);
      doubtful = stationary && (test->suspect || (unproven && test->inexact));
      saddle = stationary && test->suspect && test->is_minimized();
    }

    const Mask<T> escaped = best.status == code(Status::kSaddle) && converged && !saddle;
    const Mask<T> better = escaped || (usable && is_lower(kind, found.loss, blur));
    found.num_steps += best.num_steps;
    found.status = where(saddle, code(Status::kSaddle), found.status);
    goes_on = (is_first() || better) && doubtful && attempts_ < rule.most_nudges &&
              found.num_steps < limits.max_steps;
    if (is_first()) best = std::move(found);
    else best.copy_where(better, found);
    ++attempts_;
    if (!test || !any(goes_on)) return {};

    Matrix<T> rows = adjoint_of<T>(columns);
    fix_phases<T>(rows, largest_entries<T>(rows));
    Matrix<T> start = adjoint_of<T>(rows);
    kind.adopt(start);
    start = product<T>(team_, start, test->nudge());
    return method_.orthogonal ? orthonormalized<T>(team_, start) : std::move(start);
  }

 private:
  Mask<T> is_lower(const Kind<T>& kind, S loss, S blur) const {
    constexpr double kLossEpsilons = 8;
    const double eps = problem_.eps, size = static_cast<double>(method_.n_components);
    const double rounding = kind.loss_degree() > 0 ? 0 : kLossEpsilons * size * eps;
    return loss < best.loss - blur * absolute(best.loss) - rounding;
  }

  Team& team_;
  const Method& method_;
  const Problem<T>& problem_;
  double attempts_ = 0;
};

}  // namespace jaxjd
