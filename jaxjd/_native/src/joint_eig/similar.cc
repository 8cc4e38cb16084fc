// Any square matrices, for their common eigenvectors, as in joint_eig/kind.py.
#include "joint_eig/similar.h"

#include "iterations/lbfgs.h"
#include "joint_eig/resolution.h"

namespace jaxjd {
namespace joint_eig {
namespace {

// Returns the rows at unit norm, after their coordinates are multiplied by `factor(j)`.
template <class Factor>
Matrix<Z> unit_rows(Matrix<Z> rows, Factor factor) {
  Matrix<double> factors(1, rows.cols());
  for (Index j = 0; j < rows.cols(); ++j) factors.set(0, j, factor(j));
  rescale<Z>(rows, [](Index) { return 1.0; }, factors);
  normalize_rows<Z>(rows);
  return rows;
}

class Similar final : public Kind<Z> {
 public:
  Similar(Team& team, const Method& method, Problem<Z>& problem)
      : Kind<Z>(team, method, problem),
        units_(problem),
        set_(team, problem, units_),
        combinations_(team, set_),
        shares_(2 * set_.count()) {
    for (Index k = 0; k < 2 * set_.count(); ++k) shares_[k] = 0.5 * set_.weights[k % set_.count()];
  }

  bool examine(Input<Z> /*basis*/) override { return !combinations_.defective; }
  Status refusal() const override { return Status::kDefective; }

  Matrix<Z> default_start() const override { return start_with({}, {}); }

  Matrix<Z> start_with(Matrix<Z> init, Input<Z> turn) const override {
    Matrix<Z> rows;
    if (init.rows() == 0) {
      rows = combinations_.exact ? copy_of<Z>(combinations_.rows) : combinations_.best_rows(turn);
    } else {
      rows = unit_rows(adjoint_of<Z>(init), [&](Index j) { return coordinate(j); });
      if (turn.rows > 0) rows = product<Z>(team_, turn, rows);
      normalize_rows<Z>(rows);
      if (combinations_.exact && !combinations_.is_near(rows))
        rows = copy_of<Z>(combinations_.rows);
    }
    return adjoint_of<Z>(unit_rows(std::move(rows), [&](Index j) { return 1 / coordinate(j); }));
  }

  bool takes(Stage /*stage*/) const override { return false; }

  std::optional<Outcome<Z>> own_search(Input<Z> columns, const Limits<Z>& limits) const override {
    // The norms of the rows do not move an exact solution, so that is sought in balanced
    // coordinates.
    const bool exact = combinations_.exact;
    const Matrix<double> units = exact ? ones(set_.size()) : copy_of<double>(units_.coordinates);
    Matrix<Z> rows =
        unit_rows(adjoint_of<Z>(columns), [&](Index j) { return exact ? coordinate(j) : 1; });
    const auto criterion_in = [&](const Frame& frame) {
      return Criterion(team_, set_, rows, frame.transform(team_, set_.stack),
                       set_.noise(frame.rows, frame.columns));
    };
    Frame frame(rows, units);
    Criterion criterion = criterion_in(frame);
    Outcome<Z> found = lbfgs::Search<Z, Criterion, Point, Mover>(criterion, method_).run(limits);
    rows = product<Z>(team_, found.columns, rows);
    normalize_rows<Z>(rows);
    constexpr double kCollapsed = 100;
    frame = Frame(rows, units);
    if (found.num_steps > 0 &&
        set_.noise(frame.rows, frame.columns) > squared(kCollapsed) * combinations_.usual_noise)
      found.status = code(Status::kNoMinimum);
    if (is_single(set_.eps) && found.status == code(Status::kConverged)) {
      if (!is_resolved(set_, frame, criterion_in(frame), limits.tol))
        found.status = code(Status::kStalled);
    }
    found.columns = adjoint_of<Z>(
        unit_rows(std::move(rows), [&](Index j) { return exact ? 1 / coordinate(j) : 1; }));
    return found;
  }

  double measure(Input<Z> columns, View<Z> diagonals) override {
    const Frame frame(adjoint_of<Z>(columns), units_.coordinates);
    Matrix<Z> stack = frame.transform(team_, problem_.stack);
    const Index count = set_.count();
    measured_ = Matrix<Z>(2 * set_.stack.rows(), set_.size(), Unset{});
    noise_ = set_.noise(frame.rows, frame.columns);
    double loss = 0;
    for (Index k = 0; k < stack.members(); ++k) {
      const View<Z> member = stack.member(k);
      const Matrix<Z> values = take_diagonal(member);
      if (k < count)
        loss += set_.weights[k] * units_.sizes[k] * units_.sizes[k] * inner<Z>(member, member);
      for (Index i = 0; i < member.rows; ++i) {
        diagonals.set(k, i, values.at(0, i) * units_.sizes[k] + units_.levels[k]);
        member.set(i, i, values.at(0, i));
      }
      if (k >= count) continue;
      remove_trace(member);
      scale<Z>(member, set_.sizes[k]);
      split_hermitian<Z>(member, measured_.member(k), measured_.member(count + k));
    }
    return loss;
  }

  Matrix<Z> take_measured_set(Input<Z> /*columns*/) override { return std::move(measured_); }
  const std::vector<double>& weights_of_set() const override { return shares_; }

  Matrix<double> diagonal_errors(Input<Z> /*columns*/) const override {
    Matrix<double> errors = ones(set_.size());
    scale<double>(errors, std::sqrt(noise_));
    return errors;
  }

  int loss_degree() const override { return 2; }

 protected:
  Index entries() const override { return set_.stack.rows() * set_.size(); }

 private:
  double coordinate(Index j) const { return units_.coordinates.at(0, j); }

  Units units_;
  BalancedSet set_;
  Combinations combinations_;
  // For orthonormal rows the loss is that of least squares. So the test for a saddle gets the
  // Hermitian parts of the set that was measured last, their weights, and their noise.
  Matrix<Z> measured_;
  std::vector<double> shares_;
  double noise_ = 0;
};

}  // namespace
}  // namespace joint_eig

std::unique_ptr<Kind<Complex<double>>> new_similar(Team& team, const Method& method,
                                                   Problem<Complex<double>>& problem) {
  return std::make_unique<joint_eig::Similar>(team, method, problem);
}

}  // namespace jaxjd
