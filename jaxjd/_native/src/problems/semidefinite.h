// Positive semidefinite matrices, cut and given a ridge, as in problems/semidefinite.py.
#pragma once

#include <atomic>

#include "problems/kind.h"
#include "problems/starts.h"

namespace jaxjd {

// The λ of equation 6, and its derivatives in the regularization, and in the weighted trace and
// dropped eigenvalues of a matrix.
struct Ridge {
  double value = 0, per_regularization = 0, per_trace = 0, per_dropped = 0;

  Ridge() = default;

  template <class T>
  Ridge(const Problem<T>& problem, const std::vector<double>& traces,
        const std::vector<double>& dropped)
      : per_dropped(1 / static_cast<double>(problem.size())) {
    const auto mean = [&](const std::vector<double>& sums) {
      return std::inner_product(problem.weights.begin(), problem.weights.end(), sums.begin(), 0.0);
    };
    // A set of zeros has no scale of its own.
    const double total = mean(traces);
    per_regularization = (total > 0 ? total : 1) * per_dropped;
    per_trace = total > 0 ? problem.regularization * per_dropped : 0;
    value = problem.regularization * per_regularization + mean(dropped) * per_dropped;
  }
};

template <class T>
class Semidefinite final : public Kind<T> {
 public:
  using Kind<T>::Kind;

  bool examine(Input<T> basis) override {
    const Index count = problem_.count(), rank = method_.rank;
    std::vector<double> largest(count), least(count);
    for (Index k = 0; k < count; ++k) {
      const View<T> member = problem_.stack.member(k);
      for (Index i = 0; i < member.rows; ++i)
        largest[k] = std::max(largest[k], real(member.at(i, i)));
    }
    this->restrict_to(basis);
    const Index size = problem_.size();
    factors_ = Matrix<T>(count * rank, size);
    kept_.resize(count);
    std::atomic<bool> semidefinite{true};
    team_.run(count, kEigenWork * work_of<T>(count * size, size, size), [&](Index k) {
      if (!(is_rough() ? cut_roughly(k, largest[k]) : cut(k, largest[k], least[k])))
        semidefinite = false;
    });
    find_ridge();
    for (Index k = 0; k < count && problem_.regularization == 0; ++k) {
      if (!(ridge_ + (rank == size ? least[k] : 0) > problem_.singular_level() * largest[k]))
        return false;
    }
    return semidefinite;
  }

  Matrix<T> default_start() const override {
    return starts::factored_start<T>(team_, factors_, problem_.weights, is_rough());
  }

  bool takes(Stage stage) const override {
    return is_rough() ? stage == Stage::kRough : Kind<T>::takes(stage);
  }

  double zero_of_loss() const override { return 0.5 * mean_logdet(); }

  double measure(Input<T> columns, View<T> diagonals) override {
    const Index size = problem_.size(), rank = method_.rank;
    in_parts(team_, diagonals.rows, work_of<T>(problem_.stack.rows(), size, size),
             [&](Index first, Index last) {
               Matrix<T> image(size, size);
               for (Index k = first; k < last; ++k) {
                 multiply<T>(problem_.stack.member(k), Left::kPlain, columns, image);
                 for (Index j = 0; j < size; j += kLanes<T>)
                   diagonals.store(k, j, Pack<T>{column_products<T>(columns, image, j)});
               }
             });
    const Matrix<T> images = product<T>(team_, factors_, columns);
    double value = 0;
    for (Index k = 0; k < problem_.count(); ++k) {
      const ConstView<T> image = images.band(k * rank, rank);
      for (Index j = 0; j < size; j += kLanes<T>) {
        const DoubleVector powers =
            first_lanes(size - j, column_products<T>(image, image, j) + ridge_, 1);
        value += problem_.weights[k] * sum_lanes(logarithm(powers));
      }
    }
    return 0.5 * (value - mean_logdet());
  }

