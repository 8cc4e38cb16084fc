// The four criteria, as in problems/criteria.py.
//
// In double precision the sums by matmuls resolve all but the closest pairs of components. So the
// costlier sums by pairs are made only at a point that has such a pair.
#pragma once

#include "linalg/linalg.h"
#include "problems/curvature.h"
#include "problems/sets.h"

namespace jaxjd {

// Returns `(log det diag D - log det D) / 2`, and overwrites `D`. Each pivot falls short of its
// diagonal entry by the squares above it, which keeps the digits of a loss near zero.
template <class T>
Scalar<T> nondiagonality(View<T> matrix) {
  const Mask<T> definite = cholesky<T>(matrix);
  Scalar<T> total = 0, excess = 0;
  for (Index j = 0; j < matrix.cols; j += kLanes<T>) {
    RealPack<T> above{};
    for (Index i = 0; i < std::min(j + kLanes<T>, matrix.rows); ++i) {
      const RealPack<T> squares = squared(matrix.load(i, j));
      above += i < j ? squares : squares - first_lanes(i + 1 - j, squares, 0);
    }
    for (Index i = j; i < std::min(j + kLanes<T>, matrix.rows); ++i) {
      const Scalar<T> ratio = lane_of(above, i - j) / squared(matrix.at(i, i));
      excess += ratio + ratio * excess;
      const Mask<T> huge = excess > 1e100;
      if (!any(huge)) continue;
      total += log_of_one_plus(where(huge, excess, 0));
      excess = where(huge, 0, excess);
    }
  }
  return where(definite, 0.5 * (total + log_of_one_plus(excess)), kNaN);
}

template <class T>
struct Evaluation {
  Scalar<T> value = kNaN;
  Matrix<T> gradient;
  Curvature<T> curvature;

  Evaluation(Index size, bool orthogonal) : gradient(size, size), curvature(size, orthogonal) {}

  void copy_where(Mask<T> holds, const Evaluation& other) {
    value = where(holds, other.value, value);
    jaxjd::copy_where<T>(holds, other.gradient, gradient);
    curvature.copy_where(holds, other.curvature);
  }
};

// The part of a criterion that depends on the diagonals alone.
template <class T>
class DiagonalTerms {
  using R = Real<T>;
  using Vector = RealPack<T>;

 public:
  Team& team;
  const Scalars<T>& weights;
  Loss loss;
  bool orthogonal;
  Index size;
  // Of the point that was evaluated last, both (K, N).
  Matrix<R> diagonals, slopes;

  DiagonalTerms(Team& helpers, const Method& method, const Scalars<T>& shares, Index components)
      : team(helpers),
        weights(shares),
        loss(method.loss),
        orthogonal(method.orthogonal),
        size(components),
        diagonals(static_cast<Index>(shares.size()), size),
        slopes(diagonals.rows(), size),
        factors_(1, size),
        powers_(1, size),
        moments_(size, size),
        mirrored_(size, size) {}

  // Derives the slopes, the curvature and any value that is wanted from `diagonals`.
  void read_diagonals(Evaluation<T>& point, bool with_value = true) {
    Vector total{};
    powers_.assign([](Index, Index) { return Vector{}; });
    diagonals.each([&](Index k, Index j) {
      const Vector entries = diagonals.load(k, j);
      const Vector local = local_slopes(loss, weights[k], entries, size - j);
      slopes.store(k, j, local);
      if (loss == Loss::kLogDet && !with_value) return;
      const Vector term = loss == Loss::kLeastSquares
                              ? local * entries
                              : logarithm(first_lanes(size - j, entries, 1)) * R(weights[k]);
      powers_.store(0, j, powers_.load(0, j) + term);
    });
    multiply<R>(team, diagonals, Left::kAdjoint, slopes, moments_);
    adjoint<R>(moments_, mirrored_);
    const bool saddle = loss == Loss::kLeastSquares && !orthogonal;
    for (Index j = 0; j < size; j += kLanes<T>) {
      const Vector power = powers_.load(0, j), safe = first_lanes(size - j, power, 1);
      total += saddle ? logarithm(safe) : power;
      factors_.store(0, j, saddle ? R(1) / safe : splat<Vector>(-1));
    }
    if (loss == Loss::kLogDet) {
      point.value = 0.5 * sum_lanes(total);
      logdet_curvature(point.curvature);
    } else {
      point.value = (orthogonal ? -0.25 : 0.25) * sum_lanes(total);
      slopes.assign([&](Index k, Index j) { return slopes.load(k, j) * factors_.load(0, j); });
      least_squares_curvature(point.curvature);
    }
  }

  // The slope of a diagonal entry of a component, and its derivative, at the last point.
  double slope_for_unit_weight(double diagonal, Index component) const {
    return loss == Loss::kLogDet ? 1 / diagonal : diagonal * factors_.at(0, component);
  }
  double bend_for_unit_weight(double diagonal, Index component) const {
    return loss == Loss::kLogDet ? -1 / (diagonal * diagonal) : factors_.at(0, component);
  }

