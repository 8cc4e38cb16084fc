// Memory for matrices. A small solve needs over a hundred of them, in a few sizes, and asking the
// system for each would be a sixth of the engine's time. So a thread keeps what it is done with.
#pragma once

#include <cstddef>
#include <memory>

namespace jaxjd {

struct Recycle {
  std::size_t bytes = 0;
  void operator()(std::byte* block) const noexcept;
};
using Storage = std::unique_ptr<std::byte, Recycle>;

// Returns zeros that start on a line of the cache.
Storage zeroed_storage(std::size_t bytes);

}  // namespace jaxjd
