#include "linalg/products.h"

namespace jaxjd {
namespace {

// Up to this size the right factor stays in the cache as it is, and lining it up only costs time.
constexpr Index kLargestUnpacked = 160;
// Up to this size a complex product is quicker in one pass than as four real ones.
constexpr Index kLargestInOnePass = 32;

// Computes a tile of C in registers. Each entry is summed in the same order whatever the tile.
template <Index Rows, Index Packs, bool Conjugate, class T>
inline void tile(const ConstView<T>& a, Left left, const ConstView<T>& b, const View<T>& c,
                 Index top, Index column, Into into) {
  const Index row_step = left == Left::kPlain ? a.stride : 1;
  const Index depth_step = left == Left::kPlain ? 1 : a.stride;
  Pack<T> sums[Rows][Packs] = {};
  for (Index depth = 0, at = top * row_step; depth < b.rows; ++depth, at += depth_step) {
#pragma GCC unroll 8
    for (Index i = 0; i < Rows; ++i) {
      const Index place = at + i * row_step;
      Pack<T> factor{splat<RealPack<T>>(a.re[place])};
      if constexpr (kIsComplex<T>) factor.im = splat<RealPack<T>>(a.im[place]);
      if (Conjugate) factor = conj(factor);
#pragma GCC unroll 4
      for (Index j = 0; j < Packs; ++j)
        add_product(factor, b.load(depth, column + j * kLanes<T>), sums[i][j]);
    }
  }
#pragma GCC unroll 8
  for (Index i = 0; i < Rows; ++i) {
#pragma GCC unroll 4
    for (Index j = 0; j < Packs; ++j) put<T>(sums[i][j], into, c, top + i, column + j * kLanes<T>);
  }
}

template <Index Packs, bool Conjugate, class T>
void panel(ConstView<T> a, Left left, ConstView<T> b, View<T> c, Index column, Into into) {
  constexpr Index kRows = kIsComplex<T> ? 4 / Packs : Packs == 1 ? 8 : 12 / Packs;
  Index top = 0;
  // Eight rows are quicker as four and four than as six and two.
  for (; top + kRows <= c.rows && (kRows != 6 || top + 8 != c.rows); top += kRows)
    tile<kRows, Packs, Conjugate>(a, left, b, c, top, column, into);
  for (; kRows > 4 && top + 4 <= c.rows; top += 4)
    tile<4, Packs, Conjugate>(a, left, b, c, top, column, into);
  for (; top + 2 <= c.rows; top += 2) tile<2, Packs, Conjugate>(a, left, b, c, top, column, into);
  if (top < c.rows) tile<1, Packs, Conjugate>(a, left, b, c, top, column, into);
}

template <bool Conjugate, class T>
void panels(const ConstView<T>& a, Left left, const ConstView<T>& b, const View<T>& c, Into into) {
  constexpr Index kMostPacks = kIsComplex<T> ? 2 : 3;
  for (Index column = 0; column < c.cols;) {
    const Index packs = (c.cols - column + kLanes<T> - 1) / kLanes<T>;
    const Index taken = packs == 4 ? 2 : std::min(packs, kMostPacks);
    if (taken == 3) panel<kMostPacks, Conjugate>(a, left, b, c, column, into);
    if (taken == 2) panel<2, Conjugate>(a, left, b, c, column, into);
    if (taken == 1) panel<1, Conjugate>(a, left, b, c, column, into);
    column += taken * kLanes<T>;
  }
}

}  // namespace

template <class T>
void multiply_one(const ConstView<T>& a, Left left, const ConstView<T>& b, const View<T>& c,
                  Into into) {
  if constexpr (kIsComplex<T>) {
    if (b.rows * b.cols > kLargestInOnePass * kLargestInOnePass) {
      const bool opposite = (into == Into::kSubtract) != (left == Left::kAdjoint);
      multiply_one(a.real_part(), left, b.real_part(), c.real_part(), into);
      multiply_one(a.real_part(), left, b.imaginary_part(), c.imaginary_part(), into);
      multiply_one(a.imaginary_part(), left, b.imaginary_part(), c.real_part(),
                   opposite ? Into::kAdd : Into::kSubtract);
      return multiply_one(a.imaginary_part(), left, b.real_part(), c.imaginary_part(),
                          opposite ? Into::kSubtract : Into::kAdd);
    }
  } else if (b.rows * b.cols > kLargestUnpacked * kLargestUnpacked && c.rows >= 8) {
    return multiply_large(a, left, b, c, into);
  }
  if (left == Left::kAdjoint) panels<kIsComplex<T>>(a, left, b, c, into);
  else panels<false>(a, left, b, c, into);
}

template void multiply_one(const ConstView<float>&, Left, const ConstView<float>&,
                           const View<float>&, Into);
template void multiply_one(const ConstView<double>&, Left, const ConstView<double>&,
                           const View<double>&, Into);
template void multiply_one(const ConstView<Complex<float>>&, Left, const ConstView<Complex<float>>&,
                           const View<Complex<float>>&, Into);
template void multiply_one(const ConstView<Complex<double>>&, Left,
                           const ConstView<Complex<double>>&, const View<Complex<double>>&, Into);

}  // namespace jaxjd
