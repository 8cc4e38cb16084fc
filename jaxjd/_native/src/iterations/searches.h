// The iterations that go one pass at a time, and so can serve wide numbers too.
#pragma once

#include "iterations/lbfgs.h"
#include "iterations/sweeps.h"

namespace jaxjd {

// Returns null for any other iteration.
template <class T>
std::unique_ptr<Search<T>> new_search(Criterion<T>& criterion, Iteration iteration) {
  if (iteration == Iteration::kLbfgs) return std::make_unique<lbfgs::Search<T>>(criterion);
  if (iteration == Iteration::kPham || iteration == Iteration::kJacobi)
    return std::make_unique<sweeps::Search<T>>(criterion, iteration);
  return nullptr;
}

}  // namespace jaxjd
