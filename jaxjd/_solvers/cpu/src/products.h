// Matrix products. A complex one is four real ones.
#pragma once

#include "matrix.h"
#include "team.h"

namespace jaxjd {

enum class Into : std::uint8_t { kReplace, kAdd, kSubtract };
enum class Left : std::uint8_t { kPlain, kAdjoint };

// The real product, by BLAS if it is large and by a tile of registers otherwise.
template <class R>
void multiply_real(const View<R>& a, Left left, const View<R>& b, const View<R>& c, Into into);

// Puts `A B`, or `A* B`, into `C`, which must not overlap them.
template <class T>
void multiply(const View<T>& a, Left left, const View<T>& b, const View<T>& c,
              Into into = Into::kReplace) {
  if constexpr (kIsComplex<T>) {
    using Plane = View<Real<T>>;
    const auto re = [](View<T> m) { return Plane{m.re, nullptr, m.rows, m.cols, m.stride}; };
    const auto im = [](View<T> m) { return Plane{m.im, nullptr, m.rows, m.cols, m.stride}; };
    const bool opposite = (into == Into::kSubtract) != (left == Left::kAdjoint);
    multiply_real(re(a), left, re(b), re(c), into);
    multiply_real(re(a), left, im(b), im(c), into);
    multiply_real(im(a), left, im(b), re(c), opposite ? Into::kAdd : Into::kSubtract);
    multiply_real(im(a), left, re(b), im(c), opposite ? Into::kSubtract : Into::kAdd);
  } else {
    multiply_real(a, left, b, c, into);
  }
}

// The multiplications in a product of these sizes.
template <class T>
double work_of(Index rows, Index depth, Index cols) {
  const double weight = (kIsComplex<T> ? 4.0 : 1.0) * sizeof(Real<T>) / sizeof(float);
  return weight * static_cast<double>(rows) * static_cast<double>(depth) *
         static_cast<double>(cols);
}

// The same product, in bands of rows that a team shares.
template <class T>
void multiply(Team& team, const View<T>& a, Left left, const View<T>& b, const View<T>& c,
              Into into = Into::kReplace) {
  constexpr Index kLowestBand = 32, kHighestBand = 128;
  if (c.rows <= kLowestBand) return multiply(a, left, b, c, into);
  const Index count = round_up((c.rows + kHighestBand - 1) / kHighestBand, 2);
  const Index height = round_up((c.rows + count - 1) / count, kLanes<T>);
  team.run((c.rows + height - 1) / height, work_of<T>(c.rows, b.rows, c.cols), [&](Index band) {
    const Index top = band * height, rows = std::min(height, c.rows - top);
    multiply(left == Left::kPlain ? a.band(top, rows) : a.block(0, a.rows, top, rows), left, b,
             c.band(top, rows), into);
  });
}

template <class T>
Matrix<T> product(Team& team, View<T> a, View<T> b, Left left = Left::kPlain) {
  Matrix<T> result(left == Left::kPlain ? a.rows : a.cols, b.cols);
  multiply(team, a, left, b, result);
  return result;
}

// Calls `visit(first, last)` on consecutive parts of `count` items, which a team shares.
template <class Visit>
void in_parts(Team& team, Index count, double work, Visit visit) {
  const Index parts = team.size_for(work) > 1 ? std::min(count, 4 * team.size_for(work)) : 1;
  team.run(parts, work,
           [&](Index part) { visit(count * part / parts, count * (part + 1) / parts); });
}

// Calls `visit(k, D_k, spare)` with each `D_k = X* C_k X` of a stack. Both may be overwritten.
template <class T, class Visit>
void each_congruence(Team& team, View<T> stack, View<T> columns, Visit visit) {
  const Index size = columns.cols;
  in_parts(team, stack.members(), 2 * work_of<T>(stack.rows, stack.cols, size),
           [&](Index first, Index last) {
             const Matrix<T> image(stack.cols, size), result(size, size);
             for (Index k = first; k < last; ++k) {
               multiply(stack.member(k), Left::kPlain, columns, image);
               multiply(columns, Left::kAdjoint, image, result);
               visit(k, result, image.band(0, size));
             }
           });
}

// Returns the stack of `X* C_k X`.
template <class T>
Matrix<T> congruence(Team& team, View<T> stack, View<T> columns) {
  Matrix<T> result(checked_product(stack.members(), columns.cols), columns.cols);
  each_congruence(team, stack, columns,
                  [&](Index k, View<T> member, View<T>) { copy(member, result.member(k)); });
  return result;
}

}  // namespace jaxjd
