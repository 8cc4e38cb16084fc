// Products of small matrices of wide numbers.
#include "base/wide.h"
#include "linalg/products.h"

namespace jaxjd {
namespace {

// Adds `x y` to `sum`, in fused steps only.
template <class T>
inline void add_product(T x, T y, T& sum) {
  if constexpr (kIsComplex<T>)
    sum = {sum.re + x.re * y.re - x.im * y.im, sum.im + x.re * y.im + x.im * y.re};
  else sum += x * y;
}

// Computes the tiles of C in registers, from row `top` and column `left` on, with ever smaller ones
// at the edges.
template <Index Rows, Index Cols, Left Side, class T>
void tiles(const ConstView<T> a, const ConstView<T> b, const View<T> c, Index top, Index left,
           Into into) {
  const Index first = left;
  for (; top + Rows <= c.rows; top += Rows) {
    for (left = first; left + Cols <= c.cols; left += Cols) {
      T sums[Rows][Cols] = {};
      for (Index depth = 0; depth < b.rows; ++depth) {
#pragma GCC unroll 4
        for (Index i = 0; i < Rows; ++i) {
          const T factor = Side == Left::kPlain ? a.at(top + i, depth) : conj(a.at(depth, top + i));
#pragma GCC unroll 4
          for (Index j = 0; j < Cols; ++j) add_product(factor, b.at(depth, left + j), sums[i][j]);
        }
      }
#pragma GCC unroll 4
      for (Index i = 0; i < Rows; ++i) {
#pragma GCC unroll 4
        for (Index j = 0; j < Cols; ++j) put<T>(sums[i][j], into, c, top + i, left + j);
      }
    }
  }
  if constexpr (Rows > 1) {
    if (top < c.rows) tiles<Rows / 2, Cols, Side, T>(a, b, c, top, first, into);
  }
}

template <Index Rows, Index Cols, Left Side, class T>
void strips(const ConstView<T>& a, const ConstView<T>& b, const View<T>& c, Index left, Into into) {
  const Index rest = (c.cols - left) % Cols;
  if (left + Cols <= c.cols) tiles<Rows, Cols, Side, T>(a, b, c, 0, left, into);
  if constexpr (Cols > 1) {
    if (rest > 0) strips<Rows, Cols - 1, Side, T>(a, b, c, c.cols - rest, into);
  }
}

}  // namespace

template <class T>
void multiply_wide(const ConstView<T>& a, Left left, const ConstView<T>& b, const View<T>& c,
                   Into into) {
  // The sums take half of the registers. Complex ones need two each.
  constexpr Index kRows = kIsComplex<T> ? 2 : 4, kCols = kRegisters / 8;
  if (left == Left::kPlain) strips<kRows, kCols, Left::kPlain, T>(a, b, c, 0, into);
  else strips<kRows, kCols, Left::kAdjoint, T>(a, b, c, 0, into);
}

template void multiply_wide(const ConstView<Wide<float>>&, Left, const ConstView<Wide<float>>&,
                            const View<Wide<float>>&, Into);
template void multiply_wide(const ConstView<Wide<double>>&, Left, const ConstView<Wide<double>>&,
                            const View<Wide<double>>&, Into);
template void multiply_wide(const ConstView<Complex<Wide<float>>>&, Left,
                            const ConstView<Complex<Wide<float>>>&,
                            const View<Complex<Wide<float>>>&, Into);
template void multiply_wide(const ConstView<Complex<Wide<double>>>&, Left,
                            const ConstView<Complex<Wide<double>>>&,
                            const View<Complex<Wide<double>>>&, Into);

}  // namespace jaxjd
