// The gradient through a solution by congruence: the transpose of pipeline/tangents.py.
//
// A gradient here is the conjugate of JAX's cotangent, so that it pairs with a change by `inner`.
#include "linalg/minres.h"
#include "pipeline/entry_scan.h"
#include "pipeline/order.h"
#include "problems/pairs.h"
#include "problems/truncation.h"

namespace jaxjd {
namespace {

template <class T>
Matrix<T> read_gradient(Numbers cotangent, Index rows, Index cols) {
  Matrix<T> gradient = read_matrix<T>(cotangent, rows, cols);
  gradient.assign([&](Index i, Index j) { return conj(gradient.load(i, j)); });
  return gradient;
}

template <class T>
class PullBack {
 public:
  PullBack(Team& team, const Method& method, const Inputs& inputs, const Fields& solution,
           const Fields& cotangents)
      : team_(team),
        method_(method),
        inputs_(inputs),
        cotangents_(cotangents),
        size_(method.size),
        sides_(kIsComplex<T> && method.kind == KindCode::kSquare ? 2 : 1),
        scan_(scan_problem<T>(team, method, {inputs})),
        stack_(scan_.problem.stack),
        rows_(read_matrix<T>(solution.diagonalizer, size_, size_)),
        mixing_(read_matrix<T>(solution.mixing, size_, size_)),
        columns_(adjoint_of<T>(rows_)),
        of_diagonals_(method.count, size_),
        part_(size_, size_),
        spare_(size_, size_),
        of_shares_(method.count) {
    // Rounded rotations would turn a large common level into couplings.
    if (method.orthogonal) columns_ = orthonormalized<T>(team, columns_);
    for (Index k = 0; k < method.count && cotangents.diagonals.data != nullptr; ++k) {
      const View<T> row = of_diagonals_.band(scan_.places[k], 1);
      read<T>(cotangents.diagonals, k * size_, row);
      row.assign([&](Index, Index j) { return conj(row.load(0, j)) * scan_.unit; });
    }
    if (cotangents.loss.data != nullptr)
      of_loss_ = read_matrix<double>(cotangents.loss, 1, 1).at(0, 0);
    if (!is_logdet()) of_loss_ = of_loss_ * scan_.unit * scan_.unit;
  }

  void run(const InputCotangents& results) {
    constexpr double kLoosestTol = 1e-4, kFlatPerTol = 10;
    constexpr Index kMaxSteps = 2000;
    const Matrix<double> errors =
        input_errors<T>(team_, scan_.problem, columns_, scan_.problem.eps, sides_);
    Matrix<T> of_step = method_.is_factored() ? truncate() : transform();
    Matrix<T> parts(errors.rows() * size_, size_);
    std::vector<double> weights;
    for (Index k = 0; k < errors.rows(); ++k) {
      copy<T, T>(side_of(k / sides_, k % sides_), parts.member(k));
      weights.push_back(share(k / sides_) / static_cast<double>(sides_));
    }
    PairHessian<T> hessian(
        team_, method_, std::move(parts), std::move(weights), errors,
        truncation_ ? truncation_->factors().band(0, scan_.problem.count() * method_.rank)
                    : ConstView<T>{});
    const double tol = std::clamp(inputs_.tol, 8 * scan_.problem.eps, kLoosestTol);
    Matrix<T> multipliers = Minres<T, PairHessian<T>>(hessian, kFlatPerTol * tol, kMaxSteps)
                                .solve(step_gradient(std::move(of_step)), tol);
    scale<T>(multipliers, -1);

    Matrix<T> gradient(size_, size_);
    for (Index k = 0; k < method_.count; ++k) {
      of_shares_[k] = loss_gradient(k, gradient);
      for (Index i = 0; i < size_ && !truncation_; ++i)
        gradient.set(i, i, gradient.at(i, i) + of_diagonals_.at(k, i));
      for (Index side = 0; side < sides_; ++side)
        add_drift_gradient(hessian.criterion(), multipliers, k, side, gradient);
      copy<T, T>(gradient, stack_.member(k));
    }
    if (truncation_) pull_back_ridge(results.regularization);
    if (results.matrices.data != nullptr) write_matrices(results.matrices);
    if (results.weights.data != nullptr) write_weights(results.weights);
  }

 private:
  // One matrix alone has that loss, although least squares finds its solution.
  bool is_logdet() const { return method_.kind == KindCode::kDefinite || method_.is_factored(); }

  // Both of these replace the matrices by the `D_k`, and return the gradient of the diagonals in
  // the step `S` of `X <- X (I + S)`.
  Matrix<T> transform() {
    each_congruence<T>(team_, stack_, columns_, symmetry_of(method_), [&](Index k, View<T> member) {
      // Only a matrix of no weight can overflow.
      stack_.member(k).assign(
          [&, finite = k < scan_.problem.count() || is_finite<T>(member)](Index i, Index j) {
            return finite ? member.load(i, j) : Pack<T>{};
          });
    });
    Matrix<T> total(size_, size_);
    for (Index k = 0; k < method_.count && cotangents_.diagonals.data != nullptr; ++k) {
      for (Index side = 0; side < sides_; ++side) add_pull(k, side, side_of(k, side), total);
    }
    return total;
  }

