// The single-precision stage of L-BFGS. Each block solves one problem, in shared memory.
#include "lbfgs.h"

namespace jaxjd {

// Nothing can interrupt a kernel, so any further steps are left to the precise stage.
constexpr int kMostSteps = 2000;

inline void load_set(const Number* matrices, const float* weights) {
  for (int k = 0; k < kCount && own_row() < kSize; ++k) {
    const int first = (k * kSize + own_row()) * kSize;
    shared().matrices[k][own_row()][own_lane()] = each([&](int place) {
      return is_inside(place) ? matrices[first + own_column(place)] : Number{};
    });
  }
  for (int k = static_cast<int>(threadIdx.x); k < kCount; k += kThreads)
    shared().weights[k] = weights[k];
  // The barrier that opens the first evaluation stands between these writes and their readers.
}

}  // namespace jaxjd

// Every array has one member for each block: (K, N, N), (K,) and two scalars in, and (N, N) and a
// scalar out.
extern "C" __global__ void __launch_bounds__(JAXJD_THREADS, 1)
    jaxjd_first_stage(const jaxjd::Number* matrices, const float* weights, const float* tol,
                      const int* max_steps, jaxjd::Number* rows, int* num_steps) {
  using namespace jaxjd;
  const long long member = blockIdx.x;
  load_set(matrices + member * kCount * kSize * kSize, weights + member * kCount);
  const int limit = max_steps[member] < kMostSteps ? max_steps[member] : kMostSteps;
  const Outcome outcome = minimize(tol[member], limit);
#pragma unroll
  for (int place = 0; place < kOwn; ++place) {
    if (is_inside(place))
      rows[(member * kSize + own_row()) * kSize + own_column(place)] = outcome.rows.at[place];
  }
  if (threadIdx.x == 0) num_steps[member] = outcome.num_steps;
}
