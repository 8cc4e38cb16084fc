// Numbers that hold one problem in each lane of a vector register.
//
// A row of a small matrix cannot fill a register, but the same entry of several problems can. A
// `Wide` number stands in for a float or a double in the engine's formulas. It is its own pack, and
// its own `Scalar`. No operation mixes lanes but `any` and `all`, and these may only decide whether
// to skip work that would change nothing. So no problem depends on its neighbours.
#pragma once

#include "base/registers.h"

namespace jaxjd {

template <class R>
struct Wide;

// Whether something holds, for each problem.
template <class R>
struct WideMask {
  using Lanes = Comparisons<R>;
  using Bits = typename Lanes::Bits;
  Bits bits{};

  WideMask() = default;
  WideMask(bool holds) : bits(holds ? static_cast<Bits>(~Bits{}) : Bits{}) {}
  explicit WideMask(Bits lanes) : bits(lanes) {}

  friend WideMask operator&&(WideMask x, WideMask y) { return WideMask(Bits(x.bits & y.bits)); }
  friend WideMask operator||(WideMask x, WideMask y) { return WideMask(Bits(x.bits | y.bits)); }
  friend WideMask operator!(WideMask x) { return WideMask(Bits(~x.bits)); }
  friend bool of_problem(const WideMask& x, Index problem) { return Lanes::lane(x.bits, problem); }
  friend bool any(WideMask x) { return Lanes::any(x.bits); }
  friend bool all(WideMask x) { return !any(!x); }

  friend Wide<R> where(WideMask holds, Wide<R> x, Wide<R> y) {
    return Wide<R>(Lanes::choose(holds.bits, x.lanes, y.lanes));
  }
  friend Complex<Wide<R>> where(WideMask holds, Complex<Wide<R>> x, Complex<Wide<R>> y) {
    return {where(holds, x.re, y.re), where(holds, x.im, y.im)};
  }
};

template <class R>
struct Wide {
  using Holds = WideMask<R>;
  using Lanes = Comparisons<R>;
  Register<R> lanes;

  Wide() = default;
  Wide(double value) : lanes(splat<Register<R>>(value)) {}
  explicit Wide(Register<R> values) : lanes(values) {}

  friend Wide operator+(Wide x, Wide y) { return Wide(x.lanes + y.lanes); }
  friend Wide operator-(Wide x, Wide y) { return Wide(x.lanes - y.lanes); }
  friend Wide operator*(Wide x, Wide y) { return Wide(x.lanes * y.lanes); }
  friend Wide operator/(Wide x, Wide y) { return Wide(x.lanes / y.lanes); }
  friend Wide operator-(Wide x) { return Wide(-x.lanes); }
  friend Wide& operator+=(Wide& x, Wide y) { return x = x + y; }

  friend Holds operator<(Wide x, Wide y) { return Holds(Lanes::less(x.lanes, y.lanes)); }
  friend Holds operator<=(Wide x, Wide y) { return Holds(Lanes::at_most(x.lanes, y.lanes)); }
  friend Holds operator==(Wide x, Wide y) { return Holds(Lanes::equal(x.lanes, y.lanes)); }
  friend Holds operator>(Wide x, Wide y) { return y < x; }
  friend Holds operator>=(Wide x, Wide y) { return y <= x; }

  friend Wide larger(Wide x, Wide y) { return Wide(larger(x.lanes, y.lanes)); }
  friend Wide smaller(Wide x, Wide y) { return Wide(smaller(x.lanes, y.lanes)); }
  friend Wide root(Wide x) { return Wide(root(x.lanes)); }
  friend Wide logarithm(Wide x) { return Wide(logarithm(x.lanes)); }

  // The quotient undoes the rounding of the sum.
  friend Wide log_of_one_plus(Wide x) {
    const Wide sum = 1 + x;
    return where(sum == 1, x, logarithm(sum) * (x / (sum - 1)));
  }

  friend Wide hypotenuse(Wide x, Wide y) {
    const Wide longer = larger(absolute(x), absolute(y)),
               shorter = smaller(absolute(x), absolute(y));
    return where(longer > 0, longer * root(1 + squared(shorter / longer)), x + y);
  }

  friend Wide first_lanes(Index count, Wide x, double rest) { return count > 0 ? x : Wide(rest); }
  friend Wide largest_lane(Wide x) { return x; }
  friend R of_problem(const Wide& x, Index problem) { return x.lanes[problem]; }
  friend void set_problem(Wide& x, Index problem, double value) {
    x.lanes[problem] = static_cast<R>(value);
  }
};

template <class R>
struct Traits<Wide<R>> {
  using Float = R;
  using Real = Wide<R>;
  using Scalar = Wide<R>;
  using Pack = Wide<R>;
  // A register holds twice as many floats, so problems are rounded one by one, in `Pool`.
  using Single = Wide<R>;
};

}  // namespace jaxjd
