// The contract of a kind of input.
#pragma once

#include <optional>

#include "linalg/eigenspace.h"
#include "problems/outcome.h"
#include "problems/sets.h"

namespace jaxjd {

// One checked problem, at a size near 1. The matrices of positive weight come first, and only they
// have weights, whose sum is 1. The others are kept for their diagonals. Wide problems each weigh
// other matrices, so there all K come first, with a stand-in wherever a weight is zero.
template <class T>
struct Problem {
  Matrix<T> stack;
  Scalars<T> weights;
  Scalar<T> regularization = 0;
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

// Returns what rounding the matrices to `eps` does to the diagonals of `X* C_k X`, as `input_error`
// in problems/frame.py. Each matrix has as many rows of the result as it has `sides`.
template <class T>
Matrix<Real<T>> input_errors(Team& team, const Problem<T>& problem, Input<T> columns, double eps,
                             Index sides = 1) {
  constexpr double kLeastRounding = 1e-13;
  Matrix<Real<T>> variances(sides * problem.count(), columns.rows),
      shares(columns.rows, columns.cols);
  const double rounding = std::max(eps, kLeastRounding);
  for (Index k = 0; k < variances.rows(); ++k) {
    for (Index i = 0; i < columns.rows; ++i)
      variances.set(k, i, rounding * modulus(problem.stack.member(k / sides).at(i, i)));
  }
  shares.assign([&](Index i, Index j) { return squared(columns.load(i, j)); });
  return product<Real<T>>(team, variances, shares);
}

inline Symmetry symmetry_of(const Method& method) {
  return method.is_hermitian() ? Symmetry::kHermitian : Symmetry::kNone;
}

// From this size on, it pays to look for what can save a product of the whole set.
constexpr Index kLeastLarge = 48;

// A search goes as far as it can in single precision, and on in double (driver/stages.py).
enum class Stage : std::uint8_t { kRough, kPrecise };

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
    return leading_basis<T>(team_, weighted_sum<T>(team_, problem_.weights, problem_.used()),
                            method_.n_components);
  }

  // Restricts the problem to `basis`, and returns whether the criterion is defined on it.
  virtual Mask<T> examine(Input<T> basis) = 0;
  virtual Status refusal() const { return Status::kNotDefinite; }

  virtual Matrix<T> default_start() const = 0;

  // Returns the start from the user's `init`, after the `turn` of one of several starts. Either may
  // be empty.
  virtual Matrix<T> start_with(Matrix<T> init, Input<T> turn) const {
    Matrix<T> start = init.rows() > 0 ? std::move(init) : default_start();
    return turn.rows > 0 ? product<T>(team_, start, adjoint_of<T>(turn)) : std::move(start);
  }

  // Gives a user's start the scale of the set.
  virtual void adopt(View<T> /*start*/) const {}

  // Whether the search has this stage. A small set gains less from the rough one than it costs.
  virtual bool takes(Stage stage) const {
    constexpr double kLeastRoughWork = 2e3;
    return stage == Stage::kPrecise ||
           static_cast<double>(entries() * problem_.size()) >= kLeastRoughWork;
  }

  // The value of the objective at a loss of zero, for a stopping rule with a slack.
  virtual double zero_of_loss() const { return 0; }

  // The set of `X* C_k X`, for each stage that is taken.
  virtual std::unique_ptr<Set<Single<T>>> rough_set(Input<T> /*columns*/) const { return {}; }
  virtual std::unique_ptr<Set<T>> precise_set(Input<T> /*columns*/) const { return {}; }

  // The whole search of a kind that takes no stage, since its criterion is not one of congruence.
  virtual std::optional<Outcome<T>> own_search(Input<T> /*columns*/,
                                               const Limits<T>& /*limits*/) const {
    return {};
  }

  // The Hermitian matrices that the search is on, if they are kept whole.
  virtual ConstView<T> whole_set() const { return {}; }
  // Takes that set at the columns that are measured next.
  virtual void anticipate(Matrix<T> /*stack*/) {}

  virtual bool has_no_solution() const { return false; }

  // Writes the (K, M) diagonals and returns the loss, for filters of unit norm.
  virtual Scalar<T> measure(Input<T> columns, View<T> diagonals) = 0;

  // Returns the Hermitian `D_k` that the criterion sees at the columns that were measured last.
  virtual Matrix<T> take_measured_set(Input<T> columns) = 0;
  virtual const Scalars<T>& weights_of_set() const { return problem_.weights; }
  // The rounding errors of their diagonals.
  virtual Matrix<Real<T>> diagonal_errors(Input<T> columns) const {
    return input_errors<T>(team_, problem_, columns, kEpsilon<T>);
  }

  // The power of the unit of the input that the loss carries.
  virtual int loss_degree() const { return 0; }

 protected:
  // The number of entries of those sets.
  virtual Index entries() const = 0;

  void restrict_to(Input<T> basis) {
    if (basis.rows > 0)
      problem_.stack = congruence<T>(team_, problem_.stack, basis, symmetry_of(method_));
  }

  Team& team_;
  const Method& method_;
  Problem<T>& problem_;
};

}  // namespace jaxjd
