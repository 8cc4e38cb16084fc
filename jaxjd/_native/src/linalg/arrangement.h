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
  Orders<T> orders;
  for (Index problem = 0; problem < kProblems<T>; ++problem) {
    Order& order = orders[problem];
    order.resize(keys.size());
    std::iota(order.begin(), order.end(), 0);
    const auto key = [&](Index i) {
      return larger<double>(of_problem(keys[i], problem), -kInfinity);
    };
    std::sort(order.begin(), order.end(),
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
