// How an N × N matrix is spread over the registers of a block.
//
// `kLanes` neighbouring threads share a row, and each holds a tile of `kOwn` consecutive entries.
// Entries beyond N, in either direction, are zero. `kernel.py` defines the macros for each shape.
#pragma once

namespace jaxjd {

constexpr int kSize = JAXJD_SIZE, kCount = JAXJD_COUNT;
constexpr int kLanes = JAXJD_LANES, kThreads = JAXJD_THREADS, kWarp = 32;
constexpr int kOwn = (kSize + kLanes - 1) / kLanes, kRows = kThreads / kLanes;
static_assert(kWarp % kLanes == 0 && kThreads % kWarp == 0 && kRows >= kSize);

constexpr float kEpsilon = 0x1p-23F, kLargest = 0x1.fffffeP127F;

inline bool is_finite(float x) { return fabsf(x) <= kLargest; }

#if JAXJD_COMPLEX
struct Number {
  float re, im;
};

inline Number operator+(Number a, Number b) { return {a.re + b.re, a.im + b.im}; }
inline Number operator-(Number a, Number b) { return {a.re - b.re, a.im - b.im}; }
inline Number operator*(float a, Number b) { return {a * b.re, a * b.im}; }
inline Number operator*(Number a, Number b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
inline Number conjugate(Number a) { return {a.re, -a.im}; }
inline float real_product(Number a, Number b) { return a.re * b.re + a.im * b.im; }
inline Number number(float real) { return {real, 0}; }
#else
using Number = float;

inline Number conjugate(Number a) { return a; }
inline float real_product(Number a, Number b) { return a * b; }
inline Number number(float real) { return real; }
#endif

// With this alignment, one instruction reads a whole tile from shared memory.
template <class Entry>
struct alignas(sizeof(Entry) * (kOwn & -kOwn)) TileOf {
  Entry at[kOwn];
};

using Tile = TileOf<Number>;
using RealTile = TileOf<float>;

inline int own_row() { return static_cast<int>(threadIdx.x) / kLanes; }
inline int own_lane() { return static_cast<int>(threadIdx.x) % kLanes; }
inline int own_column(int place) { return own_lane() * kOwn + place; }
inline bool is_inside(int place) { return own_row() < kSize && own_column(place) < kSize; }

// Returns the tile of `entry(place)`. Unrolling keeps a tile in registers, which have no index.
template <class Function>
inline auto each(Function entry) {
  TileOf<decltype(entry(0))> tile;
#pragma unroll
  for (int place = 0; place < kOwn; ++place) tile.at[place] = entry(place);
  return tile;
}

template <class Function>
inline float sum_of_each(Function term) {
  float sum = 0;
#pragma unroll
  for (int place = 0; place < kOwn; ++place) sum += term(place);
  return sum;
}

template <class Condition>
inline Tile only_where(const Tile& tile, Condition holds) {
  return each([&](int place) { return holds(place) ? tile.at[place] : Number{}; });
}

inline Tile operator+(const Tile& a, const Tile& b) {
  return each([&](int place) { return a.at[place] + b.at[place]; });
}

inline Tile operator-(const Tile& a, const Tile& b) {
  return each([&](int place) { return a.at[place] - b.at[place]; });
}

inline Tile operator*(float factor, const Tile& tile) {
  return each([&](int place) { return factor * tile.at[place]; });
}

// Returns this thread's share of the real inner product of two matrices.
inline float own_inner(const Tile& a, const Tile& b) {
  return sum_of_each([&](int place) { return real_product(a.at[place], b.at[place]); });
}

inline Tile identity() {
  return each(
      [](int place) { return number(is_inside(place) && own_column(place) == own_row() ? 1 : 0); });
}

}  // namespace jaxjd