  // Returns `w_k q_kj²` for the pack at column j, with the `scales` of problems/criteria.py.
  Vector weighted_squared_scales(Index k, Index j) const {
    const Vector terms = loss == Loss::kLogDet ? slopes.load(k, j) / diagonals.load(k, j)
                                               : absolute(factors_.load(0, j)) * R(weights[k]);
    return first_lanes(size - j, terms, 0);
  }

 protected:
  void store(Matrix<R>& field, Index i, Index j, Vector values) const {
    field.store(i, j, first_lanes(size - j, values, 1));
  }

  // What turns the local slopes of least squares into its slopes.
  Vector factors(Index j) const { return factors_.load(0, j); }

 private:
  void logdet_curvature(Curvature<T>& curvature) const {
    moments_.each([&](Index i, Index j) {
      const Vector ratios = moments_.load(i, j), mirrored = mirrored_.load(i, j);
      const Vector coupling = orthogonal ? (ratios + mirrored) * R(0.5) : root(ratios * mirrored);
      store(curvature.skew, i, j, coupling - R(1));
      store(curvature.weight, i, j, orthogonal ? splat<Vector>(1) : ratios / coupling);
      if (!orthogonal) store(curvature.hermitian, i, j, coupling + R(1));
    });
  }

  void least_squares_curvature(Curvature<T>& curvature) const {
    const Scalar<T> strongest = magnitude<R>(powers_);
    if (orthogonal) curvature.strongest = strongest;
    moments_.each([&](Index i, Index j) {
      const Vector gram = (moments_.load(i, j) + mirrored_.load(i, j)) * R(0.5);
      const Vector own = powers_.load(0, j), other = splat<Vector>(powers_.at(0, i));
      if (orthogonal) {
        const Vector mean = (own + other) * R(0.5),
                     weight = R(1) / (mean + R(kEpsilon<T> * strongest));
        store(curvature.skew, i, j, (mean - gram) * weight);
        curvature.weight.store(i, j, weight);
      } else {
        const Vector balance = root(other / own), cosines = gram / (own * balance);
        store(curvature.skew, i, j, R(1) - cosines);
        store(curvature.hermitian, i, j, R(1) + cosines);
        store(curvature.weight, i, j, balance);
      }
    });
  }

  // `powers_` has each component's term of the objective.
  Matrix<R> factors_, powers_;
  Matrix<R> moments_, mirrored_;
};

template <class T>
class Criterion : public DiagonalTerms<T> {
  using R = Real<T>;
  using Vector = RealPack<T>;
  using Terms = DiagonalTerms<T>;

 public:
  using Terms::team, Terms::loss, Terms::orthogonal, Terms::size, Terms::diagonals, Terms::slopes;
  Set<T>& set;

  Criterion(Team& helpers, const Method& method, Set<T>& matrices)
      : Terms(helpers, method, matrices.weights, matrices.size()),
        set(matrices),
        spare_(size, size) {}

  void evaluate(Input<T> columns, Evaluation<T>& point, bool at_origin = false) {
    constexpr double kClosestByMatmuls = 1e-8;
    const View<T> gradient = point.gradient;
    set.project(team, loss, columns, at_origin, diagonals, gradient);
    this->read_diagonals(point);
    if (loss == Loss::kLeastSquares) {
      gradient.assign([&](Index i, Index j) { return gradient.load(i, j) * this->factors(j); });
    }
    if (orthogonal) {
      adjoint<T>(gradient, spare_);
      gradient.assign(
          [&](Index i, Index j) { return (gradient.load(i, j) - spare_.load(i, j)) * R(0.5); });
    }
    if constexpr (!kIsRough<T>) {
      const Mask<T> close = point.curvature.least_eigenvalue() < kClosestByMatmuls;
      if (any(close)) sum_by_pairs(close, columns, point);
    }
    for (Index i = 0; i < size; ++i) gradient.set(i, i, T{});
  }

 private:
  // Subtracts the profiles of each pair before it sums over k, where a pair is `close`.
  void sum_by_pairs(Mask<T> close, Input<T> columns, Evaluation<T>& point) const {
    const Matrix<T> stack = set.stack_at(team, columns);
    Curvature<T>& curvature = point.curvature;
    point.gradient.assign([&](Index i, Index j) {
      const Vector balance = orthogonal ? splat<Vector>(1) : curvature.weight.load(i, j);
      Pack<T> gradient{};
      for (int side = 0; side < (orthogonal ? 1 : 2); ++side) {
        const Vector signed_balance = side == 0 ? -balance : balance,
                     reciprocal = R(1) / signed_balance;
        Pack<T> part{};
        Vector values{};
        for (Index k = 0; k < set.count(); ++k) {
          const Vector pulls = slopes.load(k, j) + signed_balance * slopes.at(k, i);
          part = part + stack.load(k * size + i, j) * pulls;
          values += pulls * (diagonals.load(k, j) + reciprocal * diagonals.at(k, i));
        }
        values = absolute(values) *
                 (orthogonal ? curvature.weight.load(i, j) * R(0.5) : splat<Vector>(0.5));
        Matrix<R>& field = side == 0 ? curvature.skew : curvature.hermitian;
        this->store(field, i, j, where(close, values, field.load(i, j)));
        gradient = gradient + part * R(0.5);
      }
      return where(close, gradient, point.gradient.load(i, j));
    });
  }

  Matrix<T> spare_;
};

}  // namespace jaxjd
