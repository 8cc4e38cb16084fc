// The units of a set and the balanced set that is solved, as in joint_eig/units.py and
// balancing.py.
#pragma once

#include "problems/kind.h"

namespace jaxjd::joint_eig {

using Z = Complex<double>;

// Multiplies entry (i, j) of a matrix by `left(i)` and by entry j of the row `right`.
template <class T, class Factor>
void rescale(View<T> matrix, Factor left, Input<double> right) {
  matrix.assign([&](Index i, Index j) { return matrix.load(i, j) * (right.load(0, j) * left(i)); });
}

inline Matrix<double> ones(Index size) {
  Matrix<double> row(1, size);
  for (Index j = 0; j < size; ++j) row.set(0, j, 1);
  return row;
}

inline void remove_trace(View<Z> matrix) {
  Z trace{};
  for (Index i = 0; i < matrix.rows; ++i) trace = trace + matrix.at(i, i);
  add_to_diagonal<Z>(matrix, trace * (-1 / static_cast<double>(matrix.rows)));
}

// Returns the row of powers of two `d` that balance all `S_ij d_j / d_i` of a stack `S >= 0`.
inline Matrix<double> balancing_scales(Input<double> stack) {
  constexpr int kMaxSweeps = 1000;
  constexpr double kSettledBits = 0.25, kLeastSpan = 4, kMostBits = 511;
  const Index size = stack.cols;
  std::vector<double> bits(size);
  Matrix<double> scales = ones(size), scaled(size, size);
  double imbalance = kInfinity;
  for (int sweep = 0; sweep < kMaxSweeps && imbalance > kSettledBits; ++sweep) {
    stop_if_asked();
    Matrix<double> total(size, size);
    for (Index k = 0; k < stack.members(); ++k) {
      copy<double, double>(stack.member(k), scaled);
      rescale<double>(scaled, [&](Index i) { return 1 / scales.at(0, i); }, scales);
      add<double>(scaled, 1 / magnitude<double>(scaled), total);
    }
    imbalance = 0;
    for (Index i = 0; i < size; ++i) {
      double row = 0, column = 0;
      for (Index j = 0; j < size; ++j) {
        row += total.at(i, j);
        column += total.at(j, i);
      }
      const double excess = row > 0 && column > 0 ? std::log2(row / column) : 0;
      bits[i] = std::clamp(bits[i] + excess / 4, -kMostBits, kMostBits);
      scales.set(0, i, std::exp2(bits[i]));
      imbalance = std::max(imbalance, std::abs(excess));
    }
  }
  const auto [least, most] = std::minmax_element(bits.begin(), bits.end());
  for (Index i = 0; i < size; ++i)
    scales.set(0, i, *most - *least >= kLeastSpan ? std::exp2(std::nearbyint(bits[i])) : 1);
  return scales;
}

// Constants with which `C_k = s_k D R_k D^-1 + l_k I`, for the `sizes` s and the `levels` l.
struct Units {
  Matrix<double> coordinates;
  std::vector<double> sizes;
  std::vector<Z> levels;

  // Replaces the matrices of the problem by the `R_k`.
  explicit Units(Problem<Z>& problem) {
    const Index size = problem.size();
    Matrix<double> entries(problem.stack.rows(), size);
    for (Index k = 0; k < problem.stack.members(); ++k) {
      const View<Z> member = problem.stack.member(k);
      const View<double> own = entries.member(k);
      levels.push_back(remove_common_level<Z>(member));
      // No square is taken of an entry, which may be anywhere in the range.
      own.assign([&](Index i, Index j) {
        const DoubleVector re = absolute(member.load(i, j).re), im = absolute(member.load(i, j).im);
        const DoubleVector longer = larger(re, im);
        return longer > 0 ? longer * root(1 + squared(smaller(re, im) / longer)) : longer;
      });
      add_to_diagonal<double>(own, std::pow(problem.eps, 0.25) * modulus(levels[k]));
    }
    coordinates = balancing_scales(entries.band(0, problem.count() * size));
    const auto reciprocal = [&](Index i) { return 1 / coordinates.at(0, i); };
    for (Index k = 0; k < problem.stack.members(); ++k) {
      rescale<double>(entries.member(k), reciprocal, coordinates);
      sizes.push_back(std::ldexp(1.0, std::ilogb(magnitude<double>(entries.member(k)))));
      rescale<Z>(problem.stack.member(k), reciprocal, coordinates);
      scale<Z>(problem.stack.member(k), 1 / sizes[k]);
    }
  }
};

// The matrices of positive weight: balanced, without their levels, and none too small to count.
struct BalancedSet {
  Matrix<Z> stack;
  // `sizes` are the factors of the `R_k`.
  std::vector<double> weights, sizes;
  // The multiples of the identity that were taken out, and the norms with them.
  std::vector<Z> levels;
  std::vector<double> norms;
  double least_norm = 0, eps;

