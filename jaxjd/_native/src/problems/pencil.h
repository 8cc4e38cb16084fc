// Recognising an indefinite pair that no congruence diagonalizes, as in problems/pencil.py.
#pragma once

#include "linalg/linalg.h"

namespace jaxjd::pencil {

constexpr double kOutsideThePair = 1e-4, kLeastLogRadius = 1e-3;
constexpr int kSquarings = 16;

// Returns the largest matrix at unit norm, and removes that direction from the stack.
template <class T>
Matrix<T> take_largest(View<T> stack) {
  const auto energy = [&](Index k) { return inner<T>(stack.member(k), stack.member(k)); };
  Index best = 0;
  for (Index k = 1; k < stack.members(); ++k) best = energy(k) > energy(best) ? k : best;
  Matrix<T> largest = copy_of<T>(stack.member(best));
  if (energy(best) > 0) scale<T>(largest, 1 / std::sqrt(energy(best)));
  for (Index k = 0; k < stack.members(); ++k)
    add<T>(largest, -inner<T>(stack.member(k), largest), stack.member(k));
  return largest;
}

// Returns orthonormal matrices that span the whitened set, but no more than three.
template <class T>
std::vector<Matrix<T>> spanning_matrices(Team& team, Input<T> given, Input<T> whitener) {
  Matrix<T> stack = congruence<T>(team, given, whitener);
  for (Index k = 0; k < stack.members(); ++k)
    scale<T>(stack.member(k), 1 / magnitude<T>(stack.member(k)));
  std::vector<Matrix<T>> pair;
  while (pair.size() < 3 && largest_entry<T>(stack) > kOutsideThePair)
    pair.push_back(take_largest<T>(stack));
  return pair;
}

template <class T>
bool is_unsolvable_pair(Team& team, Input<T> stack, Input<T> whitener) {
  using Z = Complex<double>;
  // The first three matrices usually show that the set is no pair.
  if (stack.members() > 3 &&
      spanning_matrices<T>(team, stack.band(0, 3 * stack.cols), whitener).size() > 2)
    return false;
  const std::vector<Matrix<T>> pair = spanning_matrices<T>(team, stack, whitener);
  if (pair.size() != 2) return false;
  Matrix<Z> first = copy_as<Z, T>(pair[0]), plus = copy_as<Z, T>(pair[1]), minus = copy_of<Z>(plus);
  first.assign([&](Index i, Index j) { return first.load(i, j) * Z{0, 1}; });
  add<Z>(first, 1, plus);
  add<Z>(first, -1, minus);
  Matrix<Z> power = product<Z>(team, inverse<Z>(plus), minus);
  double growth = 0;
  for (int squaring = 0; squaring < kSquarings; ++squaring) {
    power = product<Z>(team, power, power);
    growth = 2 * growth + std::log(magnitude<Z>(power));
    scale<Z>(power, 1 / magnitude<Z>(power));
  }
  return growth > std::ldexp(kLeastLogRadius, kSquarings);
}

}  // namespace jaxjd::pencil
