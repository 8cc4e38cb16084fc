// Which vector instructions this processor has, and its operating system allows.
#pragma once

namespace jaxjd {

// With fused multiply-add.
bool has_avx2();
bool has_avx512();

}  // namespace jaxjd
