// The search for each iteration.
#pragma once

#include <stdexcept>

#include "iterations/lbfgs.h"
#include "iterations/sweeps.h"
#include "iterations/wedge.h"

namespace jaxjd {

template <class T>
std::unique_ptr<Search<T>> new_search(Criterion<T>& criterion, const Method& method) {
  if (method.iteration == Iteration::kLbfgs)
    return std::make_unique<lbfgs::Search<T>>(criterion, method);
  if (method.iteration == Iteration::kPham || method.iteration == Iteration::kJacobi)
    return std::make_unique<sweeps::Search<T>>(criterion, method);
  if constexpr (kIsWide<T>) throw std::invalid_argument("this iteration does not run in lanes");
  else return std::make_unique<wedge::Search<T>>(criterion, method);
}

}  // namespace jaxjd
