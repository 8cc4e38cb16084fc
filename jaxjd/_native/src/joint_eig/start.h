// What combinations of a set tell: where to start, and whether the set is defective, as in
// joint_eig/start.py.
#pragma once

#include "joint_eig/criterion.h"
#include "linalg/schur.h"
#include "problems/starts.h"

namespace jaxjd::joint_eig {

// Rows `F` in balanced coordinates, and their inverse.
struct Frame {
  Matrix<Z> rows, columns;

  // `given` is in coordinates that the row `units` balances.
  Frame(Input<Z> given, Input<double> units) : rows(copy_of<Z>(given)) {
    rescale<Z>(rows, [](Index) { return 1.0; }, units);
    // The pivots must not depend on the sizes that the rows have there.
    Matrix<Z> even = copy_of<Z>(rows);
    Matrix<double> scales(1, rows.rows());
    for (Index i = 0; i < rows.rows(); ++i) {
      scales.set(0, i, 1 / magnitude<Z>(even.band(i, 1)));
      scale<Z>(even.band(i, 1), scales.at(0, i));
    }
    columns = inverse<Z>(even);
    rescale<Z>(columns, [](Index) { return 1.0; }, scales);
  }

  Matrix<Z> transform(Team& team, Input<Z> stack) const {
    return transformed(team, stack, rows, columns);
  }

  // Returns the loss, or any part of it that exceeds `enough`.
  double loss(Team& team, const BalancedSet& set, double enough) const {
    double total = 0;
    for (Index k = 0; k < set.count() && total <= enough; ++k) {
      Matrix<Z> off = transform(team, set.stack.member(k));
      take_diagonal(off);
      total += set.weights[k] * inner<Z>(off, off);
    }
    return total;
  }
};

class Combinations {
 public:
  // Those of the combination in which all matrices have an equal say, and what they show.
  Matrix<Z> rows;
  bool exact = false, defective = false;
  double usual_noise = 0;

  Combinations(Team& team, const BalancedSet& set) : team_(team), set_(set) {
    probes_.push_back(probe(0));
    probes_.push_back(probe(1));
    std::vector<Z> shares(set.count());
    double power = 0;
    for (Index k = 0; k < set.count(); ++k) {
      const auto sign = [&](Index which) {
        const Z value = response(probes_[which], k);
        return squared(value) > 0 ? phase(value) : Z{};
      };
      const double norm = std::max(set.norms[k], set.least_norm);
      if (norm > 0) shares[k] = (sign(0) + sign(1) * 0.5) * (1 / norm);
      power += squared(shares[k] * set.norms[k]);
    }
    Matrix<Z> matrix = combination(shares);
    const double unit = largest_modulus(matrix);
    scale<Z>(matrix, 1 / unit);
    power = power / squared(unit) / static_cast<double>(set.size());
    rows = eigenvectors_of(team, matrix);
    const Frame frame(rows, ones(set.size()));
    defective = is_defective(matrix, frame, power > 0 ? power : 1);
    usual_noise = set.noise(frame.rows, frame.columns);
    const double rounding = squared(static_cast<double>(set.size())) * usual_noise;
    exact = frame.loss(team, set, rounding) <= rounding;
  }

  // Whether a user's start is near the solution of an exact set. From far away a search can miss
  // it.
  bool is_near(Input<Z> start) const {
    constexpr double kNear = 0.01;
    Matrix<Z> solved = Frame(rows, ones(set_.size())).transform(team_, set_.stack);
    double spread = 0;
    for (Index k = 0; k < set_.count(); ++k) {
      remove_trace(solved.member(k));
      spread += set_.weights[k] * inner<Z>(solved.member(k), solved.member(k));
    }
    return Frame(start, ones(set_.size())).loss(team_, set_, kNear * spread) < kNear * spread;
  }

