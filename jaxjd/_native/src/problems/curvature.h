// The Hessian of an exactly diagonal set, as in problems/curvature.py.
//
// Entry (j, i) of every matrix here belongs to entry (i, j) there, since points are adjoints.
#pragma once

#include <optional>

#include "problems/outcome.h"

namespace jaxjd {

// Eigenvalues below this multiple of their rounding error count as flat.
constexpr double kFlat = 32;
// Two components that are hard to tell apart are resolved to an angle of this many `tol`.
constexpr double kAnglePerTol = 10;

inline bool is_single(double eps) { return eps > kEpsilon<double>; }
inline double default_tol_of(double eps) { return is_single(eps) ? 1e-5 : 1e-7; }

template <class S>
S mean_over_pairs(Index size, S total) {
  return total / static_cast<double>(std::max<Index>(size * (size - 1), 1));
}

// The floor for a step, from the sum of what the pairs promise.
template <class S>
S trusted_floor(Index size, S total) {
  constexpr double kMaxFloor = 0.01;
  return smaller(S(kMaxFloor),
                 squared(0.1 * static_cast<double>(size)) * mean_over_pairs(size, total));
}

template <class T>
class Curvature {
  using R = Real<T>;
  using Vector = RealPack<T>;

 public:
  // The padding of these holds ones. `weight` is one over the unit of an orthogonal criterion, and
  // the balance of any other.
  Matrix<R> skew, hermitian, weight;
  // The square of the strongest component, if rotations pass its rounding errors on.
  std::optional<Scalar<T>> strongest;

  Curvature(Index size, bool orthogonal)
      : skew(size, size),
        hermitian(orthogonal ? 0 : size, size),
        weight(size, size),
        orthogonal_(orthogonal),
        mirror_(orthogonal || kIsWide<T> ? 0 : size, size) {}

  // Returns the error at this gradient, and sets the floor for the steps from there.
  Scalar<T> assess(Input<T> gradient) {
    if (!orthogonal_) prepare_mirror<T>(gradient, mirror_);
    Vector plain{}, strict{};
    each_pair(gradient, false, [&](Index i, Index j) {
      const Vector noise = noise_at(i, j);
      each_part(gradient, i, j, [&](Pack<T> part, Vector values, Vector balance) {
        const Vector share = squared(part) / (larger(values, noise * R(kFlat)) * balance);
        plain += share;
        if constexpr (!kIsRough<T>) {
          const Vector resolvable = noise * (1 / squared(default_tol_of(kEpsilon<T>)));
          strict +=
              share / smaller(larger(values * squared(kAnglePerTol), resolvable), splat<Vector>(1));
        }
      });
    });
    const double copies = kIsWide<T> ? 2 : 1;
    floor_ = trusted_floor<Scalar<T>>(gradient.rows, copies * sum_lanes(plain));
    return root(mean_over_pairs<Scalar<T>>(gradient.rows,
                                           copies * sum_lanes(kIsRough<T> ? plain : strict)));
  }

  // Applies the inverse Hessian in place.
  void solve(View<T> gradient) const {
    if (!orthogonal_) prepare_mirror<T>(gradient, mirror_);
    const auto floor = splat<Vector>(larger(kLeastFloor, floor_));
    each_pair(gradient, false, [&](Index i, Index j) {
      Vector least = floor;
      if (!kIsRough<T> && strongest) {
        // This is the noise to the power 2/3 at both ends of its range, and above it in between.
        const Vector excess = larger(noise_at(i, j) * R(1 / kNoise), splat<Vector>(1));
        least = larger(least, smaller(excess * R(kLeastFloor), splat<Vector>(kNoisiestFloor)));
      }
      // The skew part comes first, and has the other sign in the mirror image.
      Pack<T> step{}, mirrored{};
      each_part(gradient, i, j,
                [&, sign = Float<T>(-1)](Pack<T> part, Vector values, Vector balance) mutable {
                  const Pack<T> own = part * (R(1) / (larger(values, least) * balance));
                  step = step + own;
                  mirrored = mirrored + conj(own) * (balance * R(std::exchange(sign, 1)));
                });
      gradient.store(i, j, step);
      if constexpr (kIsWide<T>) gradient.set(j, i, mirrored);
    });
  }

