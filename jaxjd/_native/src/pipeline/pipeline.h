// What surrounds the stages of a search, as in pipeline/solve.py: checks, start, and the result.
#pragma once

#include "pipeline/entry_scan.h"
#include "pipeline/escape.h"
#include "pipeline/order.h"

namespace jaxjd {

// Returns the user's start within `basis`, as columns, and says whether it is a `valid` one.
template <class T>
Matrix<T> start_from(Team& team, const Method& method, Matrix<T> rows, Input<T> basis, double eps,
                     Mask<T>& valid) {
  constexpr double kOrthonormalTolerance = 1e-3;
  valid = is_finite<T>(rows);
  if (method.orthogonal) {
    Matrix<T> gram = product<T>(team, rows, adjoint_of<T>(rows));
    add_to_diagonal<T>(gram, number<T>(-1));
    valid = valid && largest_entry<T>(gram) <= kOrthonormalTolerance;
  }
  normalize_rows<T>(rows);
  if (basis.rows > 0) rows = product<T>(team, rows, basis);

  // Columns may differ in scale as much as the channels do.
  Matrix<T> columns = adjoint_of<T>(rows), balanced = copy_of<T>(columns);
  if (basis.rows == 0) {
    for (Index i = 0; i < balanced.rows(); ++i)
      scale<T>(balanced.band(i, 1), 1 / magnitude<T>(balanced.band(i, 1)));
    balanced = adjoint_of<T>(balanced);
    normalize_rows<T>(balanced);
  }
  // The norm of the inverse is one over the least singular value, if that is small.
  const Matrix<T> undone = inverse<T>(balanced);
  valid = valid && root(inner<T>(undone, undone)) * static_cast<double>(rows.rows()) * eps < 1;
  return method.orthogonal && any(valid) ? polar_factor<T>(team, columns) : std::move(columns);
}

// The owner runs the iteration of each stage that this `takes`, from the identity on the `kind`'s
// set at `columns`, and passes what that found to `go_on`. It repeats that for as long as `review`
// returns true. T is a dtype of double precision.
template <class T>
class Pipeline {
 public:
  using NewKind = std::unique_ptr<Kind<T>> (*)(Team&, const Method&, Problem<T>&);

  Pipeline(Team& team, const Method& method, NewKind new_kind, const PerProblem<T, Inputs>& inputs)
      : team_(team),
        method_(method),
        inputs_(inputs),
        scan_(scan_problem<T>(team, method, inputs)),
        escape_(team, method, scan_.problem) {
    if (!any(sound())) return;
    kind_ = new_kind(team, method, scan_.problem);
    if (method.n_components < method.size) basis_ = kind_->subspace();
    scan_.verdict.require(kind_->examine(basis_), kind_->refusal());
    if (any(sound())) find_start();
  }

  // Whether a problem has passed all checks so far.
  Mask<T> sound() const { return scan_.verdict.passed(); }
  Mask<T> at_work() const { return sound() && escape_.goes_on; }
  bool takes(Stage stage) const { return any(at_work()) && kind_->takes(stage); }
  const Kind<T>& kind() const { return *kind_; }
  ConstView<T> columns() const { return outcome_.columns; }

  Limits<T> limits(Stage stage) const {
    Limits<T> limits = scan_.limits;
    limits.max_steps = limits.max_steps - escape_.best.num_steps;
    if (stage == Stage::kRough)
      limits.max_steps = smaller(limits.max_steps, method_.rule.most_rough_steps);
    limits.steps_taken = outcome_.num_steps;
    limits.zero_of_loss = kind_->zero_of_loss();
    return limits;
  }

  void go_on(Stage stage, const Outcome<T>& found) {
    Matrix<T> columns = product<T>(team_, outcome_.columns, found.columns);
    // What breaks down in single precision may work in double.
    if (stage == Stage::kRough) {
      copy_where<T>(found.status == code(Status::kBreakdown) || !is_finite<T>(found.columns),
                    outcome_.columns, columns);
    }
    if (method_.orthogonal) columns = orthonormalized<T>(team_, columns);
    outcome_ = {std::move(columns), found.num_steps, found.status};
  }

  // Goes on from an `outcome` that no stage has found. `stack` may hold the set at its columns.
  void skip_to(Outcome<T> outcome, Matrix<T> stack = {}) {
    outcome_ = std::move(outcome);
    if (stack.rows() > 0) kind_->anticipate(std::move(stack));
  }

  // Ends a search. Returns whether any problem is to be searched again, from a nudged point.
  bool review() {
    if (!any(sound())) return false;
    if (kind_->has_no_solution()) outcome_.status = code(Status::kNoSolution);
    const Mask<T> intact =
        !(outcome_.status == code(Status::kBreakdown)) && is_finite<T>(outcome_.columns);
    if (escape_.is_first()) scan_.verdict.require(intact, Status::kBreakdown);
    outcome_ = {escape_.review(*kind_, std::move(outcome_), at_work() && intact, scan_.limits)};
    return any(at_work());
  }

