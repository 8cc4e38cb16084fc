// What the handler gives to a solve, and what it gets back. `primitive.py` has the same codes.
#pragma once

#include <cstdint>

#include "team.h"

namespace jaxjd {

enum class Status : std::uint8_t {
  kConverged,
  kMaxSteps,
  kStalled,
  kNotFinite,
  kBadWeights,
  kNotSymmetric,
  kNotDefinite,
  kBadInit,
  kBadOption,
  kBreakdown,
  kNoSolution,
};

enum class KindCode : std::uint8_t {
  kDefinite,
  kSquare,
  kSymmetric,
  kSemidefinite,
  kRoughSemidefinite
};
enum class Loss : std::uint8_t { kLogDet, kLeastSquares };
enum class Iteration : std::uint8_t { kLbfgs, kWedge, kFfdiag, kUwedge, kPham, kJacobi };

struct Method {
  KindCode kind;
  Loss loss;
  bool orthogonal;
  Iteration iteration;
  Index count, size, n_components, rank;
  double slack;
};

// Dense row-major numbers in one of the four floating dtypes.
struct Numbers {
  void* data;
  bool single, complex;
};

// One problem of a batch. Without a start, `init.data` is null.
struct Inputs {
  Numbers matrices, weights, init;
  double tol;
  Index max_steps;
  double regularization;
};

struct Outputs {
  Numbers diagonalizer, diagonals, mixing, loss;
  std::int32_t *num_steps, *status;
};

// Whatever the dtype of the input, this checks and finishes in double precision.
void solve(Team& team, const Method& method, const Inputs& inputs, const Outputs& outputs);

}  // namespace jaxjd
