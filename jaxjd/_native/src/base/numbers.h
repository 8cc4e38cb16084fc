// Real and complex numbers, and packs of them that fill one vector register.
//
// A complex pack is a vector of real parts and a vector of imaginary parts. So one formula serves
// all four dtypes, for single numbers and for packs, and no lane ever has to be shuffled.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

namespace jaxjd {

using Index = std::int64_t;

// The registers of AVX-512 serve only wide numbers and large products. Most rows are too short.
#if defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

using FloatVector = float __attribute__((vector_size(kVectorBytes)));
using DoubleVector = double __attribute__((vector_size(kVectorBytes)));

template <class Part>
struct Complex {
  Part re{}, im{};
};

template <class T>
struct Traits {
  using Float = T;
  using Real = T;
  using Scalar = double;
  using Pack = std::conditional_t<std::is_same_v<T, float>, FloatVector, DoubleVector>;
  using Single = float;
};

template <class Part>
struct Traits<Complex<Part>> : Traits<Part> {
  using Pack = Complex<typename Traits<Part>::Pack>;
  using Single = Complex<typename Traits<Part>::Single>;
};

// A number is a float or a double, or a `Wide` one of wide.h, or a complex one of those.
template <class T>
using Float = typename Traits<T>::Float;
template <class T>
using Real = typename Traits<T>::Real;
template <class T>
using Single = typename Traits<T>::Single;
template <class T>
using Pack = typename Traits<T>::Pack;
template <class T>
using RealPack = Pack<Real<T>>;
// What each problem has one of, such as a loss or a count of steps, and a comparison of two such.
template <class T>
using Scalar = typename Traits<T>::Scalar;
template <class T>
using Mask = decltype(Scalar<T>{} < Scalar<T>{});

template <class T>
constexpr bool kIsComplex = false;
template <class Part>
constexpr bool kIsComplex<Complex<Part>> = true;
template <class T>
constexpr bool kIsWide = !std::is_same_v<Real<T>, Float<T>>;
template <class T>
constexpr Index kBytes = sizeof(T);
// The problems in a number, and the numbers in a pack.
template <class T>
constexpr Index kProblems = kBytes<Real<T>> / kBytes<Float<T>>;
template <class T>
constexpr Index kLanes = kBytes<Pack<T>> / kBytes<T>;

template <class T, class Item>
using PerProblem = std::array<Item, kProblems<T>>;
template <class T>
using OfOneProblem = std::conditional_t<kIsComplex<T>, Complex<Float<T>>, Float<T>>;

template <class T>
constexpr Float<T> kEpsilon = std::numeric_limits<Float<T>>::epsilon();
// Below this, a number's last digits are subnormal.
template <class R>
constexpr double kLeastPrecise = std::numeric_limits<R>::min() / kEpsilon<R>;
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

template <class T>
inline auto real(T x) {
  if constexpr (kIsComplex<T>) return x.re;
  else return x;
}

template <class T>
inline auto imag(T x) {
  if constexpr (kIsComplex<T>) return x.im;
  else return T{};
}

template <class T>
inline T conj(T x) {
  if constexpr (kIsComplex<T>) return {x.re, -x.im};
  else return x;
}

// Returns `re + i im` as a T, which drops the imaginary part if T is real.
template <class T>
inline T number(Scalar<T> re, Scalar<T> im = 0) {
  if constexpr (kIsComplex<T>) return {static_cast<Real<T>>(re), static_cast<Real<T>>(im)};
  else return static_cast<T>(re);
}

template <class To, class From>
inline To convert(From x) {
  return number<To>(real(x), imag(x));
}

template <class A>
inline Complex<A> operator+(Complex<A> x, Complex<A> y) {
  return {x.re + y.re, x.im + y.im};
}

template <class A>
inline Complex<A> operator-(Complex<A> x, Complex<A> y) {
  return {x.re - y.re, x.im - y.im};
}

template <class A>
inline Complex<A> operator-(Complex<A> x) {
  return {-x.re, -x.im};
}

template <class A, class B>
inline auto operator*(Complex<A> x, Complex<B> y) -> Complex<decltype(x.re * y.re)> {
  return {x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
}

// A real factor always stands on the right.
template <class A, class B, class = std::enable_if_t<!kIsComplex<B>>>
inline auto operator*(Complex<A> x, B y) -> Complex<decltype(x.re * y)> {
  return {x.re * y, x.im * y};
}

// Returns `Re(conj(x) y)`.
template <class T>
inline auto real_product(T x, T y) {
  if constexpr (kIsComplex<T>) return x.re * y.re + x.im * y.im;
  else return x * y;
}

template <class T>
inline auto squared(T x) {
  return real_product(x, x);
}

// For a single problem these are plain. wide.h has each of them for several.
template <class Condition, class A, class B>
inline auto where(Condition holds, A x, B y) -> std::decay_t<decltype(holds ? x : y)> {
  return holds ? x : y;
}
inline bool any(bool holds) { return holds; }
inline bool all(bool holds) { return holds; }
inline double log_of_one_plus(double x) { return std::log1p(x); }
inline double hypotenuse(double x, double y) { return std::hypot(x, y); }
inline double of_problem(double x, Index /*problem*/) { return x; }
inline void set_problem(double& x, Index /*problem*/, double value) { x = value; }

// Returns `value(problem)` of each problem.
template <class T, class Value>
inline Scalar<T> gather(Value value) {
  Scalar<T> result{};
#pragma GCC unroll 16
  for (Index problem = 0; problem < kProblems<T>; ++problem)
    set_problem(result, problem, static_cast<double>(value(problem)));
  return result;
}

template <class Vector>
using Lane = std::decay_t<decltype(Vector{}[0])>;
template <class Vector>
constexpr Index kLength = sizeof(Vector) / sizeof(Lane<Vector>);

template <class Vector, class Value>
inline Vector splat(Value value) {
  if constexpr (kIsWide<Vector>) return value;
  else return static_cast<Lane<Vector>>(value) - Vector{};
}

template <class Vector>
inline Vector larger(Vector x, Vector y) {
  return x > y ? x : y;
}

template <class Vector>
inline Vector smaller(Vector x, Vector y) {
  return x < y ? x : y;
}

template <class Vector>
inline Vector absolute(Vector x) {
  return larger(x, -x);
}

template <class Vector>
inline Vector root(Vector x) {
  if constexpr (std::is_floating_point_v<Vector>) {
    return std::sqrt(x);
  } else {
    for (Index lane = 0; lane < kLength<Vector>; ++lane) x[lane] = std::sqrt(x[lane]);
    return x;
  }
}

template <class S>
inline auto is_finite_number(S x) {
  return absolute(x) < kInfinity;
}

template <class S>
inline auto is_nan(S x) {
  return !(x <= kInfinity);
}

// The absolute value of one number.
template <class T>
inline Scalar<T> modulus(T x) {
  if constexpr (kIsComplex<T>) return hypotenuse(x.re, x.im);
  else return absolute(x);
}

// Returns `x / |x|`, or 1 for zero.
template <class T>
inline T phase(T x) {
  const Scalar<T> size = modulus(x);
  return where(size > 0, number<T>(real(x) / size, imag(x) / size), number<T>(1));
}

template <class Vector>
inline auto lane_of(Vector x, Index lane) {
  if constexpr (kIsWide<Vector>) return x;
  else return x[lane];
}

// Returns `x` in the first `count` lanes, and `rest` in any others.
template <class Vector>
inline Vector first_lanes(Index count, Vector x, double rest) {
  if (count >= kLength<Vector>) return x;
  Vector position{};
  for (Index lane = 0; lane < kLength<Vector>; ++lane) position[lane] = Lane<Vector>(lane);
  return position < Lane<Vector>(count) ? x : splat<Vector>(rest);
}

// Joins the lanes by an associative operation, in a tree.
template <class Vector, class Join>
inline Lane<Vector> join_lanes(Vector x, Join join) {
  using Quarter __attribute__((vector_size(16))) = Lane<Vector>;
  Quarter parts[kVectorBytes / 16];
  std::memcpy(parts, &x, sizeof x);
  for (int count = kVectorBytes / 32; count > 0; count /= 2) {
    for (int part = 0; part < count; ++part) parts[part] = join(parts[part], parts[part + count]);
  }
  const Quarter last = parts[0];
  if constexpr (sizeof(Lane<Vector>) == 8) return join(last[0], last[1]);
  else return join(join(last[0], last[2]), join(last[1], last[3]));
}

template <class P>
inline auto sum_lanes(P x) {
  const auto add = [](auto a, auto b) { return a + b; };
  if constexpr (kIsWide<P>) {
    return x;
  } else if constexpr (kIsComplex<P>) {
    return Complex<Lane<decltype(x.re)>>{join_lanes(x.re, add), join_lanes(x.im, add)};
  } else {
    return join_lanes(x, add);
  }
}

template <class Vector>
inline Lane<Vector> largest_lane(Vector x) {
  return join_lanes(x, [](auto a, auto b) { return larger(a, b); });
}

// One stage of a transposition: swaps the blocks of `Width` lanes that lie across the diagonal.
template <Index Width, class Vector, std::size_t... Lanes>
inline void swap_blocks(Vector& upper, Vector& lower, std::index_sequence<Lanes...> /*lanes*/) {
  constexpr std::size_t kWidth = Width, kCount = sizeof...(Lanes);
  const Vector x = upper, y = lower;
#if defined(__clang__)
  upper =
      __builtin_shufflevector(x, y, ((Lanes & kWidth) != 0 ? Lanes - kWidth + kCount : Lanes)...);
  lower =
      __builtin_shufflevector(x, y, ((Lanes & kWidth) != 0 ? Lanes + kCount : Lanes + kWidth)...);
#else
  using Bits = decltype(x < x);
  upper = __builtin_shuffle(
      x, y, Bits{Lane<Bits>((Lanes & kWidth) != 0 ? Lanes - kWidth + kCount : Lanes)...});
  lower = __builtin_shuffle(
      x, y, Bits{Lane<Bits>((Lanes & kWidth) != 0 ? Lanes + kCount : Lanes + kWidth)...});
#endif
}

// Transposes a square of as many vectors as each has lanes.
template <Index Width = 1, class Vector>
inline void transpose(Vector* rows) {
  constexpr Index kCount = kLength<Vector>;
  if constexpr (Width < kCount) {
#pragma GCC unroll 16
    for (Index i = 0; i < kCount; ++i) {
      if ((i & Width) == 0)
        swap_blocks<Width>(rows[i], rows[i + Width], std::make_index_sequence<kCount>());
    }
    transpose<2 * Width>(rows);
  }
}

// The logarithm of each lane, or NaN where that is not positive and finite. With `x = m 2^e` and
// `m` near 1, it is `e log 2 + 2 atanh((m - 1) / (m + 1))`.
template <class Vector>
inline Vector logarithm(Vector x) {
  using R = Lane<Vector>;
  using Bits = decltype(x < x);
  constexpr double kRootOfHalf = 0.70710678118654752, kLogOfTwo = 0.69314718055994531;
  constexpr int kFraction = std::numeric_limits<R>::digits - 1;
  constexpr int kTerms = sizeof(R) == 4 ? 5 : 11;
  const auto valid = (x >= std::numeric_limits<R>::min()) & (x <= std::numeric_limits<R>::max());
  const auto bits = reinterpret_cast<Bits>(valid ? x : splat<Vector>(1));
  const Bits excess = bits - reinterpret_cast<Bits>(splat<Vector>(kRootOfHalf));
  const auto m = reinterpret_cast<Vector>(bits - (excess & -(Lane<Bits>{1} << kFraction)));
  const Vector t = (m - R(1)) / (m + R(1));
  // The even and the odd terms are two chains, which the processor runs side by side.
  const Vector square = t * t;
  Vector halves[2] = {};
#pragma GCC unroll 11
  for (int term = kTerms - 1; term >= 0; --term)
    halves[term % 2] = halves[term % 2] * (square * square) + R(2) / R(2 * term + 1);
  const Vector series = halves[0] + halves[1] * square;
  const Vector result =
      __builtin_convertvector(excess >> kFraction, Vector) * R(kLogOfTwo) + t * series;
  return valid ? result : splat<Vector>(kNaN);
}

}  // namespace jaxjd
