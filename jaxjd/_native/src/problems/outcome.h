// What an iteration is given and what it returns, as `Limits` and `Outcome` in contracts.py.
#pragma once

#include "base/matrix.h"
#include "runtime/contracts.h"

namespace jaxjd {

// With a `slack` above zero, `least_value` is the value of the objective at a loss of zero.
template <class S>
struct LimitsIn {
  S tol = 0, max_steps = 0, steps_taken = 0;
  double slack = 0, least_value = 0;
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

constexpr double kDefaultTol = 1e-7;

// The stage in single precision is the rough one.
template <class T>
constexpr bool kIsRough = std::is_same_v<Float<T>, float>;

// The error up to which a solver that rounding has stopped counts as converged.
template <class T>
constexpr double kResolution = kIsRough<T> ? 4e-5 : 2e-6;

}  // namespace jaxjd
