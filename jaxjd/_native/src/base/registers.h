// The widest vector registers, and the comparisons of their lanes, for each instruction set.
#pragma once

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "base/numbers.h"

namespace jaxjd {

#if defined(__AVX512F__)
constexpr int kWidestBytes = 64, kRegisters = 32;
#elif defined(__aarch64__)
constexpr int kWidestBytes = kVectorBytes, kRegisters = 32;
#else
constexpr int kWidestBytes = kVectorBytes, kRegisters = 16;
#endif

template <class R>
struct RegisterOf {
  using Type __attribute__((vector_size(kWidestBytes))) = R;
};
template <class R>
using Register = typename RegisterOf<R>::Type;

// `Bits` says for each lane whether something holds. A comparison with NaN never does.
template <class R>
struct Comparisons {
  using Vector = Register<R>;

#if defined(__AVX512F__)
  // These masks have registers of their own. GCC 12 crashes on some of them in portable code.
  static constexpr bool kSingle = std::is_same_v<R, float>;
  using Bits = std::conditional_t<kSingle, __mmask16, __mmask8>;

  template <int Relation>
  static Bits compare(Vector x, Vector y) {
    if constexpr (kSingle) return _mm512_cmp_ps_mask(x, y, Relation);
    else return _mm512_cmp_pd_mask(x, y, Relation);
  }
  static Bits less(Vector x, Vector y) { return compare<_CMP_LT_OQ>(x, y); }
  static Bits at_most(Vector x, Vector y) { return compare<_CMP_LE_OQ>(x, y); }
  static Bits equal(Vector x, Vector y) { return compare<_CMP_EQ_OQ>(x, y); }
  static bool any(Bits bits) { return bits != 0; }
  static bool lane(Bits bits, Index index) { return (bits >> index) % 2 != 0; }

  static Vector choose(Bits bits, Vector x, Vector y) {
    if constexpr (kSingle) return _mm512_mask_blend_ps(bits, y, x);
    else return _mm512_mask_blend_pd(bits, y, x);
  }
#else
  using Bits = decltype(Vector{} < Vector{});

  static Bits less(Vector x, Vector y) { return x < y; }
  static Bits at_most(Vector x, Vector y) { return x <= y; }
  static Bits equal(Vector x, Vector y) { return x == y; }
  static bool lane(const Bits& bits, Index index) { return bits[index] != 0; }

  static bool any(Bits bits) {
#if defined(__AVX2__)
    return _mm256_movemask_epi8(reinterpret_cast<__m256i>(bits)) != 0;
#else
    const auto halves = reinterpret_cast<Register<std::int64_t> >(bits);
    return (halves[0] | halves[1]) != 0;
#endif
  }

  static Vector choose(Bits bits, Vector x, Vector y) {
    return reinterpret_cast<Vector>((bits & reinterpret_cast<Bits>(x)) |
                                    (~bits & reinterpret_cast<Bits>(y)));
  }
#endif
};

}  // namespace jaxjd
