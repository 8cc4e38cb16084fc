// Putting the rows of each problem in an order of its own.
#pragma once

#include <numeric>

#include "base/matrix.h"

namespace jaxjd {

using Order = std::vector<Index, Recycling<Index>>;
template <class T>
using Orders = PerProblem<T, Order>;

// Returns the indices of `keys`, from the largest key down. NaN comes last.
template <class T>
Orders<T> falling_orders(const Scalars<T>& keys) {
  const auto count = static_cast<Index>(keys.size());
  const auto key = [&](Index i) { return larger(keys[i], Scalar<T>(-kInfinity)); };
  Orders<T> orders;
  for (Order& order : orders) order.resize(count);
  if constexpr (kIsWide<T>) {
    // Counting the keys that come first takes no branch.
    for (Index i = 0; i < count; ++i) {
      Scalar<T> place = 0;
      for (Index j = 0; j < count; ++j)
        place += where(j < i ? key(j) >= key(i) : key(j) > key(i), 1, 0);
      for (Index problem = 0; problem < kProblems<T>; ++problem)
        orders[problem][static_cast<Index>(of_problem(place, problem))] = i;
    }
  } else {
    std::iota(orders[0].begin(), orders[0].end(), 0);
    std::sort(orders[0].begin(), orders[0].end(),
              [&](Index i, Index j) { return key(i) > key(j) || (key(i) == key(j) && i < j); });
  }
  return orders;
}

template <class T>
Matrix<T> rows_in_order(Input<T> rows, const Orders<T>& orders) {
  Matrix<T> result(rows.rows, rows.cols);
  const View<T> target = result;
  for (Index problem = 0; problem < kProblems<T>; ++problem) {
    for (Index i = 0; i < rows.rows; ++i) {
      for (Index j = 0; j < rows.cols; ++j)
        target.set(i, j, problem, rows.at(orders[problem][i], j, problem));
    }
  }
  return result;
}

}  // namespace jaxjd
