// What the handler gives to a solve, and what it gets back.
#pragma once

#include <cmath>
#include <cstdint>

#include "runtime/team.h"

namespace jaxjd {

// A test holds these numbers to those of `jaxjd.Status`.
enum class Status : std::uint8_t {
  kConverged = 0,
  kMaxSteps = 1,
  kStalled = 2,
  kNotFinite = 3,
  kBadWeights = 4,
  kNotSymmetric = 5,
  kNotDefinite = 6,
  kBadInit = 7,
  kBadOption = 8,
  kBreakdown = 9,
  kNoSolution = 10,
  kDefective = 11,
  kSaddle = 13,
  kNoMinimum = 14,
};

inline bool has_result(Status status) {
  return status <= Status::kStalled || status == Status::kNoSolution || status >= Status::kSaddle;
}

enum class KindCode : std::uint8_t {
  kDefinite,
  kSquare,
  kSymmetric,
  kSemidefinite,
  kRoughSemidefinite,
  kSimilar
};
enum class Loss : std::uint8_t { kLogDet, kLeastSquares };
enum class Iteration : std::uint8_t { kLbfgs, kWedge, kFfdiag, kUwedge, kPham, kJacobi };

// The record of stopping_rule.py, which has the values and the reasons for them.
struct StoppingRule {
  double brisk_steps, finest_target, quadratic_gain;
  double least_gain, patience, downhill_patience, descends, single_resolution, double_resolution;
  double rough_tol, rough_patience, most_rough_steps;
  double least_steps, early_steps, early_tol, slack, cheap_work;
  double few_steps, most_nudges;

  double cheap_steps(double size) const { return std::floor(cheap_work / (size * size * size)); }
};

struct Method {
  KindCode kind;
  Loss loss;
  bool orthogonal;
  Iteration iteration;
  Index count, size, n_components, rank;
  bool follows_init;
  StoppingRule rule;

  bool is_factored() const {
    return kind == KindCode::kSemidefinite || kind == KindCode::kRoughSemidefinite;
  }
  // Whether the matrices must be so.
  bool is_hermitian() const { return kind != KindCode::kSquare && kind != KindCode::kSimilar; }
};

// Dense row-major numbers in one of the four floating dtypes. `data` is null for none.
struct Numbers {
  void* data;
  bool single, complex;
};

// One problem of a batch. `init` and `turn` may be missing.
struct Inputs {
  Numbers matrices, weights, init, turn;
  double tol;
  Index max_steps;
  double regularization;
};

// The differentiable fields of a solution, or their cotangents, of which any may be missing.
struct Fields {
  Numbers diagonalizer, diagonals, mixing, loss;
};

// `relative_loss` is the loss without the unit of the matrices.
struct Outputs : Fields {
  std::int32_t *num_steps, *status;
  Numbers relative_loss;
};

struct Batch {
  Index members;
  std::function<Inputs(Index)> inputs;
  std::function<Outputs(Index)> outputs;

  bool is_complex() const { return inputs(0).matrices.complex; }
};

// Those that are not wanted are missing.
struct InputCotangents {
  Numbers matrices, weights, regularization;
};

// Whatever the dtype of the input, this checks and finishes in double precision.
void solve(Team& team, const Method& method, const Inputs& inputs, const Outputs& outputs);

// Longer rows fill the registers themselves, so lanes serve no larger matrices than this.
constexpr Index kLargestInLanes = 12;

// Solves a batch of small problems, which take `work` multiplications in all.
bool is_for_lanes(const Method& method, const Batch& batch);
void solve_in_lanes(Team& team, const Method& method, const Batch& batch, double work);

// The gradient through a solution of all N components by congruence, in double precision.
void pull_back(Team& team, const Method& method, const Inputs& inputs, const Fields& solution,
               Status status, const Fields& cotangents, const InputCotangents& results);

}  // namespace jaxjd
