// The rough criteria of `problems/criteria.py`, with the curvature of `problems/curvature.py`.
// Those files have the formulas and the reasons for the constants.
#pragma once

#include "block.h"

namespace jaxjd {

constexpr bool kLogDet = JAXJD_LOGDET != 0, kOrthogonal = JAXJD_ORTHOGONAL != 0;
static_assert(kLogDet || kOrthogonal);

struct MeanSquares {
  // The mean over the pairs of each squared angle times its eigenvalue.
  float plain;
  // The same as the precise stage judges the result: small eigenvalues are raised, and a gradient
  // that rounding explains does not count.
  float by_angle;
  // Whether a pair that counts has an eigenvalue below the root of the precision. Its share of an
  // inner product then drowns in the rounding of the others.
  bool has_flat_pair;
};

struct Curvature {
  // Without orthogonality, the eigenvalue of the Hermitian part of a pair is `skew + 2`.
  RealTile skew;
  // The unit of a pair under orthogonality, and its balance without.
  RealTile scale;

  // Calls `visit(part, shift)` for each part of a gradient, whose eigenvalues are `skew + shift`.
  template <class Visit>
  void split(const Tile& gradient, Visit visit) const {
    if constexpr (kOrthogonal) {
      visit(each([&](int place) { return 1 / scale.at[place] * gradient.at[place]; }), 0.F);
    } else {
      const Tile other = adjoint(gradient);
      const Tile mirrored = each([&](int place) { return scale.at[place] * other.at[place]; });
      visit(0.5F * (gradient - mirrored), 0.F);
      visit(0.5F * (gradient + mirrored), 2.F);
    }
  }

  float balance(int place) const { return kOrthogonal ? 1 : scale.at[place]; }

  Tile solve(const Tile& gradient, float floor) const {
    Tile step{};
    split(gradient, [&](const Tile& part, float shift) {
      step = step + each([&](int place) {
               return 1 / (fmaxf(skew.at[place] + shift, floor) * balance(place)) * part.at[place];
             });
    });
    return step;
  }

  MeanSquares mean_squares(const Tile& gradient) const {
    constexpr float kFlat = 32 * kEpsilon, kLeastWeight = 0.01F, kPairs = kSize * (kSize - 1);
    // An entry of the gradient is a mean of rounded terms, each of size 1 at most.
    constexpr float kRounding = 4 * kEpsilon;
    MeanSquares own{};
    split(gradient, [&](const Tile& part, float shift) {
#pragma unroll
      for (int place = 0; place < kOwn; ++place) {
        const float value = fmaxf(skew.at[place] + shift, kFlat);
        const Number angle = 1 / value * part.at[place];
        const float square = real_product(angle, angle) / balance(place);
        own.plain += square * value;
        const bool is_rounding = square * value * value <= kRounding * kRounding;
        own.by_angle += is_rounding ? 0 : square * fmaxf(value, kLeastWeight);
        own.has_flat_pair |= !is_rounding && value < sqrtf(kEpsilon);
      }
    });
    return {total(own.plain) / kPairs, total(own.by_angle) / kPairs,
            total(own.has_flat_pair ? 1.F : 0.F) > 0};
  }

