// Eigenvectors of a Hermitian matrix, and singular vectors. What fails to converge is NaN, which
// ends the solve as a breakdown.
#pragma once

#include "linalg/arrangement.h"
#include "linalg/tridiagonal.h"
#include "runtime/contracts.h"

namespace jaxjd {

// An eigendecomposition takes as long as this many products of its size.
constexpr double kEigenWork = 20;

// Returns the `count` leading eigenvectors as columns, and all eigenvalues in falling order.
template <class T>
Matrix<T> eigenvectors(Team& team, Input<T> given, Index count, std::vector<double>& values) {
  // This many columns at a time stay in the cache while all transforms pass over them.
  constexpr Index kStrip = Rotations<Real<T>>::kPacks * kLanes<T>;
  const Index size = given.rows;
  const double unit = magnitude<T>(given);
  Matrix<T> matrix = copy_of<T>(given), columns(size, count);
  scale<T>(matrix, 1 / unit);
  Tridiagonal<T> reflections(std::move(matrix));
  Rotations<Real<T>> rotations;
  const bool found = rotations.diagonalize(reflections.main, reflections.side) && unit < kInfinity;
  const Order order = falling_orders<T>(reflections.main)[0];
  values.resize(size);
  for (Index j = 0; j < size; ++j) values[j] = found ? reflections.main[order[j]] * unit : kNaN;
  // An eigenvalue that was found early has fewer rotations to undo, so such ones share a strip.
  std::vector<Index> wanted(count);
  std::iota(wanted.begin(), wanted.end(), 0);
  if (count > kStrip)
    std::sort(wanted.begin(), wanted.end(), [&](Index i, Index j) { return order[i] < order[j]; });
  std::mutex mutex;
  team.run((count + kStrip - 1) / kStrip, 4 * work_of<T>(size, size, count), [&](Index part) {
    const Index left = part * kStrip;
    Matrix<T> strip(size, std::min(kStrip, count - left));
    Index lowest = 0;
    for (Index j = 0; j < strip.cols(); ++j) {
      strip.set(order[wanted[left + j]], j, number<T>(found ? 1 : kNaN));
      lowest = std::max(lowest, order[wanted[left + j]]);
    }
    rotations.carry_back(strip.view().real_part(), lowest);
    reflections.carry_back(strip);
    // Two threads would compete for the same lines of the cache.
    const std::scoped_lock lock(mutex);
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < strip.cols(); ++j) columns.set(i, wanted[left + j], strip.at(i, j));
    }
  });
  return columns;
}

// The rotation that makes entry (p, q) of a Hermitian matrix zero, where it is `turning`.
template <class T>
struct Rotation {
  using S = Scalar<T>;
  Index p = 0, q = 0;
  Mask<T> turning = false;
  S cosine = 1, shift = 0;
  T sine{};

  Rotation() = default;
  Rotation(Mask<T> wanted, const ConstView<T>& matrix, Index upper, Index lower)
      : p(upper), q(lower), turning(wanted) {
    const T coupling = matrix.at(p, q);
    const S half_gap = 0.5 * (real(matrix.at(q, q)) - real(matrix.at(p, p)));
    const S radius = root(squared(half_gap) + squared(coupling));
    const S reach = absolute(half_gap) + radius, sign = where(half_gap < 0, -1, 1);
    const S factor = where(turning, sign / root(2 * radius * reach), 0);
    cosine = where(turning, reach * absolute(factor), 1);
    shift = 2 * sign * radius * squared(coupling) * squared(factor);
    sine = coupling * factor;
  }
};

// Applies it to the matrix, of which only the upper triangle is kept, and to `rows`.
template <class T>
inline void rotate_away(const Rotation<T>& rotation, const View<T> matrix, const View<T> rows) {
  const Index p = rotation.p, q = rotation.q;
  const Scalar<T> cosine = rotation.cosine;
  const T sine = rotation.sine;
  const auto turn = [&](auto upper, auto lower) {
    return std::pair{upper * cosine - lower * sine, lower * cosine + upper * conj(sine)};
  };
  for (Index j = 0; j < rows.cols; j += kLanes<T>) {
    const auto [upper, lower] = turn(rows.load(p, j), rows.load(q, j));
    rows.store(p, j, upper);
    rows.store(q, j, lower);
  }
  for (Index j = 0; j < p; ++j) {
    const auto [upper, lower] = turn(conj(matrix.at(j, p)), conj(matrix.at(j, q)));
    matrix.set(j, p, conj(upper));
    matrix.set(j, q, conj(lower));
  }
  for (Index j = p + 1; j < q; ++j) {
    const auto [upper, lower] = turn(matrix.at(p, j), conj(matrix.at(j, q)));
    matrix.set(p, j, upper);
    matrix.set(j, q, conj(lower));
  }
  for (Index j = q + 1; j < matrix.cols; ++j) {
    const auto [upper, lower] = turn(matrix.at(p, j), matrix.at(q, j));
    matrix.set(p, j, upper);
    matrix.set(q, j, lower);
  }
  matrix.set(p, p, number<T>(real(matrix.at(p, p)) - rotation.shift));
  matrix.set(q, q, number<T>(real(matrix.at(q, q)) + rotation.shift));
  matrix.set(p, q, where(rotation.turning, T{}, matrix.at(p, q)));
}

