// A whole solve, as in pipeline/solve.py: checks, start, search, and the order of the rows.
#include "definite.h"
#include "entry_scan.h"
#include "order.h"
#include "semidefinite.h"
#include "square.h"

namespace jaxjd {
namespace {

template <class T>
std::unique_ptr<Kind<T>> make_kind(Team& team, const Method& method, Problem<T>& problem) {
  switch (method.kind) {
    case KindCode::kDefinite:
      return std::make_unique<Definite<T>>(team, method, problem);
    case KindCode::kSquare:
    case KindCode::kSymmetric:
      return std::make_unique<Square<T>>(team, method, problem);
    default:
      return std::make_unique<Semidefinite<T>>(team, method, problem);
  }
}

// Returns the user's start within `basis`, as columns, or an empty matrix if it is not valid.
template <class T>
Matrix<T> start_from(Team& team, const Method& method, Numbers numbers, Input<T> basis,
                     double eps) {
  constexpr double kOrthonormalTolerance = 1e-3;
  Matrix<T> rows = read_matrix<T>(numbers, method.n_components, method.size);
  if (!is_finite<T>(rows)) return {};
  if (method.orthogonal) {
    Matrix<T> gram = product<T>(team, rows, adjoint_of<T>(rows));
    add_to_diagonal<T>(gram, number<T>(-1));
    if (!(largest_entry<T>(gram) <= kOrthonormalTolerance)) return {};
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
  if (!(std::sqrt(inner<T>(undone, undone)) * static_cast<double>(rows.rows()) * eps < 1))
    return {};
  return method.orthogonal ? polar_factor<T>(team, columns) : std::move(columns);
}

// `init` is the user's start within `basis`, if the rows are to follow it.
template <class T>
void finish(Team& team, const Method& method, const Inputs& inputs, const Scan<T>& scan,
            Kind<T>& kind, Input<T> basis, Input<T> init, Input<T> found, const Outputs& outputs) {
  const Index components = method.n_components;
  Matrix<T> rows = adjoint_of<T>(found), diagonals(method.count, components);
  normalize_rows<T>(rows);
  double loss = kind.measure(adjoint_of<T>(rows), diagonals);
  write(outputs.relative_loss, 1, 1, [&](Index, Index) { return loss; });
  for (int degree = 0; degree < kind.loss_degree(); ++degree) loss *= scan.unit;

  std::vector<double> prominence(components);
  for (Index k = 0; k < scan.problem.count(); ++k) {
    for (Index i = 0; i < components; ++i)
      prominence[i] += scan.problem.weights[k] * real(diagonals.at(k, i));
  }
  const std::vector<Index> order =
      method.follows_init ? continuing_order<T>(team, init, found) : falling_order(prominence);
  Matrix<T> filters(components, components);
  filters.assign([&](Index i, Index j) { return rows.load(order[i], j); });
  if (basis.rows > 0) filters = product<T>(team, filters, adjoint_of<T>(basis));
  fix_phases<T>(filters, phase_references<T>(method, inputs, filters));

  Matrix<T> mixing;
  if (method.orthogonal) mixing = adjoint_of<T>(filters);
  else if (basis.rows == 0) mixing = inverse<T>(filters);
  else mixing = product<T>(team, basis, inverse<T>(product<T>(team, filters, basis)));

  write(outputs.diagonalizer, components, method.size,
        [&](Index i, Index j) { return filters.at(i, j); });
  write(outputs.mixing, method.size, components, [&](Index i, Index j) { return mixing.at(i, j); });
  write(outputs.diagonals, method.count, components,
        [&](Index k, Index i) { return diagonals.at(scan.places[k], order[i]) * scan.unit; });
  write(outputs.loss, 1, 1, [&](Index, Index) { return loss; });
}

// Writes the numbers of the result unless it returns a refusal.
template <class T>
Status attempt(Team& team, const Method& method, const Inputs& inputs, const Outputs& outputs) {
  Scan<T> scan = scan_problem<T>(team, method, inputs);
  if (scan.status != Status::kConverged) return scan.status;
  const std::unique_ptr<Kind<T>> kind = make_kind(team, method, scan.problem);
  const Matrix<T> basis = method.n_components < method.size ? kind->subspace() : Matrix<T>();
  if (!kind->examine(basis)) return Status::kNotDefinite;

  const bool given = inputs.init.data != nullptr;
  Matrix<T> start = given ? start_from<T>(team, method, inputs.init, basis, scan.problem.eps)
                          : kind->default_start();
  if (start.rows() == 0) return Status::kBadInit;
  const Matrix<T> init = method.follows_init ? copy_of<T>(start) : Matrix<T>();
  if (given) kind->adopt(start);
  if (inputs.turn.data != nullptr)
    start = product<T>(team, start,
                       adjoint_of<T>(read_matrix<T>(inputs.turn, start.cols(), start.cols())));

  const Outcome<T> outcome = kind->search(std::move(start), {inputs.tol, inputs.max_steps});
  *outputs.num_steps = static_cast<std::int32_t>(outcome.num_steps);
  if (outcome.status == Status::kBreakdown || !is_finite<T>(outcome.columns))
    return Status::kBreakdown;
  finish<T>(team, method, inputs, scan, *kind, basis, init, outcome.columns, outputs);
  return outcome.status;
}

template <class T>
void solve(Team& team, const Method& method, const Inputs& inputs, const Outputs& outputs) {
  *outputs.num_steps = 0;
  const Status status = attempt<T>(team, method, inputs, outputs);
  *outputs.status = static_cast<std::int32_t>(status);
  if (has_result(status)) return;
  const auto nothing = [](Index, Index) { return kNaN; };
  write(outputs.diagonalizer, method.n_components, method.size, nothing);
  write(outputs.mixing, method.size, method.n_components, nothing);
  write(outputs.diagonals, method.count, method.n_components, nothing);
  write(outputs.loss, 1, 1, nothing);
  write(outputs.relative_loss, 1, 1, nothing);
}

}  // namespace

void solve(Team& team, const Method& method, const Inputs& inputs, const Outputs& outputs) {
  if (inputs.matrices.complex) solve<Complex<double>>(team, method, inputs, outputs);
  else solve<double>(team, method, inputs, outputs);
}

}  // namespace jaxjd
