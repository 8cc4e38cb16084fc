// The order of the rows and their phases, as in pipeline/order.py.
#pragma once

#include "buffers.h"
#include "linalg.h"

namespace jaxjd {

// Returns for each row the vector that it must have a real, positive inner product with.
template <class T>
Matrix<T> phase_references(const Method& method, const Inputs& inputs, Input<T> rows) {
  Matrix<T> references(rows.rows, rows.cols);
  if (method.follows_init) {
    read<T>(inputs.init, 0, references);
    normalize_rows<T>(references);
    return references;
  }
  for (Index i = 0; i < rows.rows; ++i) {
    Index largest = 0;
    for (Index j = 1; j < rows.cols; ++j)
      largest = squared(rows.at(i, j)) > squared(rows.at(i, largest)) ? j : largest;
    references.set(i, largest, number<T>(1));
  }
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
std::vector<Index> continuing_order(Team& team, Input<T> start, Input<T> found) {
  const Index size = start.cols;
  const Matrix<T> forth = product<T>(team, inverse<T>(found), start), back = inverse<T>(forth);
  std::vector<std::pair<double, Index>> pairs;
  for (Index pair = 0; pair < size * size; ++pair) {
    const double closeness =
        modulus(back.at(pair / size, pair % size) * forth.at(pair % size, pair / size));
    pairs.emplace_back(closeness > 0 ? -closeness : 0, pair);
  }
  std::sort(pairs.begin(), pairs.end());
  std::vector<Index> order(size, -1);
  std::vector<bool> taken(size);
  for (const auto& [distance, pair] : pairs) {
    if (order[pair / size] >= 0 || taken[pair % size]) continue;
    order[pair / size] = pair % size;
    taken[pair % size] = true;
  }
  return order;
}

}  // namespace jaxjd
