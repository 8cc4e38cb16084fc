// The criterion of joint eigenvalues, as in joint_eig/criterion.py. Its points are rows, as there.
#pragma once

#include "joint_eig/units.h"
#include "problems/curvature.h"

namespace jaxjd::joint_eig {

// Returns the stack of `B C_k A`.
inline Matrix<Z> transformed(Team& team, Input<Z> stack, Input<Z> rows, Input<Z> columns) {
  Matrix<Z> result(stack.rows, stack.cols, Unset{});
  in_parts(team, stack.members(), 2 * work_of<Z>(stack.rows, stack.cols, stack.cols),
           [&](Index first, Index last) {
             Matrix<Z> image(stack.cols, stack.cols, Unset{});
             for (Index k = first; k < last; ++k) {
               multiply<Z>(stack.member(k), Left::kPlain, columns, image);
               multiply<Z>(rows, Left::kPlain, image, result.member(k));
             }
           });
  return result;
}

// Returns the row of diagonal entries, and leaves zeros in their place.
inline Matrix<Z> take_diagonal(View<Z> matrix) {
  Matrix<Z> values(1, matrix.cols);
  for (Index i = 0; i < matrix.rows; ++i) {
    values.set(0, i, matrix.at(i, i));
    matrix.set(i, i, Z{});
  }
  return values;
}

// The differences of entry i of a row from the pack at column j.
inline Pack<Z> gaps_at(Input<Z> values, Index i, Index j) {
  const Z own = values.at(0, i);
  return Pack<Z>{splat<DoubleVector>(own.re), splat<DoubleVector>(own.im)} - values.load(0, j);
}

class EntryCurvature {
 public:
  // The padding of `balance` holds ones.
  Matrix<double> gaps, skew, hermitian, coupling, balance;
  // `default_tol` is that of the input's precision.
  double noise = 0, default_tol = 0;

  explicit EntryCurvature(Index size)
      : gaps(size, size),
        skew(size, size),
        hermitian(size, size),
        coupling(size, size),
        balance(size, size) {}

  // How many times the squared step to the solution may exceed that of `solve`.
  DoubleVector doubt(Index i, Index j) const {
    constexpr double kValley = 30;
    const DoubleVector own = coupling.load(i, j), gap = gaps.load(i, j);
    return squared(1 + kValley * (own < gap ? own / gap : splat<DoubleVector>(1)));
  }

  // Returns the error at this gradient, and sets the floor for the steps from there.
  double assess(Input<Z> gradient) {
    constexpr double kSettling = 0.05;
    const double least_floor = std::cbrt(squared(noise));
    const auto resolvable = splat<DoubleVector>(noise / squared(default_tol));
    const Matrix<Z> mirrored = adjoint_of<Z>(gradient);
    DoubleVector plain{}, strict{};
    gradient.each([&](Index i, Index j) {
      DoubleVector removable{};
      each_part(gradient, mirrored, i, j, [&](Pack<Z> part, DoubleVector values) {
        removable += squared(part) /
                     (larger(values, splat<DoubleVector>(kFlat * noise)) * balance.load(i, j));
      });
      const DoubleVector gap = gaps.load(i, j),
                         by_angle = squared(kAnglePerTol) * gap / doubt(i, j);
      const DoubleVector least = gap > least_floor ? resolvable * squared(kSettling) : resolvable;
      plain += removable;
      strict += removable / smaller(larger(by_angle, least), splat<DoubleVector>(1));
    });
    floor_ = larger(trusted_floor(gradient.rows, sum_lanes(plain)), least_floor);
    return root(mean_over_pairs(gradient.rows, sum_lanes(strict)));
  }

  // Applies the inverse in place.
  void solve(View<Z> gradient) const {
    const Matrix<Z> mirrored = adjoint_of<Z>(gradient);
    const auto floor = splat<DoubleVector>(larger(floor_, kLeastPrecise<double>));
    gradient.assign([&](Index i, Index j) {
      Pack<Z> step{};
      each_part(gradient, mirrored, i, j, [&](Pack<Z> part, DoubleVector values) {
        step = step + part * (1 / (larger(values, floor) * balance.load(i, j)));
      });
      return step;
    });
  }

  // The largest norm of a row of the balanced step.
  double length(Input<Z> step) const {
    double longest = 0;
    for (Index i = 0; i < step.rows; ++i) {
      const auto term = [&](Index, Index j) {
        return squared(step.load(i, j)) * balance.load(i, j);
      };
      longest = larger(longest, sum_packs<Z>(step.band(i, 1), term));
    }
    return root(longest);
  }

 private:
  template <class Visit>
  void each_part(Input<Z> gradient, Input<Z> mirrored, Index i, Index j, Visit visit) const {
    const Pack<Z> own = gradient.load(i, j), other = mirrored.load(i, j) * balance.load(i, j);
    visit((own - other) * 0.5, skew.load(i, j));
    visit((own + other) * 0.5, hermitian.load(i, j));
  }

  double floor_ = 0;
};

struct Point {
  double value = kNaN;
  Matrix<Z> gradient;
  EntryCurvature curvature;

  Point(Index size, bool /*orthogonal*/) : gradient(size, size), curvature(size) {}
};

class Mover {
 public:
  Mover(Team& team, Index /*size*/) : team_(team) {}

  // `exp(E) B`, to second order.
  void move(bool /*orthogonal*/, Input<Z> rows, Input<Z> step, View<Z> result) const {
    Matrix<Z> halfway = product<Z>(team_, step, rows);
    halfway.assign([&](Index i, Index j) { return rows.load(i, j) + halfway.load(i, j) * 0.5; });
    copy<Z, Z>(rows, result);
    multiply<Z>(team_, step, Left::kPlain, halfway, result, Into::kAdd);
  }