  BalancedSet(Team& team, const Problem<Z>& reduced, const Units& units)
      : stack(copy_of<Z>(reduced.used())),
        weights(reduced.weights),
        sizes(count()),
        eps(reduced.eps) {
    constexpr double kLikeSized = 16;
    const double heaviest = *std::max_element(weights.begin(), weights.end());
    std::vector<double> spreads(count());
    Matrix<Z> spare(size(), size());
    double unit = 0;
    for (Index k = 0; k < count(); ++k) {
      levels.push_back(units.levels[k] * (1 / units.sizes[k]));
      copy<Z, Z>(stack.member(k), spare);
      add_to_diagonal<Z>(spare, levels[k]);
      norms.push_back(std::sqrt(inner<Z>(spare, spare)));
      if (norms[k] > 0) unit = std::max(unit, std::sqrt(weights[k] / heaviest) * units.sizes[k]);
    }
    const auto traceless = [&](Index k) {
      Matrix<Z> member = copy_of<Z>(stack.member(k));
      remove_trace(member);
      return member;
    };
    const double most = std::pow(std::numeric_limits<double>::max(), 0.375);
    for (Index k = 0; k < count(); ++k) {
      sizes[k] = std::min(units.sizes[k] / (unit > 0 ? unit : 1), most);
      spare = traceless(k);
      spreads[k] = std::sqrt(weights[k] / heaviest * inner<Z>(spare, spare)) * sizes[k];
    }
    const auto widest = std::max_element(spreads.begin(), spreads.end());
    const Matrix<Z> leader = traceless(widest - spreads.begin());
    least_norm = *widest / kLikeSized;
    for (Index k = 0; k < count(); ++k) {
      const double lifted = least_norm / (norms[k] > 0 ? norms[k] : 1);
      if (lifted > sizes[k]) sizes[k] = std::max(sizes[k], lifted * agreement(team, k, leader));
      scale<Z>(stack.member(k), sizes[k]);
      levels[k] = levels[k] * sizes[k];
      norms[k] *= sizes[k];
    }
  }

  Index size() const { return stack.cols(); }
  Index count() const { return stack.members(); }

  // Returns the variance of the rounding errors in `F C_k F^-1`, for `F` and its inverse.
  double noise(Input<Z> rows, Input<Z> columns) const {
    constexpr double kRoundingMargin = 4;
    const Matrix<Z> mirrored = adjoint_of<Z>(columns);
    double conditions = 0, power = 0;
    for (Index i = 0; i < size(); ++i) {
      conditions += inner<Z>(rows.band(i, 1), rows.band(i, 1)) *
                    inner<Z>(mirrored.band(i, 1), mirrored.band(i, 1));
    }
    for (Index k = 0; k < count(); ++k) power += weights[k] * squared(norms[k]);
    return squared(kRoundingMargin * eps / static_cast<double>(size())) * conditions *
           (power > 0 ? power : 1);
  }

 private:
  // Returns 1 for a matrix that commutes with `leader`, falling to 0 for one that is noise.
  double agreement(Team& team, Index k, Input<Z> leader) const {
    constexpr double kMostlyNoise = 0.1;
    Matrix<Z> commutator = product<Z>(team, stack.member(k), leader);
    multiply<Z>(team, leader, Left::kPlain, stack.member(k), commutator, Into::kSubtract);
    const double of_noise =
        2 * squared(norms[k]) * inner<Z>(leader, leader) / static_cast<double>(size());
    const double share = inner<Z>(commutator, commutator) / (of_noise > 0 ? of_noise : 1);
    return std::max(1 - share / kMostlyNoise, 0.0);
  }
};

}  // namespace jaxjd::joint_eig