  float length(const Tile& step) const {
    const float own = sum_of_each(
        [&](int place) { return balance(place) * real_product(step.at[place], step.at[place]); });
    return sqrtf(largest(sum_in_row(own)));
  }
};

inline float trusted_floor(float mean_square) {
  constexpr float kMostFloor = 0.01F, kFloorOfRounding = 2.42e-5F;
  return fmaxf(fminf(0.01F * kSize * kSize * mean_square, kMostFloor), kFloorOfRounding);
}

struct Evaluation {
  float value;
  Tile gradient;
  Curvature curvature;
};

// Returns `Σ_k s_ki d_kj`. An entry beyond N takes the last component's, and so stays finite.
inline float slopes_by_diagonals(int first, int second) {
  const int i = first < kSize ? first : kSize - 1, j = second < kSize ? second : kSize - 1;
  float sum = 0;
#pragma unroll 4
  for (int k = 0; k < kCount; ++k) sum += shared().slopes[k][i] * shared().diagonals[k][j];
  return sum;
}

inline Curvature curvature_of_diagonals() {
  const int i = own_row();
  const RealTile forth = each([&](int place) { return slopes_by_diagonals(i, own_column(place)); });
  const RealTile back = each([&](int place) { return slopes_by_diagonals(own_column(place), i); });
  const RealTile mean = each([&](int place) { return 0.5F * (forth.at[place] + back.at[place]); });
  if constexpr (!kOrthogonal) {
    const RealTile coupling = each([&](int at) { return sqrtf(forth.at[at] * back.at[at]); });
    return {each([&](int place) { return coupling.at[place] - 1; }),
            each([&](int place) { return forth.at[place] / coupling.at[place]; })};
  } else if constexpr (kLogDet) {
    return {each([&](int place) { return mean.at[place] - 1; }), each([](int) { return 1.F; })};
  } else {
    // The slopes of least squares are `−w d`, so these sums are minus the Gram matrix.
    const float own_power = -slopes_by_diagonals(i, i), strongest = largest(own_power);
    const float noise = kEpsilon * (strongest > 0 ? strongest : 1);
    const RealTile power = each([&](int place) {
      return 0.5F * (own_power - slopes_by_diagonals(own_column(place), own_column(place)));
    });
    return {each([&](int at) { return (power.at[at] + mean.at[at]) / (power.at[at] + noise); }),
            each([&](int place) { return power.at[place] + noise; })};
  }
}

inline float value_of_diagonals() {
  float own = 0;
  for (int entry = static_cast<int>(threadIdx.x); entry < kCount * kSize; entry += kThreads) {
    const float diagonal = shared().diagonals[entry / kSize][entry % kSize];
    own += shared().weights[entry / kSize] *
           (kLogDet ? 0.5F * logf(diagonal) : -0.25F * diagonal * diagonal);
  }
  return total(own);
}

// Returns the criterion at `B = rows`, from the products `B C_k` alone.
inline Evaluation evaluate(const Tile& rows) {
  shared().left.write(rows);
  __syncthreads();
  Tile pulled{};
#pragma unroll 1
  for (int k = 0; k < kCount; ++k) {
    const Tile image =
        shared().left.times([&](int index) { return shared().matrices[k][index][own_lane()]; });
    const float diagonal = sum_in_row(own_inner(image, rows)), weight = shared().weights[k];
    const float slope = kLogDet ? weight / diagonal : -weight * diagonal;
    if (own_row() < kSize) pulled = pulled + slope * image;
    if (own_row() < kSize && own_lane() == 0) {
      shared().diagonals[k][own_row()] = diagonal;
      shared().slopes[k][own_row()] = slope;
    }
  }
  shared().right.write(pulled);
  __syncthreads();
  Tile sums = shared().right.times([](int index) { return shared().left.row_of_adjoint(index); });
  __syncthreads();
  if constexpr (kOrthogonal) sums = 0.5F * (sums - adjoint(sums));
  const Tile gradient = only_where(sums, [](int place) { return own_column(place) != own_row(); });
  return {value_of_diagonals(), gradient, curvature_of_diagonals()};
}

// Rows after a step, which is too long if they cannot be trusted.
struct Trial {
  Tile rows;
  bool is_sound;
};

// Applies `polynomial_rotation` of `_numerics/exponential.py`.
inline Trial rotate(const Tile& step, const Tile& rows) {
  const Tile square = product(step, step);
  const Tile quartic =
      product(square, 0.0014485813926750628F * square + 0.01903011687217831F * step);
  const Tile left = quartic + 0.12415144F * square + 0.97770483F * step;
  const Tile excess =
      product(left, quartic + 0.12584856F * square) + 2.05826008F * quartic + 0.5F * square + step;
  const float inflation = inner(excess, excess + 2 * identity());
  return {rows + product(excess, rows), inflation <= 16 * kSize * kEpsilon};
}

inline Trial move(const Tile& step, const Tile& rows) {
  if constexpr (kOrthogonal) return rotate(step, rows);
  const Tile upper = only_where(step, [](int place) { return own_column(place) > own_row(); });
  const Tile sheared = rows + product(upper, rows);
  return {sheared + product(step - upper, sheared), true};
}

}  // namespace jaxjd
