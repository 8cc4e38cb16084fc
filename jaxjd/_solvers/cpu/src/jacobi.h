// Cardoso and Souloumiac's rotation for orthogonal least squares. iterations/jacobi.py derives it.
#pragma once

#include "packed_stack.h"

namespace jaxjd::jacobi {

using Axis = std::array<double, 3>;

// Turns the plane (p, q) of a symmetric matrix so that its larger eigenvalue comes first.
inline void turn_plane(std::array<Axis, 3>& gram, std::array<Axis, 3>& axes, int p, int q) {
  const double gap = gram[p][p] - gram[q][q], coupling = 2 * gram[p][q];
  const double spread = std::sqrt(gap * gap + coupling * coupling);
  if (!(spread > 0)) return;
  const double x = gap >= 0 ? spread + gap : coupling, y = gap >= 0 ? coupling : spread - gap;
  const double length = std::sqrt(x * x + y * y), cosine = x / length, sine = y / length;
  const auto turn = [&](double& first, double& second) {
    first = cosine * first + sine * std::exchange(second, cosine * second - sine * first);
  };
  for (int i = 0; i < 3; ++i) turn(gram[p][i], gram[q][i]);
  for (int i = 0; i < 3; ++i) turn(gram[i][p], gram[i][q]);
  for (int i = 0; i < 3; ++i) turn(axes[p][i], axes[q][i]);
}

template <class T>
void find_rotation(const PackedStack<T>& stack, Index place, PairTransform<T>& pair) {
  using Vector = RealPack<T>;
  constexpr int kParts = kIsComplex<T> ? 3 : 2, kAxisSweeps = kIsComplex<T> ? 3 : 1;
  Vector sums[kParts][kParts] = {}, power{};
  stack.each_upcoming_block(place, [&](Vector weights, Vector first, Vector second, Pack<T> cross) {
    const Vector parts[] = {first - second, real(cross + cross), imag(cross + cross)};
    for (int p = 0; p < kParts; ++p) {
      for (int q = 0; q <= p; ++q) sums[p][q] += weights * parts[p] * parts[q];
    }
    power += weights * (first * first + second * second);
  });
  std::array<Axis, 3> gram{}, axes{{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}};
  for (int p = 0; p < kParts; ++p) {
    for (int q = 0; q <= p; ++q) gram[p][q] = gram[q][p] = sum_lanes(sums[p][q]);
  }
  // Leaning toward no rotation by a rounding error stops equal profiles from spinning.
  gram[0][0] += squared(4.0 * kEpsilon<T>) * sum_lanes(power);
  for (int sweep = 0; sweep < kAxisSweeps; ++sweep) {
    if (kIsComplex<T>) turn_plane(gram, axes, 1, 2);
    turn_plane(gram, axes, 0, 1);
    if (kIsComplex<T>) turn_plane(gram, axes, 0, 2);
  }
  const double cosine = std::sqrt(0.5 * (1 + std::abs(axes[0][0])));
  const double factor = (axes[0][0] < 0 ? -0.5 : 0.5) / cosine;
  pair.a = pair.d = number<T>(cosine);
  pair.b = number<T>(axes[0][1] * factor, axes[0][2] * factor);
  pair.c = -conj(pair.b);
}

}  // namespace jaxjd::jacobi
