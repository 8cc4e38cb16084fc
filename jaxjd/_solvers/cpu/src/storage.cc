#include "storage.h"

#include <array>
#include <cstring>
#include <new>
#include <utility>

#include "view.h"

namespace jaxjd {
namespace {

constexpr std::size_t kLine = 64;
constexpr std::align_val_t kAlignment{kLine};
// Beside the work on a larger block, getting it costs nothing. A checked build keeps none, so that
// the sanitizers see each block as it is.
constexpr std::size_t kLargestKept = kChecked ? 0 : std::size_t{1} << 17U;
constexpr std::size_t kMostKept = std::size_t{1} << 21U;

// The blocks that are kept have `kLine` times a power of two bytes, and those of one size form a
// list. A thread has no destructor to run, which would tie it to this library: XLA's live as long
// as the process, and any other leaves at most `kMostKept` behind.
struct Shelves {
  std::array<std::byte*, 12> first;
  std::size_t bytes;
};
thread_local Shelves shelves;

std::size_t shelf_for(std::size_t bytes) {
  return bytes <= kLine ? 0 : 64 - __builtin_clzll((bytes - 1) / kLine);
}

}  // namespace

void Recycle::operator()(std::byte* block) const noexcept {
  const std::size_t shelf = shelf_for(bytes);
  if (bytes > kLargestKept || shelves.bytes >= kMostKept)
    return ::operator delete(block, kAlignment);
  std::memcpy(block, static_cast<void*>(&shelves.first[shelf]), sizeof block);
  shelves.first[shelf] = block;
  shelves.bytes += kLine << shelf;
}

Storage zeroed_storage(std::size_t bytes) {
  if (bytes == 0) return {};
  const std::size_t shelf = shelf_for(bytes);
  std::byte* block = bytes > kLargestKept ? nullptr : shelves.first[shelf];
  if (block != nullptr) {
    std::memcpy(static_cast<void*>(&shelves.first[shelf]), block, sizeof block);
    shelves.bytes -= kLine << shelf;
  } else {
    block = static_cast<std::byte*>(
        ::operator new(bytes > kLargestKept ? bytes : kLine << shelf, kAlignment));
  }
  std::memset(block, 0, bytes);
  return {block, {bytes}};
}

}  // namespace jaxjd
