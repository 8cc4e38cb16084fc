// Cardoso and Souloumiac's rotation for orthogonal least squares. iterations/jacobi.py derives it.
#pragma once

#include "problems/packed_stack.h"

namespace jaxjd::jacobi {

template <class S>
using Axes = std::array<std::array<S, 3>, 3>;

// Turns the plane (p, q) of a symmetric matrix so that its larger eigenvalue comes first.
template <class S>
void turn_plane(Axes<S>& gram, Axes<S>& axes, int p, int q) {
  const S gap = gram[p][p] - gram[q][q], coupling = 2 * gram[p][q];
  const S spread = root(gap * gap + coupling * coupling);
  const S x = where(gap >= 0, spread + gap, coupling), y = where(gap >= 0, coupling, spread - gap);
  const S length = root(x * x + y * y);
  const S cosine = where(spread > 0, x / length, 1), sine = where(spread > 0, y / length, 0);
  const auto turn = [&](S& first, S& second) {
    const S turned = cosine * first + sine * second;
    second = cosine * second - sine * first;
    first = turned;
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
  Axes<Scalar<T>> gram{}, axes{{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}};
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
  const Scalar<T> cosine = root(0.5 * (1 + absolute(axes[0][0])));
  const Scalar<T> factor = where(axes[0][0] < 0, -0.5, 0.5) / cosine;
  pair.a = pair.d = number<T>(cosine);
  pair.b = number<T>(axes[0][1] * factor, axes[0][2] * factor);
  pair.c = -conj(pair.b);
}

}  // namespace jaxjd::jacobi
