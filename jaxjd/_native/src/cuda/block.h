// What the threads of a block do together: sums, products and adjoints.
//
// All threads must call each of these. Each function leaves the scratch matrices free again.
#pragma once

#include "tiles.h"

namespace jaxjd {

// A matrix in shared memory. The spare tile puts neighbouring rows in different banks.
struct Scratch {
  Tile tiles[kRows][kLanes + 1];

  void write(const Tile& tile) { tiles[own_row()][own_lane()] = tile; }

  // Returns this thread's columns of a row of the matrix, or of its adjoint.
  Tile row(int index) const { return tiles[index][own_lane()]; }
  Tile row_of_adjoint(int index) const {
    return each([&](int place) {
      if (index >= kSize || own_column(place) >= kSize) return Number{};
      return conjugate(tiles[own_column(place)][index / kOwn].at[index % kOwn]);
    });
  }

  // Returns the product with the matrix whose rows `right(index)` gives.
  template <class Rows>
  Tile times(Rows right) const {
    Tile sum{};
#pragma unroll
    for (int lane = 0; lane * kOwn < kSize; ++lane) {
      const Tile factors = tiles[own_row()][lane];
#pragma unroll
      for (int place = 0; place < kOwn; ++place) {
        if (lane * kOwn + place >= kSize) continue;
        const Tile other = right(lane * kOwn + place);
        sum = sum + each([&](int column) { return factors.at[place] * other.at[column]; });
      }
    }
    return sum;
  }
};

struct Shared {
  Tile matrices[kCount][kSize][kLanes];
  Scratch left, right;
  float weights[kCount], diagonals[kCount][kSize], slopes[kCount][kSize];
  float of_warps[kThreads / kWarp];
};
static_assert(sizeof(Shared) <= JAXJD_SHARED_BYTES);

// Only memory that is sized at the launch can exceed 48 KB.
extern __shared__ Shared shared_memory[];
inline Shared& shared() { return shared_memory[0]; }

// Every thread must get the same bits. A plain sum could be fused with a product before it, and
// would then round differently in the two threads of an exchange.
struct Sum {
  float operator()(float a, float b) const { return __fadd_rn(a, b); }
};

struct Largest {
  float operator()(float a, float b) const { return fmaxf(a, b); }
};

// Combines the values of each group of `kWidth` neighbouring threads, for all of them.
template <int kWidth, class Combine>
inline float across(float value, Combine combine) {
#pragma unroll
  for (int distance = kWidth / 2; distance > 0; distance /= 2)
    value = combine(value, __shfl_xor_sync(~0U, value, distance));
  return value;
}

inline float sum_in_row(float value) { return across<kLanes>(value, Sum{}); }

template <class Combine>
inline float across_block(float value, Combine combine) {
  value = across<kWarp>(value, combine);
  if constexpr (kThreads > kWarp) {
    if (threadIdx.x % kWarp == 0) shared().of_warps[threadIdx.x / kWarp] = value;
    __syncthreads();
    value = shared().of_warps[0];
#pragma unroll
    for (int warp = 1; warp < kThreads / kWarp; ++warp)
      value = combine(value, shared().of_warps[warp]);
    __syncthreads();
  }
  return value;
}

inline float total(float value) { return across_block(value, Sum{}); }
inline float largest(float value) { return across_block(value, Largest{}); }
inline float inner(const Tile& a, const Tile& b) { return total(own_inner(a, b)); }

inline Tile product(const Tile& left, const Tile& right) {
  shared().left.write(left);
  shared().right.write(right);
  __syncthreads();
  const Tile result = shared().left.times([](int index) { return shared().right.row(index); });
  __syncthreads();
  return result;
}

inline Tile adjoint(const Tile& matrix) {
  shared().left.write(matrix);
  __syncthreads();
  const Tile result = shared().left.row_of_adjoint(own_row());
  __syncthreads();
  return result;
}

}  // namespace jaxjd