  // Writes the step to the stationary point. At a `saddle` the skew eigenvalues are negative, and
  // only their absolute values are held here.
  void newton_step(Input<T> gradient, bool saddle, View<T> step) const {
    if (saddle) adjoint<T>(gradient, step);
    step.assign([&](Index i, Index j) {
      return saddle ? step.load(i, j) * -weight.load(i, j) : -gradient.load(i, j);
    });
    solve(step);
  }

  // The largest norm of a column of the balanced step.
  Scalar<T> length(Input<T> step) const {
    Vector longest{};
    for (Index j = 0; j < step.cols; j += kLanes<T>) {
      Vector total{};
      for (Index i = 0; i < step.rows; ++i) {
        total +=
            orthogonal_ ? squared(step.load(i, j)) : squared(step.load(i, j)) * weight.load(i, j);
      }
      longest = larger(longest, total);
    }
    return root(largest_lane(longest));
  }

  Scalar<T> least_eigenvalue(Index i, Index j) const {
    return orthogonal_ ? skew.at(i, j) : smaller(hermitian.at(i, j), skew.at(i, j));
  }

  // The same over all pairs of different components.
  Scalar<T> least_eigenvalue() const {
    Scalar<T> least = kInfinity;
    for (Index i = 0; i < skew.rows(); ++i) {
      for (Index j = 0; j < i; ++j) least = smaller(least_eigenvalue(i, j), least);
    }
    return least;
  }

  // The least difference of two profiles, relative to the strongest component.
  Scalar<T> least_gap() const {
    Scalar<T> range = 1;
    // The weakest component has the largest weight.
    for (Index i = 0; strongest && i < weight.rows(); ++i)
      range = larger(range, *strongest * weight.at(i, i));
    return root(larger(least_eigenvalue(), 0.0) / range);
  }

  void copy_where(Mask<T> holds, const Curvature& other) {
    jaxjd::copy_where<R>(holds, other.skew, skew);
    jaxjd::copy_where<R>(holds, other.hermitian, hermitian);
    jaxjd::copy_where<R>(holds, other.weight, weight);
    if (strongest && other.strongest) strongest = where(holds, *other.strongest, *strongest);
  }

 private:
  static constexpr double kNoise = kIsRough<T> ? kEpsilon<T> : 4e-28;
  // The noise to the power 2/3, and the same for a pair that is all rounding error.
  static constexpr double kLeastFloor = kIsRough<T> ? 2.4e-5 : 5.4e-19, kNoisiestFloor = 1.5e-8;

  Vector noise_at(Index i, Index j) const {
    if (kIsRough<T> || !strongest) return splat<Vector>(kNoise);
    return weight.load(i, j) * R(kNoise * *strongest);
  }

  // Calls `visit(part, eigenvalues, balance)` for the skew part and any Hermitian one.
  template <class Visit>
  void each_part(const ConstView<T>& gradient, Index i, Index j, Visit visit) const {
    const Pack<T> own = gradient.load(i, j);
    if (orthogonal_) return visit(own * weight.load(i, j), skew.load(i, j), splat<Vector>(1));
    const Vector balance = weight.load(i, j);
    const Pack<T> mirrored = mirror_of<T>(gradient, mirror_, i, j) * balance;
    visit((own - mirrored) * R(0.5), skew.load(i, j), balance);
    visit((own + mirrored) * R(0.5), hermitian.load(i, j), balance);
  }

  bool orthogonal_;
  Scalar<T> floor_ = 0;
  mutable Matrix<T> mirror_;
};

}  // namespace jaxjd
