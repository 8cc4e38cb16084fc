#include "base/storage.h"

#include <array>
#include <cstring>
#include <new>
#include <utility>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "base/view.h"

namespace jaxjd {
namespace {

constexpr std::size_t kLine = 64;
constexpr std::align_val_t kAlignment{kLine};
// Beside the work on a larger block, getting it costs nothing. A checked build keeps none, so that
// the sanitizers see each block as it is.
constexpr std::size_t kShelves = 12, kLargestKept = kChecked ? 0 : kLine << (kShelves - 1);
constexpr std::size_t kMostKept = std::size_t{1} << 21U;

std::byte* new_block(std::size_t bytes) {
  auto* const block = static_cast<std::byte*>(::operator new(bytes, kAlignment));
#if defined(__linux__)
  // Touching a large set for the first time, in small pages, takes longer than reading it twice.
  constexpr std::size_t kHugePage = std::size_t{1} << 21U;
  const std::size_t lead = -reinterpret_cast<std::uintptr_t>(block) % kHugePage;
  if (bytes >= 2 * kHugePage)
    madvise(block + lead, (bytes - lead) / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
  return block;
}

// The blocks that are kept have `kLine` times a power of two bytes, and those of one size form a
// list.
class Shelves {
 public:
  Shelves() = default;
  Shelves(const Shelves&) = delete;
  Shelves& operator=(const Shelves&) = delete;
  Shelves(Shelves&&) = delete;
  Shelves& operator=(Shelves&&) = delete;
  ~Shelves() { clear(); }

  std::byte* take(std::size_t shelf) {
    if (first_[shelf] == nullptr) return new_block(kLine << shelf);
    bytes_ -= kLine << shelf;
    return reinterpret_cast<std::byte*>(std::exchange(first_[shelf], first_[shelf]->next));
  }

  void put(std::size_t shelf, std::byte* block) {
    // What fills the shelves may have the sizes of an earlier problem.
    if (bytes_ >= kMostKept) clear();
    // NOLINTNEXTLINE(cppcoreguidelines-owning-memory): this allocates nothing.
    first_[shelf] = new (block) Link{first_[shelf]};
    bytes_ += kLine << shelf;
  }

 private:
  struct Link {
    Link* next;
  };

  void clear() {
    for (Link*& first : first_) {
      while (first != nullptr) ::operator delete(std::exchange(first, first->next), kAlignment);
    }
    bytes_ = 0;
  }

  std::array<Link*, kShelves> first_{};
  std::size_t bytes_ = 0;
};
thread_local Shelves shelves;

std::size_t shelf_for(std::size_t bytes) {
  return bytes <= kLine ? 0 : 64 - __builtin_clzll((bytes - 1) / kLine);
}

}  // namespace

void Recycle::operator()(std::byte* block) const noexcept {
  if (bytes > kLargestKept) ::operator delete(block, kAlignment);
  else shelves.put(shelf_for(bytes), block);
}

Storage new_storage(std::size_t bytes) {
  if (bytes == 0) return {};
  std::byte* const block = bytes > kLargestKept ? new_block(bytes) : shelves.take(shelf_for(bytes));
  // These are NaN in any dtype, so that a test sees what is read before it is written.
  if (kChecked) std::memset(block, -1, bytes);
  return {block, {bytes}};
}

}  // namespace jaxjd
