// The four criteria, as in problems/criteria.py.
//
// In double precision the sums by matmuls resolve all but the closest pairs of components. So the
// costlier sums by pairs are made only for those.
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

// Returns a pack whose lanes add up to the sum of the logarithms of a row. For wide numbers that is
// the logarithm of their product, unless this leaves the range.
template <class R>
inline Pack<R> sum_of_logarithms(const ConstView<R>& row) {
  const auto one_by_one = [&] {
    Pack<R> total{};
    row.each(
        [&](Index, Index j) { total += logarithm(first_lanes(row.cols - j, row.load(0, j), 1)); });
    return total;
  };
  if constexpr (kIsWide<R>) {
    R product = 1;
    for (Index j = 0; j < row.cols; ++j) product = product * larger(row.at(0, j), R(0));
    const R together = logarithm(product);
    return any(is_nan(together)) ? where(is_nan(together), one_by_one(), together) : together;
  } else {
    return one_by_one();
  }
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

  DiagonalTerms(Team& helpers, Loss kind, bool unitary, const Scalars<T>& shares, Index components)
      : team(helpers),
        weights(shares),
        loss(kind),
        orthogonal(unitary),
        size(components),
        diagonals(static_cast<Index>(shares.size()), size),
        slopes(diagonals.rows(), size),
        factors_(1, size),
        powers_(1, size),
        moments_(size, size),
        mirrored_(kIsWide<T> ? 0 : size, size) {}

  // Whether the solution is a saddle of the objective, and no minimum.
  bool is_saddle() const { return loss == Loss::kLeastSquares && !orthogonal; }

  // Derives the slopes, the curvature and any value that is wanted from `diagonals`.
  void read_diagonals(Evaluation<T>& point, bool with_value = true) {
    Vector total{};
    powers_.assign([](Index, Index) { return Vector{}; });
    const ConstView<R> entries = diagonals;
    const View<R> locals = slopes, powers = powers_;
    for (Index k = 0; k < entries.rows; ++k) {
      const Scalar<T> weight = weights[k];
      for (Index j = 0; j < entries.cols; j += kLanes<T>) {
        const Vector local = local_slopes(loss, weight, entries.load(k, j), entries.cols - j);
        locals.store(k, j, local);
        if (loss == Loss::kLeastSquares)
          powers.store(0, j, powers.load(0, j) + local * entries.load(k, j));
      }
      if (loss == Loss::kLogDet && with_value)
        total += sum_of_logarithms<R>(entries.band(k, 1)) * R(weight);
    }
    multiply<R>(team, diagonals, Left::kAdjoint, slopes, moments_);
    prepare_mirror<R>(moments_, mirrored_);
    const bool saddle = is_saddle();
    for (Index j = 0; j < size && loss == Loss::kLeastSquares; j += kLanes<T>) {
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
    const ConstView<R> moments = moments_, all_mirrored = mirrored_;
    const View<R> skew = curvature.skew, hermitian = curvature.hermitian, weight = curvature.weight;
    const auto put = [&](const View<R>& field, Index i, Index j, Vector own, Vector other) {
      field.store(i, j, first_lanes(field.cols - j, own, 1));
      if constexpr (kIsWide<T>) field.set(j, i, other);
    };
    each_pair(moments, true, [&, oblique = !orthogonal](Index i, Index j) {
      const Vector ratios = moments.load(i, j),
                   mirrored = mirror_of<R>(moments, all_mirrored, i, j);
      const Vector coupling = oblique ? root(ratios * mirrored) : (ratios + mirrored) * R(0.5),
                   one = splat<Vector>(1);
      put(skew, i, j, coupling - one, coupling - one);
      if (!oblique) return put(weight, i, j, one, one);
      put(weight, i, j, ratios / coupling, mirrored / coupling);
      put(hermitian, i, j, coupling + one, coupling + one);
    });
  }

  void least_squares_curvature(Curvature<T>& curvature) const {
    const Scalar<T> strongest = magnitude<R>(powers_);
    if (orthogonal) curvature.strongest = strongest;
    moments_.each([&](Index i, Index j) {
      const Vector gram = (moments_.load(i, j) + mirror_of<R>(moments_, mirrored_, i, j)) * R(0.5);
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

  // Both are for least squares. `powers_` has each component's term of the objective.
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
  static constexpr double kClosestByMatmuls = 1e-8;
  Set<T>& set;

  Criterion(Team& helpers, const Method& method, Set<T>& matrices)
      : Terms(helpers, method.loss, method.orthogonal, matrices.weights, matrices.size()),
        set(matrices),
        spare_(size, size) {}

  void evaluate(Input<T> columns, Evaluation<T>& point, bool at_origin = false) {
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
      if (any(point.curvature.least_eigenvalue() < kClosestByMatmuls))
        sum_close_pairs(columns, point);
    }
    for (Index i = 0; i < size; ++i) gradient.set(i, i, T{});
  }

 private:
  void sum_close_pairs(Input<T> columns, Evaluation<T>& point) const {
    const auto is_close = [&](Index i, Index j) {
      return point.curvature.least_eigenvalue(std::max(i, j), std::min(i, j)) < kClosestByMatmuls;
    };
    std::vector<Index> involved;
    for (Index i = 0; i < size; ++i) {
      Index j = 0;
      while (j < size && (j == i || !any(is_close(i, j)))) ++j;
      if (j < size) involved.push_back(i);
    }
    const auto count = static_cast<Index>(involved.size());
    Matrix<T> some(columns.rows, count);
    for (Index i = 0; i < columns.rows; ++i) {
      for (Index n = 0; n < count; ++n) some.set(i, n, columns.at(i, involved[n]));
    }
    const Matrix<T> stack = set.stack_at(team, some);
    std::vector<T> couplings(set.count());
    for (Index m = 0; m < count; ++m) {
      stop_if_asked();
      for (Index n = 0; n < m; ++n) {
        const Mask<T> close = is_close(involved[m], involved[n]);
        if (!any(close)) continue;
        for (Index k = 0; k < set.count(); ++k) couplings[k] = stack.at(k * count + m, n);
        sum_pair(close, involved[m], involved[n], couplings, point);
      }
    }
  }

  // Subtracts the profiles of a pair before it sums over k, where it is `close`.
  void sum_pair(Mask<T> close, Index i, Index j, const std::vector<T>& couplings,
                Evaluation<T>& point) const {
    Curvature<T>& curvature = point.curvature;
    const R weight = curvature.weight.at(i, j), balance = orthogonal ? R(1) : weight;
    T parts[2] = {};
    for (int side = 0; side < (orthogonal ? 1 : 2); ++side) {
      const R signed_balance = side == 0 ? -balance : balance, reciprocal = 1 / signed_balance;
      R value = 0;
      for (Index k = 0; k < set.count(); ++k) {
        const R pull = slopes.at(k, j) + signed_balance * slopes.at(k, i);
        parts[side] = parts[side] + couplings[k] * pull;
        value += pull * (diagonals.at(k, j) + reciprocal * diagonals.at(k, i));
      }
      value = absolute(value) * (orthogonal ? weight * 0.5 : R(0.5));
      Matrix<R>& field = side == 0 ? curvature.skew : curvature.hermitian;
      field.set(i, j, where(close, value, field.at(i, j)));
      field.set(j, i, where(close, value, field.at(j, i)));
    }
    const View<T> gradient = point.gradient;
    gradient.set(i, j, where(close, (parts[1] + parts[0]) * R(0.5), gradient.at(i, j)));
    gradient.set(j, i,
                 where(close, conj(parts[1] - parts[0]) * (0.5 / balance), gradient.at(j, i)));
  }

  Matrix<T> spare_;
};

}  // namespace jaxjd
