// Whether input in single precision resolves each eigenvector, as in joint_eig/resolution.py.
#pragma once

#include "joint_eig/start.h"

namespace jaxjd::joint_eig {

inline Matrix<double> squares_of(Input<Z> matrix) {
  Matrix<double> squares(matrix.rows, matrix.cols);
  squares.assign([&](Index i, Index j) { return squared(matrix.load(i, j)); });
  return squares;
}

// `frame` is that of the rows that were found, and `criterion` is on the set in that frame.
inline bool is_resolved(const BalancedSet& set, const Frame& frame, const Criterion& criterion,
                        double tol) {
  constexpr double kResolvedAngle = 0.0175, kErrorsApart = 8;
  Team& team = criterion.team;
  const Index size = set.size();
  const Matrix<double> left = squares_of(frame.rows), right = squares_of(frame.columns);
  const Matrix<double> conditions = product<double>(team, left, right);
  Matrix<double> curvature(size, size), of_rounding(size, size), apart(size, size), blur(1, size);
  for (Index k = 0; k < set.count(); ++k) {
    Matrix<double> errors =
        product<double>(team, left, product<double>(team, squares_of(set.stack.member(k)), right));
    scale<double>(errors, squared(set.eps));
    Matrix<Z> member = copy_of<Z>(criterion.stack().member(k));
    const Matrix<Z> values = take_diagonal(member);
    for (Index i = 0; i < size; ++i)
      blur.set(0, i, errors.at(i, i) + squared(set.levels[k] * set.eps) * conditions.at(i, i));
    errors.each([&](Index i, Index j) {
      const DoubleVector gaps = squared(gaps_at(values, i, j)), own = errors.load(i, j);
      apart.store(i, j,
                  larger(apart.load(i, j),
                         gaps - squared(kErrorsApart) * (blur.load(0, j) + blur.at(0, i))));
      curvature.store(i, j, curvature.load(i, j) + gaps * set.weights[k]);
      of_rounding.store(i, j,
                        of_rounding.load(i, j) + (gaps + own) * own * squared(set.weights[k]));
    });
  }
  Point point(size, false);
  criterion.evaluate(identity<Z>(size), point, true);
  point.curvature.solve(point.gradient);
  const double allowed = std::max(kResolvedAngle, kAnglePerTol * static_cast<double>(size) * tol);
  for (Index i = 0; i < size; ++i) {
    const double angles = sum_packs<double>(apart.band(i, 1), [&](Index, Index j) {
      const DoubleVector own = of_rounding.load(i, j) / squared(curvature.load(i, j)) +
                               squared(point.gradient.load(i, j));
      return first_lanes(size - j, apart.load(i, j), 0) > 0 ? own * point.curvature.doubt(i, j)
                                                            : DoubleVector{};
    });
    if (!(angles <= squared(allowed))) return false;
  }
  return true;
}

}  // namespace jaxjd::joint_eig