 private:
  Team& team_;
};

// The criterion on a set in the frame of unit rows `F`.
class Criterion {
 public:
  Team& team;
  Index size;
  bool orthogonal = false;

  // `stack` holds the `F C_k F^-1`, and `noise` is the variance of their rounding errors.
  Criterion(Team& helpers, const BalancedSet& set, Input<Z> rows, Matrix<Z> stack, double noise)
      : team(helpers),
        size(set.size()),
        weights_(set.weights),
        stack_(std::move(stack)),
        gram_(product<Z>(team, rows, adjoint_of<Z>(rows))),
        default_tol_(default_tol_of(set.eps)) {
    for (Index k = 0; k < set.count(); ++k) {
      remove_trace(stack_.member(k));
      unit_ +=
          weights_[k] * inner<Z>(stack_.member(k), stack_.member(k)) / static_cast<double>(size);
    }
    if (!(unit_ > 0)) unit_ = 1;
    noise_ = noise / unit_;
  }

  ConstView<Z> stack() const { return stack_; }

  void evaluate(Input<Z> given, Point& point, bool at_origin) const {
    Matrix<Z> rows = copy_of<Z>(given);
    Matrix<Z> cosines = product<Z>(team, product<Z>(team, rows, gram_), adjoint_of<Z>(rows));
    Matrix<double> norms = ones(size), reciprocals = ones(size);
    for (Index i = 0; i < size; ++i) {
      norms.set(0, i, root(real(cosines.at(i, i))));
      reciprocals.set(0, i, 1 / norms.at(0, i));
      scale<Z>(rows.band(i, 1), reciprocals.at(0, i));
    }
    rescale<Z>(cosines, [&](Index i) { return reciprocals.at(0, i); }, reciprocals);
    Matrix<Z> stack =
        at_origin ? copy_of<Z>(stack_) : transformed(team, stack_, rows, inverse<Z>(rows));
    const Matrix<double> energies = sum_over_set(stack, point);

    const Matrix<double> mirrored = adjoint_of<double>(energies), all = ones(size);
    Matrix<double> excess(1, size), outward(1, size);
    for (Index i = 0; i < size; ++i) {
      const double row = inner<double>(energies.band(i, 1), all),
                   column = inner<double>(mirrored.band(i, 1), all);
      excess.set(0, i, row - column);
      outward.set(0, i, row + column);
    }
    point.value = 0.25 * inner<double>(outward, all);
    EntryCurvature& curvature = point.curvature;
    curvature.noise = noise_;
    curvature.default_tol = default_tol_;
    point.gradient.assign([&](Index i, Index j) {
      const DoubleVector ratios = norms.load(0, j) * reciprocals.at(0, i);
      const DoubleVector gaps = curvature.gaps.load(i, j),
                         both = outward.load(0, j) + outward.at(0, i);
      curvature.skew.store(i, j, gaps + squared(cosines.load(i, j)) * both);
      curvature.hermitian.store(i, j, gaps + both);
      curvature.coupling.store(i, j, root(energies.load(i, j)) * root(mirrored.load(i, j)));
      curvature.balance.store(i, j, first_lanes(size - j, squared(ratios), 1));
      return (point.gradient.load(i, j) - cosines.load(i, j) * excess.at(0, i)) * ratios;
    });
    take_diagonal(point.gradient);
  }

 private:
  // Writes the gaps and `sum_k w_k (O_k D_k* - D_k* O_k)`, and returns `sum_k w_k |O_k|²`.
  Matrix<double> sum_over_set(View<Z> stack, Point& point) const {
    const View<double> gaps = point.curvature.gaps;
    const View<Z> gradient = point.gradient;
    Matrix<double> energies(size, size);
    Matrix<Z> mirrored(stack.rows, size, Unset{});
    gaps.assign([](Index, Index) { return DoubleVector{}; });
    gradient.assign([](Index, Index) { return Pack<Z>{}; });
    for (Index k = 0; k < stack.members(); ++k) {
      const View<Z> off = stack.member(k);
      const Matrix<Z> values = take_diagonal(off);
      const double weight = weights_[k] / unit_;
      off.assign([&](Index i, Index j) {
        const Pack<Z> gap = gaps_at(values, i, j), entries = off.load(i, j);
        gaps.store(i, j, gaps.load(i, j) + squared(gap) * weight);
        energies.store(i, j, energies.load(i, j) + squared(entries) * weight);
        gradient.store(i, j, gradient.load(i, j) - entries * conj(gap) * weight);
        return entries * std::sqrt(weight);
      });
      adjoint<Z>(off, mirrored.member(k));
    }
    // Both products are Hermitian.
    Matrix<Z> upper(size, size), spare(size, size, Unset{});
    const Index band = round_up(std::max<Index>(size / 8, 1), kLanes<Z>);
    team.run((size + band - 1) / band, work_of<Z>(stack.rows, size, size), [&](Index part) {
      const Index top = part * band, height = std::min(band, size - top);
      for (const auto& [factor, into] :
           {std::pair{mirrored.view(), Into::kAdd}, {stack, Into::kSubtract}}) {
        multiply<Z>(factor.block(0, factor.rows, top, height), Left::kAdjoint,
                    factor.block(0, factor.rows, top, size - top),
                    upper.view().block(top, height, top, size - top), into);
      }
    });
    mirror_upper<Z>(upper, spare);
    add<Z>(upper, 1, gradient);
    return energies;
  }

  const std::vector<double>& weights_;
  Matrix<Z> stack_, gram_;
  // The size of the set, and the noise relative to that.
  double default_tol_, unit_ = 0, noise_ = 0;
};

}  // namespace jaxjd::joint_eig