// Diagonalizes a Hermitian matrix by Jacobi's rotations, and returns the `count` leading ones of
// the rotated `rows`, as columns. Entries below `noise` times the largest one count as zero, and so
// do those that ask for less than the `least_angle`.
template <class T>
Matrix<T> leading_by_rotations(Matrix<T> matrix, Matrix<T> rows, double noise, Index count,
                               double least_angle = 0) {
  // The rotations converge quadratically, within about ten sweeps even from nowhere.
  constexpr int kMostSweeps = 60;
  constexpr double kOrthogonal = 64 * kEpsilon<T>;
  const Index size = matrix.rows();
  scale<T>(matrix, 1 / magnitude<T>(matrix));
  const Mask<T> finite = is_finite<T>(matrix);
  const View<T> entries = matrix;
  std::vector<Rotation<T>, Recycling<Rotation<T>>> round(size / 2);
  Mask<T> turned = true;
  for (int sweep = 0; sweep < kMostSweeps && any(turned); ++sweep) {
    turned = false;
    // The rotations of a round share no row, so the processor can find them side by side.
    for (Index number = 2; number < 2 * size; ++number) {
      const Index distance = number / 2;
      Index taken = 0;
      for (Index top = number % 2 * distance; top + distance < size; top += 2 * distance) {
        for (Index p = top, q = p + distance; p < top + distance && q < size; ++p, ++q) {
          const Scalar<T> first = real(entries.at(p, p)), second = real(entries.at(q, q));
          const Mask<T> turning = squared(entries.at(p, q)) >
                                  squared(kOrthogonal) * absolute(first * second) + squared(noise) +
                                      squared(least_angle * (first - second));
          if (any(turning)) round[taken++] = Rotation<T>(turning, entries, p, q);
          turned = turned || turning;
        }
      }
      if (!kIsWide<T>) stop_if_asked();
      for (Index n = 0; n < taken; ++n) rotate_away<T>(round[n], entries, rows);
    }
  }
  Scalars<T> values(size);
  for (Index i = 0; i < size; ++i) values[i] = real(matrix.at(i, i));
  scale<T>(rows, where(finite && !turned, 1, kNaN));
  const Matrix<T> sorted = rows_in_order<T>(rows, falling_orders<T>(values));
  return adjoint_of<T>(sorted.band(0, count));
}

// Gives each column the phase of its sum with arbitrary weights. Starts depend on these phases, so
// they must not tell which method found the columns. Larger matrices have only one method.
template <class T>
Matrix<T> in_fixed_phases(Matrix<T> columns) {
  if (columns.rows() > kLargestInLanes) return columns;
  Matrix<T> phases(1, columns.cols());
  for (Index i = 0; i < columns.rows(); ++i)
    add<T>(columns.band(i, 1), 1 / std::sqrt(static_cast<double>(i) + 1.5), phases);
  for (Index j = 0; j < columns.cols(); ++j) phases.set(0, j, conj(phase(phases.at(0, j))));
  columns.assign([&](Index i, Index j) { return columns.load(i, j) * phases.load(0, j); });
  return columns;
}

// Returns the `count` leading eigenvectors as columns, to single precision if `roughly`.
template <class T>
Matrix<T> leading_basis(Team& team, Input<T> matrix, Index count, bool roughly = false) {
  // The steps on a tridiagonal matrix go their own way for each problem, and rotations do not.
  if constexpr (kIsWide<T>) {
    return in_fixed_phases<T>(leading_by_rotations<T>(copy_of<T>(matrix), identity<T>(matrix.rows),
                                                      kEpsilon<T>, count,
                                                      roughly ? kEpsilon<float> : 0));
  } else {
    using S = Single<T>;
    std::vector<double> values;
    return in_fixed_phases<T>(
        roughly ? copy_as<T, S>(eigenvectors<S>(team, copy_as<S, T>(matrix), count, values))
                : eigenvectors<T>(team, matrix, count, values));
  }
}

// Returns the `count` leading right singular vectors of `F`, as columns. The eigenvectors of `F* F`
// lose the small ones. But they grade the columns of `F`, and Jacobi's rotations then resolve each
// pair of those on its own scale.
template <class T>
Matrix<T> singular_vectors(Team& team, Input<T> factor, Index count) {
  const Matrix<T> rough =
      leading_basis<T>(team, product<T>(team, factor, factor, Left::kAdjoint), factor.cols);
  const Matrix<T> graded = product<T>(team, factor, rough);
  return in_fixed_phases<T>(
      leading_by_rotations<T>(product<T>(team, graded, graded, Left::kAdjoint),
                              adjoint_of<T>(rough), squared(kEpsilon<T>), count));
}

// Returns the unitary matrix that is nearest to a regular one.
template <class T>
Matrix<T> polar_factor(Team& team, Input<T> matrix) {
  const Matrix<T> right = singular_vectors<T>(team, matrix, matrix.cols);
  const Matrix<T> left = orthonormalized<T>(team, product<T>(team, matrix, right));
  return product<T>(team, left, adjoint_of<T>(right));
}

}  // namespace jaxjd
