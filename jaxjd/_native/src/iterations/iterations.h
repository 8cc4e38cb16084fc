// The entry to the iterations, which are compiled apart from the code that surrounds them.
#pragma once

#include "iterations/stopping.h"
#include "problems/sets.h"

namespace jaxjd {

// Runs the iteration of the method from the identity. T is any of the four dtypes.
template <class T>
Outcome<T> iterate(Team& team, const Method& method, Set<T>& set, const Limits<T>& limits);

// The columns that a shortcut has reached. If they are the solution, `stack` has the set there.
template <class T>
struct Shortcut {
  Outcome<T> outcome;
  Matrix<T> stack;
};

// Goes from `start` as far as nearly_exact.h leads. T is a dtype of double precision.
template <class T>
Shortcut<T> take_shortcut(Team& team, const Method& method, Input<T> stack,
                          const std::vector<double>& weights, Input<T> start,
                          const Limits<T>& limits);

}  // namespace jaxjd
