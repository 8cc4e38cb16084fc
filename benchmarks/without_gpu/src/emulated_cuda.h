// As much of CUDA as the kernel uses, for a compiler of the host. `threads.cc` runs the threads.
#pragma once

#include <math.h>

#include <cstddef>

namespace emulated {

struct Position {
  unsigned x;
};

// A kernel as its library exports it. `run` is what each thread does.
struct Program {
  void (*run)(void** parameters);
  void* shared_memory;
  std::size_t shared_bytes;
};

extern Position thread_index, block_index;

// Waits for all threads of the block, and returns whether any gave a `vote`.
int barrier(int line, int vote);
// Returns the `value` of the thread of the same warp whose lane differs by these `bits`.
float exchange(unsigned mask, float value, int bits);

}  // namespace emulated

// NOLINTBEGIN(bugprone-reserved-identifier): these are CUDA's names.
#define __global__
#define __shared__
#define __launch_bounds__(...)
#define __syncthreads() emulated::barrier(__LINE__, 0)
#define __syncthreads_or(vote) emulated::barrier(__LINE__, vote)
#define __shfl_xor_sync emulated::exchange
#define threadIdx emulated::thread_index
#define blockIdx emulated::block_index

// What is volatile cannot be fused with a product.
inline float __fadd_rn(volatile float a, volatile float b) { return a + b; }
// NOLINTEND(bugprone-reserved-identifier)
