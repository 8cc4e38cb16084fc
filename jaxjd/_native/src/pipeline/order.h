// The order of the rows and their phases, as in pipeline/order.py.
#pragma once

#include "linalg/arrangement.h"
#include "linalg/linalg.h"
#include "runtime/buffers.h"

namespace jaxjd {

// Returns ones where the largest entry of each row is, and zeros elsewhere.
template <class T>
Matrix<T> largest_entries(Input<T> rows) {
  Matrix<T> references(rows.rows, rows.cols);
  for (Index i = 0; i < rows.rows; ++i) {
    Scalar<T> place = 0, largest = 0;
    for (Index j = 0; j < rows.cols; ++j) {
      const Scalar<T> size = squared(rows.at(i, j));
      place = where(size > largest, static_cast<double>(j), place);
      largest = larger(size, largest);
    }
    for (Index j = 0; j < rows.cols; ++j)
      references.set(i, j, number<T>(where(place == static_cast<double>(j), 1, 0)));
  }
  return references;
}

// Returns for each row the vector that it must have a real, positive inner product with.
template <class T>
Matrix<T> phase_references(const Method& method, const PerProblem<T, Inputs>& inputs,
                           Input<T> rows) {
  if (!method.follows_init) return largest_entries<T>(rows);
  Matrix<T> references(rows.rows, rows.cols);
  read<T>(inputs, &Inputs::init, 0, references);
  normalize_rows<T>(references);
  return references;
}

template <class T>
void fix_phases(View<T> rows, Input<T> references) {
  for (Index i = 0; i < rows.rows; ++i) {
    Pack<T> overlap{};
    for (Index j = 0; j < rows.cols; j += kLanes<T>)
      overlap = overlap + references.load(i, j) * conj(rows.load(i, j));
    scale_row<T>(rows, i, phase(sum_lanes(overlap)));
  }
}

// Returns which of the columns `found` continues each column of `start`, the closest pair first.
template <class T>
Orders<T> continuing_orders(Team& team, Input<T> start, Input<T> found) {
  const Index size = start.cols;
  const Matrix<T> forth = product<T>(team, inverse<T>(found), start), back = inverse<T>(forth);
  Scalars<T> closeness(size * size);
  for (Index i = 0; i < size; ++i) {
    for (Index j = 0; j < size; ++j)
      closeness[i * size + j] = larger(modulus(back.at(i, j) * forth.at(j, i)), 0.0);
  }
  Orders<T> orders = falling_orders<T>(closeness);
  for (Order& order : orders) {
    std::vector<bool> taken(size);
    for (const Index pair : std::exchange(order, Order(size, -1))) {
      if (order[pair / size] >= 0 || taken[pair % size]) continue;
      order[pair / size] = pair % size;
      taken[pair % size] = true;
    }
  }
  return orders;
}

}  // namespace jaxjd