  // Returns the best left eigenvectors of the combinations that follow the loss, after any `turn`.
  Matrix<Z> best_rows(Input<Z> turn) const {
    std::array<Matrix<Z>, kCombinations> found;
    std::array<double, kCombinations> losses{};
    const double work = kCombinations * work_of<Z>(2 * set_.stack.rows(), set_.size(), set_.size());
    team_.run(kCombinations, work, [&](Index which) {
      Team alone;
      Matrix<Z> own = which < 2 ? copy_of<Z>(probes_[which]) : probe(which);
      if (turn.rows > 0) own = product<Z>(alone, turn, own);
      std::vector<Z> shares(set_.count());
      for (Index k = 0; k < set_.count(); ++k) shares[k] = response(own, k) * set_.weights[k];
      Matrix<Z> matrix = combination(shares);
      scale<Z>(matrix, 1 / largest_modulus(matrix));
      found[which] = eigenvectors_of(alone, matrix);
      const double loss = Frame(found[which], ones(set_.size())).loss(alone, set_, kInfinity);
      losses[which] = std::isnan(loss) ? kInfinity : loss;
    });
    return std::move(found[std::min_element(losses.begin(), losses.end()) - losses.begin()]);
  }

 private:
  static constexpr Index kCombinations = 3;

  Matrix<Z> probe(Index which) const {
    const Index size = set_.size();
    Matrix<Z> result(size, size);
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0, place = (which * size + i) * size; j < size; ++j, ++place)
        result.set(i, j,
                   {starts::generic_entry(place),
                    starts::generic_entry(place + kCombinations * size * size)});
    }
    return result;
  }

  Z response(Input<Z> probe, Index k) const {
    const ConstView<Z> member = set_.stack.member(k);
    return {inner<Z>(probe, member), inner<double>(probe.imaginary_part(), member.real_part()) -
                                         inner<double>(probe.real_part(), member.imaginary_part())};
  }

  Matrix<Z> combination(const std::vector<Z>& shares) const {
    Matrix<Z> total(set_.size(), set_.size());
    for (Index k = 0; k < set_.count(); ++k) {
      const ConstView<Z> member = set_.stack.member(k);
      total.assign(
          [&](Index i, Index j) { return total.load(i, j) + member.load(i, j) * shares[k]; });
    }
    return total;
  }

  static double largest_modulus(Input<Z> matrix) {
    const double unit = magnitude<Z>(matrix);
    DoubleVector largest = splat<DoubleVector>(1);
    matrix.each([&](Index i, Index j) {
      largest = larger(largest, squared(matrix.load(i, j) * (1 / unit)));
    });
    return unit * root(largest_lane(largest));
  }

  // Where an eigenvalue repeats, its copies are told apart by a share of their size.
  static Matrix<Z> eigenvectors_of(Team& team, Input<Z> matrix) {
    Matrix<Z> shifted = copy_of<Z>(matrix);
    add_to_diagonal<Z>(shifted, Z{2, 0});
    return Schur<Z>(std::move(shifted)).left_eigenvectors(team);
  }

  // Returns whether only rounding keeps two eigenvectors of a matrix apart.
  bool is_defective(Input<Z> matrix, const Frame& frame, double power) const {
    constexpr double kErrorsApart = 32, kRoundingsInDouble = 32, kCosineRoundings = 8;
    const Index size = set_.size();
    const double eps = set_.eps, rounding = is_single(eps) ? eps : kRoundingsInDouble * eps;
    const Matrix<Z> images = product<Z>(team_, rows, matrix), mirrored = adjoint_of<Z>(rows);
    const Matrix<Z> cosines = product<Z>(team_, rows, mirrored);
    std::vector<Z> values(size);
    std::vector<double> errors(size);
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < size; ++j) values[i] = values[i] + images.at(i, j) * mirrored.at(j, i);
      Z of_solve{};
      for (Index j = 0; j < size; ++j) {
        of_solve =
            of_solve + (images.at(i, j) - values[i] * rows.at(i, j)) * frame.columns.at(j, i);
        errors[i] += squared(rounding) * power * squared(frame.columns.at(j, i));
      }
      errors[i] += squared(of_solve);
      for (Index j = 0; j < i; ++j) {
        const double gap = squared(values[i] - values[j]), cosine = squared(cosines.at(i, j));
        const bool apart = gap > squared(kErrorsApart) * smaller(errors[i], errors[j]);
        if (!apart && !(gap * cosine < eps * power * (1 - cosine - kCosineRoundings * eps)))
          return true;
      }
    }
    return false;
  }

  Team& team_;
  const BalancedSet& set_;
  std::vector<Matrix<Z>> probes_;
};

}  // namespace jaxjd::joint_eig
