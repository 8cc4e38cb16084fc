// What an iteration is given and what it returns, as `Limits` and `Outcome` in contracts.py.
#pragma once

#include "base/matrix.h"
#include "runtime/contracts.h"

namespace jaxjd {

template <class S>
struct LimitsIn {
  S tol = 0, max_steps = 0, steps_taken = 0;
  double zero_of_loss = 0;
};
template <class T>
using Limits = LimitsIn<Scalar<T>>;

// A status as a number, since a mask chooses only among numbers.
constexpr double code(Status status) { return static_cast<double>(status); }

// Here a point is `X = B*`, with the filters in columns, so that a pack spans components.
template <class T>
struct Outcome {
  Matrix<T> columns;
  Scalar<T> num_steps = 0, status = 0;
};

// The stage in single precision is the rough one.
template <class T>
constexpr bool kIsRough = std::is_same_v<Float<T>, float>;

}  // namespace jaxjd
