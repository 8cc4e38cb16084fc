// The ways from a point `X` and a relative step `S` to the next point, `X (I + S + ...)`.
#pragma once

#include "iterations/stopping.h"
#include "linalg/linalg.h"

namespace jaxjd {

template <class T>
class Mover {
  using R = Real<T>;

 public:
  Mover(Team& team, Index size)
      : team_(team),
        first_(size, size),
        second_(size, size),
        third_(size, size),
        fourth_(size, size) {}

  // The move of the criterion: a rotation, or else a transform of determinant 1.
  void move(bool orthogonal, Input<T> columns, Input<T> step, View<T> result) {
    if constexpr (kIsRough<T>) {
      if (orthogonal) rotate(columns, step, result);
      else shear(columns, step, result);
    } else if (!orthogonal) {
      add_step(columns, expm1(step), result);
    } else {
      add_step(columns, step, first_);
      copy<T, T>(orthonormalized<T>(team_, first_), result);
    }
  }

  // FFDIAG's `X (I + S)`.
  void add_step(Input<T> columns, Input<T> step, View<T> result) {
    copy<T, T>(columns, result);
    multiply<T>(team_, columns, Left::kPlain, step, result, Into::kAdd);
  }

  // U-WEDGE's `X (I - S)^-1`.
  void divide(Input<T> columns, Input<T> step, View<T> result) {
    first_.assign([&](Index i, Index j) { return -step.load(i, j); });
    add_to_diagonal<T>(first_, number<T>(1));
    multiply<T>(team_, columns, Left::kPlain, inverse<T>(first_), result);
  }

 private:
  // The Taylor polynomial of `exp(S) - I` by Horner's rule in `S^3`, up to degree 12 or to where
  // the terms vanish.
  ConstView<T> expm1(Input<T> step) {
    const Scalar<T> norm_squared = inner<T>(step, step);
    const Mask<T> linear = norm_squared < 1e-18;
    if (all(linear)) return step;
    const Scalar<T> groups = where(norm_squared < 1e-8, 0,
                                   where(norm_squared < 1e-4, 1, where(norm_squared < 1e-2, 2, 3)));
    const View<T> square = first_, cube = second_, terms = third_, excess = fourth_;
    multiply<T>(team_, step, Left::kPlain, step, square);
    multiply<T>(team_, square, Left::kPlain, step, cube);
    for (int group = 3; group >= 0; --group) {
      if (all(groups < group)) continue;
      copy_where<T>(groups == group, cube, excess);
      const int degree = 3 * group;
      const double first = 1.0 / (degree + 1), second = first / (degree + 2),
                   third = second / (degree + 3);
      terms.assign([&](Index i, Index j) {
        return step.load(i, j) * first + square.load(i, j) * second + excess.load(i, j) * third;
      });
      if (degree == 0) break;
      add_to_diagonal<T>(terms, number<T>(1));
      multiply<T>(team_, cube, Left::kPlain, terms, excess);
    }
    copy_where<T>(linear, step, terms);
    return terms;
  }

  // `X (I + L)(I + U)`, for the strict triangles of the step.
  void shear(Input<T> columns, Input<T> step, View<T> result) {
    if constexpr (kIsWide<T>) {
      Index top = 0;
      for (; top + 8 <= result.rows; top += 8) shear_rows<8>(columns, step, result, top);
      for (; top + 2 <= result.rows; top += 2) shear_rows<2>(columns, step, result, top);
      if (top < result.rows) shear_rows<1>(columns, step, result, top);
      return;
    }
    step.each([&](Index i, Index j) {
      const Pack<T> entries = step.load(i, j);
      const Pack<T> lower = entries * first_lanes(i - j, splat<RealPack<T>>(1), 0);
      first_.store(i, j, lower);
      second_.store(i, j, entries - lower);
    });
    add_step(columns, first_, third_);
    add_step(third_, second_, result);
  }

  // The same entry by entry, which skips the zeros of both triangles.
  template <Index Count>
  static void shear_rows(const ConstView<T> columns, const ConstView<T> step, const View<T> result,
                         Index top) {
    const auto add_up = [&](const ConstView<T>& from, Index j, Index first, Index end) {
      T sums[Count];
#pragma GCC unroll 8
      for (Index i = 0; i < Count; ++i) sums[i] = from.at(top + i, j);
      for (Index m = first; m < end; ++m) {
#pragma GCC unroll 8
        for (Index i = 0; i < Count; ++i) add_product(step.at(m, j), from.at(top + i, m), sums[i]);
      }
#pragma GCC unroll 8
      for (Index i = 0; i < Count; ++i) result.set(top + i, j, sums[i]);
    };
    for (Index j = 0; j < step.cols; ++j) add_up(columns, j, j + 1, step.rows);
    for (Index j = step.cols - 1; j > 0; --j) add_up(result, j, 0, j);
  }

  // The Butterworth polynomial of `polynomial_rotation` in _numerics/exponential.py.
  void rotate(Input<T> columns, Input<T> step, View<T> result) {
    const View<T> square = first_, quartic = second_, excess = result;
    multiply<T>(team_, step, Left::kPlain, step, square);
    third_.assign([&](Index i, Index j) {
      return square.load(i, j) * R(0.0014485813926750628) +
             step.load(i, j) * R(0.01903011687217831);
    });
    multiply<T>(team_, square, Left::kPlain, third_, quartic);
    step.each([&](Index i, Index j) {
      const Pack<T> z = step.load(i, j), z2 = square.load(i, j), y = quartic.load(i, j);
      third_.store(i, j, y + z2 * R(0.12415144) + z * R(0.97770483));
      fourth_.store(i, j, y + z2 * R(0.12584856));
      excess.store(i, j, y * R(2.05826008) + z2 * R(0.5) + z);
    });
    multiply<T>(team_, third_, Left::kPlain, fourth_, excess, Into::kAdd);
    Scalar<T> inflation = inner<T>(excess, excess);
    for (Index i = 0; i < step.rows; ++i) inflation += 2 * real(excess.at(i, i));
    copy<T, T>(excess, first_);
    add_step(columns, first_, result);
    const Mask<T> unitary = inflation <= 16 * static_cast<double>(step.rows) * kEpsilon<T>;
    result.set(0, 0, where(unitary, result.at(0, 0), number<T>(kNaN)));
  }

  Team& team_;
  Matrix<T> first_, second_, third_, fourth_;
};

}  // namespace jaxjd