  Matrix<T> take_measured_set(Input<T> columns) override {
    return FactoredSet<T>(copy_of<T>(factors_), ridge_, problem_.weights).stack_at(team_, columns);
  }

  std::unique_ptr<Set<Single<T>>> rough_set(Input<T> columns) const override {
    using S = Single<T>;
    auto factors = product<S>(team_, copy_as<S, T>(factors_), copy_as<S, T>(columns));
    return std::make_unique<FactoredSet<S>>(std::move(factors), ridge_, problem_.weights);
  }

  std::unique_ptr<Set<T>> precise_set(Input<T> columns) const override {
    return std::make_unique<FactoredSet<T>>(product<T>(team_, factors_, columns), ridge_,
                                            problem_.weights);
  }

 protected:
  Index entries() const override { return factors_.rows() * factors_.cols(); }

 private:
  using Kind<T>::team_, Kind<T>::method_, Kind<T>::problem_;

  bool is_rough() const { return method_.kind == KindCode::kRoughSemidefinite; }

  // How far below zero rounding may push an eigenvalue, relative to the largest.
  double negative_level(double eps) const {
    return std::max(4 * static_cast<double>(problem_.channels) * eps, 1e-6);
  }

  // Keeps the leading eigenvalues of matrix k, and their eigenvectors scaled by their roots.
  template <class Found>
  void keep(Index k, Input<Found> columns, std::vector<double> values) {
    const View<T> factor = factors_.band(k * method_.rank, method_.rank);
    copy<T, Found>(adjoint_of<Found>(columns), factor);
    values.resize(method_.rank);
    for (Index s = 0; s < method_.rank; ++s) {
      values[s] = std::max(values[s], 0.0);
      scale<T>(factor.band(s, 1), std::sqrt(values[s]));
    }
    kept_[k] = std::move(values);
  }

  // Both cuts return whether the matrix is semidefinite. `largest` starts as its largest variance.
  bool cut(Index k, double& largest, double& least) {
    std::vector<double> values;
    Team alone;
    const Matrix<T> columns =
        eigenvectors<T>(alone, problem_.stack.member(k), method_.rank, values);
    keep<T>(k, columns, values);
    largest = std::max(largest, values.front());
    least = values.back();
    return least >= -negative_level(problem_.eps) * largest;
  }

  bool cut_roughly(Index k, double largest) {
    using S = Single<T>;
    Matrix<S> matrix = copy_as<S, T>(problem_.stack.member(k));
    std::vector<double> values;
    Team alone;
    const Matrix<S> columns = eigenvectors<S>(alone, matrix, method_.rank, values);
    keep<S>(k, columns, values);
    largest = std::max(largest, values.front());
    add_to_diagonal<S>(matrix, number<S>(negative_level(kEpsilon<S>) * largest));
    return largest_entry<S>(matrix) == 0 || cholesky<S>(matrix);
  }

  void find_ridge() {
    std::vector<double> traces(problem_.count()), dropped(problem_.count());
    for (Index k = 0; k < problem_.count(); ++k) {
      for (Index i = 0; i < problem_.size(); ++i)
        traces[k] += real(problem_.stack.member(k).at(i, i));
      if (method_.rank < problem_.size())
        dropped[k] = traces[k] - std::accumulate(kept_[k].begin(), kept_[k].end(), 0.0);
    }
    ridge_ = Ridge(problem_, traces, dropped).value;
  }

  double mean_logdet() const {
    const Index cut_away = problem_.size() - method_.rank;
    double total = cut_away > 0 ? static_cast<double>(cut_away) * std::log(ridge_) : 0;
    for (Index k = 0; k < problem_.count(); ++k) {
      for (const double value : kept_[k]) total += problem_.weights[k] * std::log(value + ridge_);
    }
    return total;
  }

  Matrix<T> factors_;
  std::vector<std::vector<double>> kept_;
  double ridge_ = 0;
};

}  // namespace jaxjd