  // The diagonals are those of the whole matrices.
  Matrix<T> truncate() {
    Matrix<T> total(size_, size_);
    for (Index k = 0; k < method_.count && cotangents_.diagonals.data != nullptr; ++k) {
      multiply<T>(team_, stack_.member(k), Left::kPlain, columns_, part_);
      if (is_finite<T>(part_)) add_pull(k, 0, part_, total);
    }
    truncation_ = std::make_unique<Truncation<T>>(team_, scan_.problem, method_.rank, columns_);
    expand_factors<T>(team_, truncation_->factors(), truncation_->ridge().value, stack_);
    return product<T>(team_, columns_, total, Left::kAdjoint);
  }

  void add_pull(Index k, Index side, Input<T> part, View<T> total) const {
    total.assign([&](Index i, Index j) {
      const DoubleVector slopes = real(of_diagonals_.load(k, j) * conj(factor_of(side)));
      return total.load(i, j) + part.load(i, j) * (2 * slopes);
    });
  }

  double share(Index k) const { return k < scan_.problem.count() ? scan_.problem.weights[k] : 0; }

  // A complex `D` is `H + iS` with Hermitian `H` and `S`, which are its sides.
  static T factor_of(Index side) { return side == 0 ? number<T>(1) : number<T>(0, 1); }

  View<T> side_of(Index k, Index side) {
    const View<T> whole = stack_.member(k);
    if (method_.kind != KindCode::kSquare) return whole;
    part_.assign([&](Index i, Index j) { return whole.load(i, j) * conj(factor_of(side)); });
    make_hermitian<T>(part_, spare_);
    return part_;
  }

  // Writes the gradient in `D_k` that comes from the loss, and returns that in its weight.
  double loss_gradient(Index k, View<T> gradient) {
    const View<T> member = stack_.member(k);
    gradient.assign([](Index, Index) { return Pack<T>{}; });
    if (of_loss_ == 0) return 0;
    copy<T, T>(member, spare_);
    if (!is_logdet()) {
      for (Index i = 0; i < size_; ++i) spare_.set(i, i, T{});
      add<T>(spare_, 2 * of_loss_ * share(k), gradient);
      return of_loss_ * inner<T>(spare_, spare_);
    }
    const double loss = nondiagonality<T>(spare_), factor = 0.5 * of_loss_ * share(k);
    if (std::isnan(loss)) return 0;
    add<T>(inverse<T>(member), -factor, gradient);
    for (Index i = 0; i < size_; ++i)
      gradient.set(i, i, gradient.at(i, i) + number<T>(factor / real(member.at(i, i))));
    return of_loss_ * loss;
  }

  // Adds to `total` the gradient of the other fields in that step, and returns it.
  Matrix<T> step_gradient(Matrix<T> total) {
    Matrix<T> gradient(size_, size_);
    // A loss that is minimized does not change along a step.
    const bool minimized = method_.orthogonal || method_.loss == Loss::kLogDet;
    for (Index k = 0; k < method_.count && !minimized && of_loss_ != 0; ++k) {
      loss_gradient(k, gradient);
      multiply<T>(team_, stack_.member(k), Left::kAdjoint, gradient, total, Into::kAdd);
      multiply<T>(team_, stack_.member(k), Left::kPlain, adjoint_of<T>(gradient), total,
                  Into::kAdd);
    }
    // From here on it is the gradient in `E = S*`, of `B <- (I + E) B`.
    adjoint<T>(total, gradient);
    if (cotangents_.diagonalizer.data != nullptr) {
      const Matrix<T> of_rows = read_gradient<T>(cotangents_.diagonalizer, size_, size_);
      multiply<T>(team_, of_rows, Left::kPlain, columns_, gradient, Into::kAdd);
    }
    if (cotangents_.mixing.data != nullptr) {
      const Matrix<T> of_mixing = read_gradient<T>(cotangents_.mixing, size_, size_);
      multiply<T>(team_, mixing_, Left::kAdjoint, of_mixing, gradient, Into::kSubtract);
    }
    multiply<T>(team_, keeping_the_form(gradient), Left::kPlain, columns_, gradient,
                Into::kSubtract);
    for (Index i = 0; i < size_; ++i) gradient.set(i, i, T{});
    return adjoint_of<T>(gradient);
  }

  // The diagonal of `E` keeps each row at unit norm and in phase. Returns the gradient in `B`
  // that takes the place of the gradient in that diagonal.
  Matrix<T> keeping_the_form(Input<T> gradient) const {
    Matrix<T> result(size_, size_);
    for (Index i = 0; i < size_; ++i)
      add_row<T>(rows_, i, number<T>(real(gradient.at(i, i))), result, i);
    if constexpr (kIsComplex<T>) {
      const Matrix<T> references = phase_references<T>(method_, {inputs_}, rows_);
      for (Index i = 0; i < size_; ++i) {
        const double overlap = inner<T>(references.band(i, 1), rows_.band(i, 1));
        if (overlap > 0)
          add_row<T>(references, i, number<T>(0, imag(gradient.at(i, i)) / overlap), result, i);
      }
    }
    return result;
  }

