// The matrices that JADOC solves, as functions of those that it is given. This is the transpose of
// the derivative of `Semidefinite.matrix_set` in problems/semidefinite.py.
#pragma once

#include "problems/semidefinite.h"

namespace jaxjd {

template <class T>
class Truncation {
 public:
  // `columns` is the unitary `X` of the solution.
  Truncation(Team& team, const Problem<T>& problem, Index rank, Input<T> columns)
      : rank_(rank),
        size_(problem.size()),
        eps_(problem.eps),
        vectors_(problem.stack.members()),
        values_(problem.stack.members()),
        factors_(problem.stack.members() * rank, size_) {
    const double work = kEigenWork * work_of<T>(problem.stack.rows(), size_, size_);
    team.run(problem.stack.members(), work, [&](Index k) {
      Team alone;
      // Only a matrix of no weight can overflow.
      Matrix<T> member(size_, size_);
      copy_where<T>(is_finite<T>(problem.stack.member(k)), problem.stack.member(k), member);
      vectors_[k] = eigenvectors<T>(alone, member, size_, values_[k]);
      const View<T> factor = factors_.band(k * rank, rank);
      multiply<T>(leading_rows(k), Left::kPlain, columns, factor);
      for (Index s = 0; s < rank; ++s)
        scale<T>(factor.band(s, 1), std::sqrt(std::max(values_[k][s], 0.0)));
    });
    for (const std::vector<double>& values : values_) {
      traces_.push_back(std::accumulate(values.begin(), values.end(), 0.0));
      dropped_.push_back(std::accumulate(values.begin() + rank, values.end(), 0.0));
    }
    ridge_ = Ridge(problem, traces_, dropped_);
  }

  // The `F_k X`, with which the truncated matrices are `F_k* F_k + ridge I`.
  ConstView<T> factors() const { return factors_; }
  const Ridge& ridge() const { return ridge_; }

  // The derivative of the ridge in the share of a matrix.
  double ridge_slope(Index k) const {
    return ridge_.per_trace * traces_[k] + ridge_.per_dropped * dropped_[k];
  }

  // Turns the gradient in `X* (F_k* F_k) X`, and that in the ridge times the share of the matrix,
  // into the gradient in `C_k`.
  void pull_back(Index k, Input<T> columns, double of_ridge, View<T> gradient) const {
    Team alone;
    const Matrix<T> rows = leading_rows(k);
    Matrix<T> spare(size_, size_);
    make_hermitian<T>(gradient, spare);
    // Row s has the entries between eigenvector s and all others.
    const Matrix<T> pulled = product<T>(alone, product<T>(alone, rows, columns), gradient);
    Matrix<T> parts = product<T>(
        alone, adjoint_of<T>(product<T>(alone, columns, adjoint_of<T>(pulled))), vectors_[k]);
    const std::vector<double>& values = values_[k];
    const double resolution =
        8 * eps_ * std::max(std::abs(values.front()), std::abs(values.back()));
    const double of_dropped = rank_ < size_ ? of_ridge * ridge_.per_dropped : 0;
    for (Index s = 0; s < rank_; ++s) {
      for (Index m = 0; m < size_; ++m) {
        // Across a truncation without a gap the subspace is not defined, and is held still.
        const double gap = values[s] - values[m];
        parts.set(s, m,
                  parts.at(s, m) * (m >= rank_ && gap > resolution ? 2 * values[s] / gap : 1));
      }
      parts.set(s, s, parts.at(s, s) - number<T>(of_dropped));
    }
    multiply<T>(rows, Left::kAdjoint,
                adjoint_of<T>(product<T>(alone, vectors_[k], adjoint_of<T>(parts))), gradient);
    make_hermitian<T>(gradient, spare);
    add_to_diagonal<T>(gradient, number<T>(of_ridge * ridge_.per_trace + of_dropped));
  }

 private:
  Matrix<T> leading_rows(Index k) const {
    const Index packed = std::min(round_up(rank_, kLanes<T>), size_);
    const Matrix<T> rows = adjoint_of<T>(vectors_[k].view().block(0, size_, 0, packed));
    return copy_of<T>(rows.band(0, rank_));
  }

  Index rank_, size_;
  double eps_;
  std::vector<Matrix<T>> vectors_;
  std::vector<std::vector<double>> values_;
  Matrix<T> factors_;
  std::vector<double> traces_, dropped_;
  Ridge ridge_;
};

}  // namespace jaxjd
