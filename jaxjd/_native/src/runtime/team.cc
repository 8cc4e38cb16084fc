#include "runtime/team.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <mutex>
#include <new>
#include <thread>
#include <utility>

namespace jaxjd {
namespace {

// Steps follow each other within microseconds, far sooner than a sleeping thread wakes. So a
// helper keeps watch for this long before it returns to the pool.
constexpr std::chrono::microseconds kWatch{300};
constexpr int kSpinsPerYield = 256;

void relax(int spins) {
  if (spins % kSpinsPerYield == 0) std::this_thread::yield();
#if defined(__x86_64__)
  __builtin_ia32_pause();
#endif
}

}  // namespace

// The open tasks. A helper may start after its team is gone, so the two share ownership.
class Team::Board {
 public:
  void post(Index count, const Task& task) {
    task_ = &task;
    unfinished_ = count;
    open_ = static_cast<std::uint64_t>(count);
  }

  // Runs one task, if any is open. The caller takes them from the front and helpers from the back,
  // so that from step to step each core tends to find its data in its own cache.
  bool work(bool from_front) {
    std::uint64_t range = open_;
    do {
      if (range / kFront == range % kFront) return false;
    } while (!open_.compare_exchange_weak(range, from_front ? range + kFront : range - 1));
    try {
      stop_if_asked();
      (*task_)(static_cast<Index>(from_front ? range / kFront : range % kFront - 1));
    } catch (...) {
      const std::scoped_lock lock(mutex_);
      failure_ = std::current_exception();
    }
    --unfinished_;
    return true;
  }

  void finish() {
    while (work(true)) {
    }
    for (int spins = 1; unfinished_ > 0; ++spins) relax(spins);
    if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
  }

  void help() {
    auto last = std::chrono::steady_clock::now();
    for (int spins = 1; !closed; ++spins) {
      if (work(false)) {
        last = std::chrono::steady_clock::now();
        spins = 0;
      } else if (spins % kSpinsPerYield == 0 && std::chrono::steady_clock::now() > last + kWatch) {
        break;
      } else {
        relax(spins);
      }
    }
    --helpers;
  }

  // The first open task is counted in units of this, and the end of the open tasks in ones.
  static constexpr std::uint64_t kFront = std::uint64_t{1} << 32U;
  std::atomic<Index> helpers{0};
  std::atomic<bool> closed{false};

 private:
  std::atomic<std::uint64_t> open_{0};
  std::atomic<Index> unfinished_{0};
  const Task* task_ = nullptr;
  std::mutex mutex_;
  std::exception_ptr failure_;
};

Team::Team(Index size, Schedule schedule) : size_(size), schedule_(std::move(schedule)) {}

Team::~Team() {
  if (board_) board_->closed = true;
}

void Team::share(Index count, const Task& task) {
  if (static_cast<std::uint64_t>(count) >= Board::kFront) throw std::bad_alloc();
  if (!board_) board_ = std::make_shared<Board>();
  for (Index missing = std::min(size_, count) - 1 - board_->helpers; missing > 0; --missing) {
    schedule_([board = board_, ticket = Watched::current()] {
      const Watched watched(ticket);
      board->help();
    });
    ++board_->helpers;
  }
  board_->post(count, task);
  board_->finish();
}

}  // namespace jaxjd