  // Writes the results of the first `count` problems.
  void finish(const Outputs* outputs, Index count) {
    const Measured<T>& best = escape_.best;
    if (any(sound())) write_solutions(outputs, count);
    const Scalar<T> statuses = where(sound(), best.status, scan_.verdict.status);
    for (Index problem = 0; problem < count; ++problem) {
      const auto status = static_cast<std::int32_t>(of_problem(statuses, problem));
      *outputs[problem].status = status;
      *outputs[problem].num_steps = static_cast<std::int32_t>(of_problem(best.num_steps, problem));
      if (!has_result(static_cast<Status>(status))) write_nothing(outputs[problem]);
    }
  }

 private:
  void find_start() {
    const Index components = method_.n_components;
    Matrix<T> start, turn;
    if (inputs_[0].init.data != nullptr) {
      Matrix<T> rows(components, method_.size);
      read<T>(inputs_, &Inputs::init, 0, rows);
      Mask<T> valid = false;
      start = start_from<T>(team_, method_, std::move(rows), basis_, scan_.problem.eps, valid);
      scan_.verdict.require(valid, Status::kBadInit);
      if (method_.follows_init) init_ = copy_of<T>(start);
      kind_->adopt(start);
    }
    if (inputs_[0].turn.data != nullptr) {
      turn = Matrix<T>(components, components);
      read<T>(inputs_, &Inputs::turn, 0, turn);
    }
    outcome_.columns = kind_->start_with(std::move(start), turn);
  }

  Orders<T> find_orders(Input<T> diagonals) const {
    if (method_.follows_init) return continuing_orders<T>(team_, init_, escape_.best.columns);
    // Of two conjugate eigenvalues, this puts the upper one first.
    const double tie_break = method_.kind == KindCode::kSimilar ? 1e-4 : 0;
    Scalars<T> prominence(diagonals.cols);
    for (Index k = 0; k < scan_.problem.count(); ++k) {
      for (Index i = 0; i < diagonals.cols; ++i)
        prominence[i] += scan_.problem.weights[k] *
                         (real(diagonals.at(k, i)) + tie_break * imag(diagonals.at(k, i)));
    }
    return falling_orders<T>(prominence);
  }

  Matrix<T> mixing_of(Input<T> filters) const {
    if (method_.orthogonal) return adjoint_of<T>(filters);
    if (basis_.rows() == 0) return inverse<T>(filters);
    return product<T>(team_, basis_, inverse<T>(product<T>(team_, filters, basis_)));
  }

  void write_solutions(const Outputs* outputs, Index count) {
    const Index components = method_.n_components, size = method_.size;
    const ConstView<T> rows = escape_.best.rows;
    const View<T> diagonals = escape_.best.diagonals;
    const Scalar<T> relative_loss = escape_.best.loss;
    Scalar<T> loss = relative_loss;
    for (int degree = 0; degree < kind_->loss_degree(); ++degree) loss = loss * scan_.unit;

    const Orders<T> orders = find_orders(diagonals);
    scale<T>(diagonals, scan_.unit);
    Matrix<T> filters = rows_in_order<T>(rows, orders);
    if (basis_.rows() > 0) filters = product<T>(team_, filters, adjoint_of<T>(basis_));
    fix_phases<T>(filters, phase_references<T>(method_, inputs_, filters));
    const Matrix<T> mixing = mixing_of(filters);

    for (Index one = 0; one < count; ++one) {
      write(outputs[one].diagonalizer, components, size,
            [&](Index i, Index j) { return filters.at(i, j, one); });
      write(outputs[one].mixing, size, components,
            [&](Index i, Index j) { return mixing.at(i, j, one); });
      write(outputs[one].diagonals, method_.count, components,
            [&](Index k, Index i) { return diagonals.at(scan_.places[k], orders[one][i], one); });
      write(outputs[one].loss, 1, 1, [&](Index, Index) { return of_problem(loss, one); });
      write(outputs[one].relative_loss, 1, 1,
            [&](Index, Index) { return of_problem(relative_loss, one); });
    }
  }

  void write_nothing(const Outputs& outputs) const {
    const auto nothing = [](Index, Index) { return kNaN; };
    write(outputs.diagonalizer, method_.n_components, method_.size, nothing);
    write(outputs.mixing, method_.size, method_.n_components, nothing);
    write(outputs.diagonals, method_.count, method_.n_components, nothing);
    write(outputs.loss, 1, 1, nothing);
    write(outputs.relative_loss, 1, 1, nothing);
  }

  Team& team_;
  const Method& method_;
  PerProblem<T, Inputs> inputs_;
  Scan<T> scan_;
  Escape<T> escape_;
  std::unique_ptr<Kind<T>> kind_;
  // `init_` is the user's start within `basis_`, if the rows are to follow it.
  Matrix<T> basis_, init_;
  Outcome<T> outcome_;
};

}  // namespace jaxjd