  // Adds the gradient of the criterion's drift, along `multipliers`, in one side of `D_k`.
  void add_drift_gradient(const Criterion<T>& criterion, Input<T> multipliers, Index k, Index side,
                          View<T> gradient) {
    const View<T> part = side_of(k, side);
    const double fraction = 1 / static_cast<double>(sides_);
    const T factor = factor_of(side) * (fraction * share(k));
    for (Index i = 0; i < size_ && is_logdet(); ++i) {
      if (k >= scan_.problem.count() && !(real(part.at(i, i)) > 0)) return;
    }
    for (Index j = 0; j < size_; j += kLanes<T>) {
      const DoubleVector pulls = column_products<T>(multipliers, part, j);
      DoubleVector slopes{};
      for (Index i = j; i < std::min(j + kLanes<T>, size_); ++i) {
        const double diagonal = real(part.at(i, i));
        slopes[i - j] = criterion.slope_for_unit_weight(diagonal, i);
        const double bent = criterion.bend_for_unit_weight(diagonal, i) * pulls[i - j];
        if (share(k) > 0) gradient.set(i, i, gradient.at(i, i) + factor * bent);
      }
      of_shares_[k] += fraction * sum_lanes(pulls * slopes);
      for (Index i = 0; i < size_; ++i) part_.store(i, j, multipliers.load(i, j) * slopes);
    }
    if (share(k) == 0) return;
    make_hermitian<T>(part_, spare_);
    gradient.assign(
        [&](Index i, Index j) { return gradient.load(i, j) + part_.load(i, j) * factor; });
  }

  void pull_back_ridge(Numbers of_regularization) {
    for (Index row = 0; row < stack_.rows; ++row) of_ridge_ += real(stack_.at(row, row % size_));
    for (Index k = 0; k < method_.count; ++k)
      of_shares_[k] += of_ridge_ * truncation_->ridge_slope(k);
    if (of_regularization.data == nullptr) return;
    write(of_regularization, 1, 1,
          [&](Index, Index) { return of_ridge_ * truncation_->ridge().per_regularization; });
  }

  void write_matrices(Numbers numbers) const {
    std::vector<Index> origins(method_.count);
    for (Index k = 0; k < method_.count; ++k) origins[scan_.places[k]] = k;
    const double reciprocal = 1 / scan_.unit;
    const auto write_member = [&](Index k, View<T> member) {
      write(
          numbers, size_, size_,
          [&](Index i, Index j) { return conj(member.at(i, j)) * reciprocal; },
          origins[k] * size_ * size_);
    };
    if (!truncation_)
      return each_congruence<T>(team_, stack_, rows_, symmetry_of(method_), write_member);
    team_.run(method_.count, work_of<T>(stack_.rows, size_, size_), [&](Index k) {
      truncation_->pull_back(k, columns_, of_ridge_ * share(k), stack_.member(k));
      if (cotangents_.diagonals.data != nullptr) {
        Matrix<T> scaled = copy_of<T>(rows_);
        for (Index i = 0; i < size_; ++i) scale<T>(scaled.band(i, 1), real(of_diagonals_.at(k, i)));
        multiply<T>(rows_, Left::kAdjoint, scaled, stack_.member(k), Into::kAdd);
      }
      write_member(k, stack_.member(k));
    });
  }

  void write_weights(Numbers numbers) const {
    double mean = 0;
    for (Index k = 0; k < scan_.problem.count(); ++k) mean += share(k) * of_shares_[k];
    write(numbers, 1, method_.count, [&](Index, Index k) {
      return (of_shares_[scan_.places[k]] - mean) * scan_.reciprocal_weight;
    });
  }

  Team& team_;
  const Method& method_;
  const Inputs& inputs_;
  const Fields& cotangents_;
  Index size_, sides_;
  Scan<T> scan_;
  // This holds the matrices, then each `D_k`, and last the gradient in that.
  View<T> stack_;
  Matrix<T> rows_, mixing_, columns_, of_diagonals_, part_, spare_;
  std::vector<double> of_shares_;
  double of_loss_ = 0, of_ridge_ = 0;
  std::unique_ptr<Truncation<T>> truncation_;
};

}  // namespace

void pull_back(Team& team, const Method& method, const Inputs& inputs, const Fields& solution,
               Status status, const Fields& cotangents, const InputCotangents& results) {
  const auto zero = [](Index, Index) { return 0.0; };
  if (results.regularization.data != nullptr) write(results.regularization, 1, 1, zero);
  if (!has_result(status)) {
    if (results.matrices.data != nullptr)
      write(results.matrices, method.count, method.size * method.size, zero);
    if (results.weights.data != nullptr) write(results.weights, 1, method.count, zero);
  } else if (inputs.matrices.complex) {
    PullBack<Complex<double>>(team, method, inputs, solution, cotangents).run(results);
  } else {
    PullBack<double>(team, method, inputs, solution, cotangents).run(results);
  }
}

}  // namespace jaxjd
