// Matrix products.
#pragma once

#include <mutex>

#include "base/matrix.h"
#include "runtime/team.h"

namespace jaxjd {

enum class Into : std::uint8_t { kReplace, kAdd, kSubtract };
enum class Left : std::uint8_t { kPlain, kAdjoint };

// Adds `x y` to `sum`, in fused steps only.
template <class T, class P>
inline void add_product(T x, P y, P& sum) {
  if constexpr (kIsComplex<T>)
    sum = {sum.re + x.re * y.re - x.im * y.im, sum.im + x.re * y.im + x.im * y.re};
  else sum += x * y;
}

template <class R>
inline void put(Pack<R> value, Into into, const View<R>& c, Index i, Index j) {
  if (into == Into::kAdd) value = c.load(i, j) + value;
  if (into == Into::kSubtract) value = c.load(i, j) - value;
  c.store(i, j, value);
}

template <class R>
void multiply_large(ConstView<R> a, Left left, ConstView<R> b, View<R> c, Into into);

// The product for one problem, which is `multiply_large` if B is large.
template <class T>
void multiply_one(const ConstView<T>& a, Left left, const ConstView<T>& b, const View<T>& c,
                  Into into);

// The product of wide numbers, which may be complex.
template <class T>
void multiply_wide(const ConstView<T>& a, Left left, const ConstView<T>& b, const View<T>& c,
                   Into into);

// Puts `A B`, or `A* B`, into `C`, which must not overlap them.
template <class T>
void multiply(const Input<T>& a, Left left, const Input<T>& b, const View<T>& c,
              Into into = Into::kReplace) {
  if constexpr (kIsWide<T>) multiply_wide<T>(a, left, b, c, into);
  else multiply_one<T>(a, left, b, c, into);
}

// Reading an entry from memory takes as long as this many multiplications.
constexpr double kPassWork = 16;

// The multiplications in a product of these sizes.
template <class T>
double work_of(Index rows, Index depth, Index cols) {
  const double weight = (kIsComplex<T> ? 4.0 : 1.0) * sizeof(Real<T>) / sizeof(float);
  return weight * static_cast<double>(rows) * static_cast<double>(depth) *
         static_cast<double>(cols);
}

// The same product, in bands of rows that a team shares.
template <class T>
void multiply(Team& team, const Input<T>& a, Left left, const Input<T>& b, const View<T>& c,
              Into into = Into::kReplace) {
  constexpr Index kLowestBand = 32, kHighestBand = 128;
  if (c.rows <= kLowestBand) return multiply<T>(a, left, b, c, into);
  const Index count = round_up((c.rows + kHighestBand - 1) / kHighestBand, 2);
  const Index height = round_up((c.rows + count - 1) / count, kLanes<T>);
  team.run((c.rows + height - 1) / height, work_of<T>(c.rows, b.rows, c.cols), [&](Index band) {
    const Index top = band * height, rows = std::min(height, c.rows - top);
    multiply<T>(left == Left::kPlain ? a.band(top, rows) : a.block(0, a.rows, top, rows), left, b,
                c.band(top, rows), into);
  });
}

template <class T>
Matrix<T> product(Team& team, Input<T> a, Input<T> b, Left left = Left::kPlain) {
  Matrix<T> result(left == Left::kPlain ? a.rows : a.cols, b.cols, Unset{});
  multiply<T>(team, a, left, b, result);
  return result;
}

// Calls `visit(first, last)` on consecutive parts of `count` items, which a team shares.
template <class Visit>
void in_parts(Team& team, Index count, double work, Visit visit) {
  // Parts of one item and of two would leave a thread waiting.
  const Index threads = team.size_for(work), parts = threads == 1          ? 1
                                                     : count < 8 * threads ? count
                                                                           : 4 * threads;
  team.run(parts, work,
           [&](Index part) { visit(count * part / parts, count * (part + 1) / parts); });
}

// Returns `sum_k weights[k] C_k` of a stack.
template <class T>
Matrix<T> weighted_sum(Team& team, const Scalars<T>& weights, Input<T> stack) {
  const Index size = stack.cols;
  Matrix<T> total(size, size);
  in_parts(team, size, kPassWork * work_of<T>(stack.rows, size, 1), [&](Index first, Index last) {
    for (Index k = 0; k < stack.members(); ++k)
      add<T>(stack.member(k).band(first, last - first), weights[k],
             total.band(first, last - first));
  });
  return total;
}

// Returns `value(C_k)` for each matrix of a stack.
template <class T, class Value>
Scalars<T> of_each(Team& team, Input<T> stack, Value value) {
  Scalars<T> values(stack.members());
  in_parts(team, stack.members(), kPassWork * work_of<T>(stack.rows, stack.cols, 1),
           [&](Index first, Index last) {
             for (Index k = first; k < last; ++k) values[k] = value(stack.member(k));
           });
  return values;
}

// Returns whether `holds(first, last)` is true of all those parts.
template <class T, class Test>
Mask<T> in_all_parts(Team& team, Index count, double work, Test holds) {
  Mask<T> all_hold = true;
  std::mutex mutex;
  in_parts(team, count, work, [&](Index first, Index last) {
    const Mask<T> these_hold = holds(first, last);
    const std::scoped_lock lock(mutex);
    all_hold = all_hold && these_hold;
  });
  return all_hold;
}

// Copies the adjoint of the strict upper triangle into the lower one. `spare` has the same shape.
template <class T>
void mirror_upper(View<T> matrix, View<T> spare) {
  prepare_mirror<T>(matrix, spare);
  const auto mirrored = [&](Index i, Index j) { return mirror_of<T>(matrix, spare, i, j); };
  for (Index i = 0; i < matrix.rows; ++i) {
    const Index edge = i / kLanes<T> * kLanes<T>;
    for (Index j = 0; j < edge; j += kLanes<T>) matrix.store(i, j, mirrored(i, j));
    // On the diagonal both halves are known, and their mean makes its entries real.
    matrix.store(i, edge, (matrix.load(i, edge) + mirrored(i, edge)) * Real<T>(0.5));
  }
}

// `kUpper` is for a reader of the upper triangle of a Hermitian matrix, and leaves the rest
// undefined.
enum class Symmetry : std::uint8_t { kNone, kHermitian, kUpper };

// Calls `visit(k, D_k)` with each `D_k = X* C_k X` of a stack, which it may overwrite. Of Hermitian
// matrices only one triangle is computed.
template <class T, class Visit>
void each_congruence(Team& team, Input<T> stack, Input<T> columns, Symmetry symmetry, Visit visit) {
  const Index size = columns.cols;
  // The height of a tile of the product.
  constexpr Index kLowestBand = !kIsWide<T> ? 8 : kIsComplex<T> ? 2 : 4;
  const Index band =
      symmetry == Symmetry::kNone ? size : round_up(std::max(kLowestBand, size / 8), kLanes<T>);
  in_parts(team, stack.members(), 2 * work_of<T>(stack.rows, stack.cols, size),
           [&](Index first, Index last) {
             Matrix<T> image(stack.cols, size, Unset{}),
                 result = kIsWide<T> ? Matrix<T>(size, size, Unset{}) : Matrix<T>(size, size);
             for (Index k = first; k < last; ++k) {
               multiply<T>(stack.member(k), Left::kPlain, columns, image);
               for (Index top = 0; top < size; top += band) {
                 const Index height = std::min(band, size - top);
                 multiply<T>(columns.block(0, columns.rows, top, height), Left::kAdjoint,
                             image.view().block(0, image.rows(), top, size - top),
                             result.view().block(top, height, top, size - top));
               }
               if (symmetry == Symmetry::kHermitian) mirror_upper<T>(result, image.band(0, size));
               visit(k, result.view());
             }
           });
}

// Returns the stack of `X* C_k X`.
template <class T>
Matrix<T> congruence(Team& team, Input<T> stack, Input<T> columns,
                     Symmetry symmetry = Symmetry::kHermitian) {
  Matrix<T> result(checked_product(stack.members(), columns.cols), columns.cols, Unset{});
  each_congruence<T>(team, stack, columns, symmetry,
                     [&](Index k, View<T> member) { copy<T, T>(member, result.member(k)); });
  return result;
}

}  // namespace jaxjd
