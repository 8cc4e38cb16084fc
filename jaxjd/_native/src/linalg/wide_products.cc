// Products of small matrices of wide numbers.
#include "base/wide.h"
#include "linalg/products.h"

namespace jaxjd {
namespace {

// Left alone, GCC loads a factor anew for each product, and the loads then take longer than those.
template <class T>
inline T in_register(T value) {
#if defined(__AVX2__)
  if constexpr (!kIsComplex<T>) asm("" : "+v"(value.lanes));
#endif
  return value;
}

// Computes a tile of C in registers.
template <Index Rows, Index Cols, Left Side, class T>
inline void tile(const ConstView<T>& a, const ConstView<T>& b, const View<T>& c, Index top,
                 Index left, Into into) {
  T sums[Rows][Cols] = {};
  for (Index depth = 0; depth < b.rows; ++depth) {
    T factors[Rows];
#pragma GCC unroll 4
    for (Index i = 0; i < Rows; ++i)
      factors[i] =
          in_register(Side == Left::kPlain ? a.at(top + i, depth) : conj(a.at(depth, top + i)));
#pragma GCC unroll 4
    for (Index j = 0; j < Cols; ++j) {
      const T entry = in_register(b.at(depth, left + j));
#pragma GCC unroll 4
      for (Index i = 0; i < Rows; ++i) add_product(factors[i], entry, sums[i][j]);
    }
  }
#pragma GCC unroll 4
  for (Index i = 0; i < Rows; ++i) {
#pragma GCC unroll 4
    for (Index j = 0; j < Cols; ++j) put<T>(sums[i][j], into, c, top + i, left + j);
  }
}

// Computes `Cols` columns of C from row `top` on, with ever lower tiles at the edge.
template <Index Rows, Index Cols, Left Side, class T>
inline void tiles(const ConstView<T>& a, const ConstView<T>& b, const View<T>& c, Index top,
                  Index left, Into into) {
  for (; top + Rows <= c.rows; top += Rows) tile<Rows, Cols, Side, T>(a, b, c, top, left, into);
  if constexpr (Rows > 1) tiles<Rows / 2, Cols, Side, T>(a, b, c, top, left, into);
}

template <Index Rows, Index Cols, Left Side, class T>
[[gnu::noinline]] void strips(const ConstView<T>& given_a, const ConstView<T>& given_b,
                              const View<T>& given_c, Index left, Into into) {
  const ConstView<T> a = given_a, b = given_b;
  const View<T> c = given_c;
  for (; left + Cols <= c.cols; left += Cols) tiles<Rows, Cols, Side, T>(a, b, c, 0, left, into);
  if constexpr (Cols > 1) {
    if (left < c.cols) strips<Rows, Cols - 1, Side, T>(given_a, given_b, given_c, left, into);
  }
}

}  // namespace

template <class T>
void multiply_wide(const ConstView<T>& a, Left left, const ConstView<T>& b, const View<T>& c,
                   Into into) {
  // The sums take half of the registers. Complex ones need two each.
  constexpr Index kRows = kIsComplex<T> ? 2 : kRegisters / 8,
                  kCols = kIsComplex<T> ? kRegisters / 8 : 4;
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
