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

// Returns a block that starts on a line of the cache.
Storage new_storage(std::size_t bytes);

// The same memory, for the short vectors of which a batch needs many.
template <class Item>
struct Recycling {
  using value_type = Item;  // NOLINT(readability-identifier-naming): the standard's name.

  Recycling() = default;
  template <class Other>
  Recycling(const Recycling<Other>& /*other*/) {}

  Item* allocate(std::size_t count) {
    return reinterpret_cast<Item*>(new_storage(count * sizeof(Item)).release());
  }
  void deallocate(Item* items, std::size_t count) noexcept {
    if (items != nullptr) Recycle{count * sizeof(Item)}(reinterpret_cast<std::byte*>(items));
  }
  bool operator==(const Recycling& /*other*/) const { return true; }
  bool operator!=(const Recycling& /*other*/) const { return false; }
};

}  // namespace jaxjd
