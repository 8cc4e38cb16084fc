#include "linalg/products.h"

namespace jaxjd {
namespace {

// Up to this size the right factor stays in the cache as it is, and lining it up only costs time.
constexpr Index kLargestUnpacked = 160;

// Computes a tile of C in registers. Each entry is summed in the same order whatever the tile.
template <Index Rows, Index Packs, class R>
inline void tile(const R* a, Index row_step, Index depth_step, const ConstView<R>& b,
                 const View<R>& c, Index top, Index left, Into into) {
  Pack<R> sums[Rows][Packs] = {};
  for (Index depth = 0; depth < b.rows; ++depth, a += depth_step) {
#pragma GCC unroll 8
    for (Index i = 0; i < Rows; ++i) {
#pragma GCC unroll 4
      for (Index j = 0; j < Packs; ++j) {
        sums[i][j] += a[i * row_step] * b.load(depth, left + j * kLanes<R>);
      }
    }
  }
#pragma GCC unroll 8
  for (Index i = 0; i < Rows; ++i) {
#pragma GCC unroll 4
    for (Index j = 0; j < Packs; ++j) put(sums[i][j], into, c, top + i, left + j * kLanes<R>);
  }
}

template <Index Packs, class R>
void panel(ConstView<R> a, Left left, ConstView<R> b, View<R> c, Index column, Into into) {
  constexpr Index kRows = Packs == 1 ? 8 : 12 / Packs;
  const Index row_step = left == Left::kPlain ? a.stride : 1;
  const Index depth_step = left == Left::kPlain ? 1 : a.stride;
  Index top = 0;
  // Eight rows are quicker as four and four than as six and two.
  for (; top + kRows <= c.rows && (kRows != 6 || top + 8 != c.rows); top += kRows) {
    tile<kRows, Packs>(a.re + top * row_step, row_step, depth_step, b, c, top, column, into);
  }
  for (; kRows > 4 && top + 4 <= c.rows; top += 4) {
    tile<4, Packs>(a.re + top * row_step, row_step, depth_step, b, c, top, column, into);
  }
  for (; top + 2 <= c.rows; top += 2) {
    tile<2, Packs>(a.re + top * row_step, row_step, depth_step, b, c, top, column, into);
  }
  if (top < c.rows)
    tile<1, Packs>(a.re + top * row_step, row_step, depth_step, b, c, top, column, into);
}

}  // namespace

template <class R>
void multiply_real(const ConstView<R>& a, Left left, const ConstView<R>& b, const View<R>& c,
                   Into into) {
  if (b.rows * b.cols > kLargestUnpacked * kLargestUnpacked && c.rows >= 8)
    return multiply_large(a, left, b, c, into);
  for (Index column = 0; column < c.cols;) {
    const Index packs = (c.cols - column + kLanes<R> - 1) / kLanes<R>;
    const Index taken = packs == 4 ? 2 : std::min<Index>(packs, 3);
    if (taken == 3) panel<3>(a, left, b, c, column, into);
    if (taken == 2) panel<2>(a, left, b, c, column, into);
    if (taken == 1) panel<1>(a, left, b, c, column, into);
    column += taken * kLanes<R>;
  }
}

template void multiply_real(const ConstView<float>&, Left, const ConstView<float>&,
                            const View<float>&, Into);
template void multiply_real(const ConstView<double>&, Left, const ConstView<double>&,
                            const View<double>&, Into);

}  // namespace jaxjd
