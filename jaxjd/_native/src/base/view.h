// Windows on row-major matrices, which they do not own.
//
// A row starts on the boundary of a pack and is padded to whole packs, so a loop never has a
// remainder. Sums over a matrix need zeros in that padding. A build with JAXJD_CHECKED asserts
// both.
#pragma once

#include <cstdio>
#include <cstdlib>

#include "base/numbers.h"

namespace jaxjd {

#if defined(JAXJD_CHECKED)
constexpr bool kChecked = true;
#else
constexpr bool kChecked = false;
#endif

[[gnu::always_inline]] inline void check(bool holds, const char* rule) {
  if (kChecked && !holds) {
    std::fprintf(stderr, "jaxjd's engine broke a rule: %s\n", rule);
    std::abort();
  }
}

// `Part` is the real type of T, and const if the window is only for reading. As with a pointer, the
// const of the window itself says nothing about the entries.
template <class T, class Part>
struct Window {
  Part* re = nullptr;
  Part* im = nullptr;
  Index rows = 0, cols = 0, stride = 0;

  template <class Target, class = std::enable_if_t<std::is_same_v<Target, const Part>>>
  operator Window<T, Target>() const {
    return {re, im, rows, cols, stride};
  }

  T at(Index i, Index j) const {
    if constexpr (kIsComplex<T>) return {re[offset(i, j)], im[offset(i, j)]};
    else return re[offset(i, j)];
  }

  void set(Index i, Index j, T value) const {
    re[offset(i, j)] = real(value);
    if constexpr (kIsComplex<T>) im[offset(i, j)] = value.im;
  }

  // The same for one of the problems that a wide entry holds.
  OfOneProblem<T> at(Index i, Index j, Index problem) const {
    if constexpr (kIsComplex<T>) return {lanes(re, i, j)[problem], lanes(im, i, j)[problem]};
    else return lanes(re, i, j)[problem];
  }

  void set(Index i, Index j, Index problem, OfOneProblem<T> value) const {
    lanes(re, i, j)[problem] = real(value);
    if constexpr (kIsComplex<T>) lanes(im, i, j)[problem] = value.im;
  }

  // The pack of row i that starts at column j.
  Pack<T> load(Index i, Index j) const {
    if constexpr (kIsComplex<T>) return {pack(re, i, j), pack(im, i, j)};
    else return pack(re, i, j);
  }

  void store(Index i, Index j, Pack<T> value) const {
    pack(re, i, j) = real(value);
    if constexpr (kIsComplex<T>) pack(im, i, j) = value.im;
  }

  Window block(Index top, Index height, Index left, Index width) const {
    check(top >= 0 && top + height <= rows && left + width <= cols, "a block is inside its matrix");
    check(left % kLanes<T> == 0 && (width % kLanes<T> == 0 || left + width == cols),
          "a block shares no pack with its neighbours");
    const Index start = top * stride + left;
    return {re + start, kIsComplex<T> ? im + start : nullptr, height, width, stride};
  }

  Window band(Index top, Index height) const { return block(top, height, 0, cols); }

  Window<Real<T>, Part> real_part() const { return {re, nullptr, rows, cols, stride}; }
  Window<Real<T>, Part> imaginary_part() const { return {im, nullptr, rows, cols, stride}; }

  // Square matrices are stacked one below the other.
  Index members() const { return rows / cols; }
  Window member(Index k) const { return band(k * cols, cols); }

  // Calls `visit(i, j)` for each pack.
  template <class Visit>
  void each(Visit visit) const {
    const Index height = rows, width = cols;
    for (Index i = 0; i < height; ++i) {
      for (Index j = 0; j < width; j += kLanes<T>) visit(i, j);
    }
  }

  // Sets each pack to `value(i, j)`.
  template <class Value>
  void assign(Value value) const {
    each([&](Index i, Index j) { store(i, j, value(i, j)); });
  }

  // Zero times an entry that has overflowed is NaN, which the sum is then too.
  void check_padding() const {
    for (Index i = 0; kChecked && i < rows; ++i) {
      for (Index j = cols; j % kLanes<T> != 0; ++j) {
        const Index place = i * stride + j;
        check(!any(absolute(re[place]) > 0) && !(kIsComplex<T> && any(absolute(im[place]) > 0)),
              "the padding holds zeros");
      }
    }
  }

 private:
  Index offset(Index i, Index j) const {
    check(i >= 0 && i < rows && j >= 0 && j < cols, "an entry is inside its matrix");
    return i * stride + j;
  }

  auto* lanes(Part* plane, Index i, Index j) const {
    using Target = std::conditional_t<std::is_const_v<Part>, const Float<T>, Float<T>>;
    return reinterpret_cast<Target*>(plane + offset(i, j));
  }

  auto& pack(Part* plane, Index i, Index j) const {
    Part* const first = plane + offset(i, j);
    check(reinterpret_cast<std::uintptr_t>(first) % sizeof(RealPack<T>) == 0, "a pack is aligned");
    if constexpr (std::is_const_v<Part>) return *reinterpret_cast<const RealPack<T>*>(first);
    else return *reinterpret_cast<RealPack<T>*>(first);
  }
};

template <class T>
using View = Window<T, Real<T>>;
template <class T>
using ConstView = Window<T, const Real<T>>;

}  // namespace jaxjd
