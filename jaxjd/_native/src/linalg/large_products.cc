// Products whose right factor does not fit in the cache. Both factors are copied piece by piece
// into the order in which a tile of registers reads them.
#include "base/registers.h"
#include "linalg/products.h"

namespace jaxjd {
namespace {

// A panel of B, of this depth, stays in the first cache, and a piece of A in the second.
constexpr Index kTileRows = 6, kDepth = 128, kPieceRows = 22 * kTileRows;

// Each entry is summed in the same order whatever the width of a tile.
constexpr Index kTilePacks = kRegisters / 8;
template <class R>
constexpr Index kTileWidth = kTilePacks * kLength<Register<R>>;

// Puts the product of `depth` columns of a tile of A and as many rows of a panel of B into
// `target`.
template <class R>
[[gnu::noinline]] void multiply_tile(const R* a, const R* b, Index depth, const View<R>& target,
                                     Into into) {
  constexpr Index kRow = kTileWidth<R> / kLanes<R>;
  for (Index i = 0; i < target.rows; ++i) {
    __builtin_prefetch(target.re + i * target.stride);
    __builtin_prefetch(target.re + i * target.stride + target.cols - 1);
  }
  const auto* panel = reinterpret_cast<const Register<R>*>(b);
  Register<R> sums[kTileRows * kTilePacks] = {};
#pragma GCC unroll 2
  for (Index step = 0; step < depth; ++step, a += kTileRows, panel += kTilePacks) {
#pragma GCC unroll 24
    for (Index sum = 0; sum < kTileRows * kTilePacks; ++sum)
      sums[sum] += a[sum / kTilePacks] * panel[sum % kTilePacks];
  }
  Pack<R> result[kTileRows * kRow];
#pragma GCC unroll 24
  for (Index sum = 0; sum < kTileRows * kTilePacks; ++sum) {
    const Register<R> value = sums[sum];
    std::memcpy(result + sum * kRow / kTilePacks, &value, sizeof value);
  }
  const View<R> c = target;
  if (c.rows == kTileRows && c.cols == kTileWidth<R>) {
#pragma GCC unroll 48
    for (Index n = 0; n < kTileRows * kRow; ++n)
      put(result[n], into, c, n / kRow, n % kRow * kLanes<R>);
  } else {
    c.each([&](Index i, Index j) { put(result[i * kRow + j / kLanes<R>], into, c, i, j); });
  }
}

// Gives each tile a row of `tiles`. The last one is filled up by repeating a row of A.
template <class R>
void line_up(ConstView<R> a, Left left, Index top, Index height, Index first, Index depth,
             View<R> tiles) {
  const Index row_step = left == Left::kPlain ? a.stride : 1;
  const Index depth_step = left == Left::kPlain ? 1 : a.stride;
  for (Index tile = 0; tile * kTileRows < height; ++tile) {
    const R* rows[kTileRows];
    for (Index i = 0; i < kTileRows; ++i) {
      const Index row = top + std::min(tile * kTileRows + i, height - 1);
      rows[i] = a.re + row * row_step + first * depth_step;
    }
    for (Index step = 0; step < depth; ++step) {
#pragma GCC unroll 6
      for (Index i = 0; i < kTileRows; ++i)
        tiles.set(tile, step * kTileRows + i, rows[i][step * depth_step]);
    }
  }
}

}  // namespace

template <class R>
void multiply_large(ConstView<R> a, Left left, ConstView<R> b, View<R> c, Into into) {
  Matrix<R> tiles(kPieceRows / kTileRows, kTileRows * kDepth, Unset{}),
      panel(kDepth, kTileWidth<R>);
  for (Index top = 0; top < c.rows; top += kPieceRows) {
    stop_if_asked();
    const Index height = std::min(kPieceRows, c.rows - top);
    for (Index first = 0; first < b.rows; first += kDepth) {
      const Index depth = std::min(kDepth, b.rows - first);
      const Into way = first > 0 && into == Into::kReplace ? Into::kAdd : into;
      line_up<R>(a, left, top, height, first, depth, tiles);
      for (Index column = 0; column < c.cols; column += kTileWidth<R>) {
        const Index width = std::min(kTileWidth<R>, c.cols - column);
        copy<R, R>(b.block(first, depth, column, width),
                   panel.view().block(0, depth, 0, round_up(width, kLanes<R>)));
        // The rows of the next panel lie too far apart for the processor to foresee them.
        const Index next = std::min(column + 2 * kTileWidth<R>, c.cols) - 1;
        const Index ahead = (depth * kTileRows + height - 1) / height;
        for (Index row = 0, step = 0; row < height; row += kTileRows) {
          for (const Index end = std::min(step + ahead, depth); step < end; ++step)
            __builtin_prefetch(b.re + (first + step) * b.stride + next, 0, 2);
          multiply_tile<R>(tiles.band(row / kTileRows, 1).re, panel.view().re, depth,
                           c.block(top + row, std::min(kTileRows, height - row), column, width),
                           way);
        }
      }
    }
  }
}

template void multiply_large(ConstView<float>, Left, ConstView<float>, View<float>, Into);
template void multiply_large(ConstView<double>, Left, ConstView<double>, View<double>, Into);

}  // namespace jaxjd
