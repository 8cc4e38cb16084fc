#include "runtime/processor.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace jaxjd {
namespace {

// The bits of the register XCR0 that say which vector registers the system saves.
constexpr unsigned kAvxState = 0x06, kAvx512State = 0xe6;

// `__builtin_cpu_supports` would need a runtime library that not every compiler links.
bool has([[maybe_unused]] unsigned state) {
#if defined(__x86_64__)
  unsigned a = 0, b = 0, c = 0, d = 0;
  constexpr unsigned kBasics = bit_OSXSAVE | bit_AVX | bit_FMA;
  if (__get_cpuid(1, &a, &b, &c, &d) == 0 || (c & kBasics) != kBasics) return false;
  // NOLINTNEXTLINE(portability-no-assembler): the intrinsic would need a flag of the compiler.
  __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
  if ((a & state) != state || __get_cpuid_count(7, 0, &a, &b, &c, &d) == 0) return false;
  const unsigned wanted = bit_AVX2 | (state == kAvxState ? 0 : bit_AVX512F | bit_AVX512DQ);
  return (b & wanted) == wanted;
#else
  return false;
#endif
}

}  // namespace

bool has_avx2() { return has(kAvxState); }

bool has_avx512() { return has(kAvx512State); }

}  // namespace jaxjd
