// The entry to the iterations, which are compiled apart from the code that surrounds them.
#pragma once

#include "iterations/stopping.h"
#include "problems/sets.h"

namespace jaxjd {

// Runs the iteration of the method from the identity. T is any of the four dtypes.
template <class T>
Outcome<T> iterate(Team& team, const Method& method, Set<T>& set, const Limits<T>& limits);

}  // namespace jaxjd
