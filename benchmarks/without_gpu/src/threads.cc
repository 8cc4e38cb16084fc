// Each thread is a fiber, which runs until it must wait. A warp runs as far ahead of the others as
// its barriers allow, so a missing barrier changes the result with the order of the threads.
#include "threads.h"

#include <algorithm>
#include <cstring>
#include <memory>
#include <numeric>
#include <random>
#include <string_view>
#include <vector>

#include "fiber.h"

namespace emulated {

Position thread_index, block_index;

namespace {

constexpr unsigned kWarp = 32;
// The sanitizers make frames many times larger than they are on a card. At a power of two, the tops
// of all stacks would compete for the same lines of the cache.
constexpr std::size_t kStackBytes = (std::size_t{1} << 18) + 1088;

enum class Waits : std::uint8_t { kNothing, kForWarp, kForBlock, kForNextBlock };

struct Thread {
  Fiber fiber;
  Waits waits = Waits::kNothing;
  int line = 0, vote = 0, bits = 0;
  float given = 0, taken = 0;
};

// Who has used a word of shared memory since which barrier.
struct Use {
  static constexpr int kNobody = -1, kSeveral = -2;
  long period = -1;
  int writer = kNobody, reader = kNobody;
  bool written = false;
};

struct Block {
  const Program& program;
  void** parameters;
  std::vector<Thread> threads;
  std::vector<Use> uses{};
  Fiber scheduler{};
  // The order in which the threads of a warp run, and whose turn it is.
  std::vector<unsigned> lanes = std::vector<unsigned>(kWarp);
  unsigned turn = 0;
  long period = 0;
  std::string fault{};

  [[gnu::cold]] void fail(std::string_view reason) {
    if (fault.empty()) fault = reason;
  }
};

Block* block = nullptr;

// Passes straight to the next thread of the warp. Its calls are the same, so the processor
// foresees its returns.
Thread& wait(Waits waits) {
  Thread& own = block->threads[thread_index.x];
  own.waits = waits;
  if (++block->turn == kWarp) {
    own.fiber.switch_to(block->scheduler);
  } else {
    thread_index.x = thread_index.x / kWarp * kWarp + block->lanes[block->turn];
    own.fiber.switch_to(block->threads[thread_index.x].fiber);
  }
  return own;
}

[[noreturn]] void live() {
  Fiber::arrive();
  while (true) {
    block->program.run(block->parameters);
    wait(Waits::kForNextBlock);
  }
}

// Runs a warp through its exchanges, until its threads wait for the block or have ended.
void run_warp(unsigned warp) {
  Thread* lanes = &block->threads[std::size_t{warp} * kWarp];
  while (block->fault.empty()) {
    block->turn = 0;
    thread_index.x = warp * kWarp + block->lanes[0];
    block->scheduler.switch_to(block->threads[thread_index.x].fiber);
    for (unsigned lane = 0; lane < kWarp; ++lane) {
      if (lanes[lane].waits != lanes[0].waits || lanes[lane].bits != lanes[0].bits)
        return block->fail("the threads of a warp have parted");
      lanes[lane].taken = lanes[(lane ^ lanes[lane].bits) % kWarp].given;
    }
    if (lanes[0].waits != Waits::kForWarp) return;
  }
}

void arrange(std::vector<unsigned>& places, Order order, std::mt19937& random) {
  std::iota(places.begin(), places.end(), 0);
  if (order == Order::kFalling) std::reverse(places.begin(), places.end());
  if (order == Order::kShuffled) std::shuffle(places.begin(), places.end(), random);
}

void run_block(Order order, std::mt19937& random) {
  // What a block finds in shared memory is arbitrary. These bits are NaN.
  std::memset(block->program.shared_memory, 0xFF, block->program.shared_bytes);
  block->uses.assign(block->program.shared_bytes / sizeof(float), {});
  std::vector<unsigned> warps(block->threads.size() / kWarp);
  const Thread& first = block->threads[0];
  do {
    arrange(warps, order, random);
    arrange(block->lanes, order, random);
    for (const unsigned warp : warps) run_warp(warp);
    int vote = 0;
    for (const Thread& thread : block->threads) {
      if (thread.waits != first.waits || thread.line != first.line)
        block->fail("the threads of a block wait at different barriers");
      vote |= thread.vote;
    }
    for (Thread& thread : block->threads) thread.vote = vote;
    ++block->period;
  } while (first.waits == Waits::kForBlock && block->fault.empty());
}

}  // namespace

int barrier(int line, int vote) {
  block->threads[thread_index.x].line = line;
  block->threads[thread_index.x].vote = vote;
  return wait(Waits::kForBlock).vote;
}

float exchange(unsigned mask, float value, int bits) {
  if (mask != ~0U) block->fail("only whole warps can exchange here");
  block->threads[thread_index.x].given = value;
  block->threads[thread_index.x].bits = bits;
  return wait(Waits::kForWarp).taken;
}

void note_access(const void* address, std::size_t bytes, bool writes) {
  if (block == nullptr) return;
  const auto offset = reinterpret_cast<std::uintptr_t>(address) -
                      reinterpret_cast<std::uintptr_t>(block->program.shared_memory);
  if (offset >= block->program.shared_bytes) return;
  const int own = static_cast<int>(thread_index.x);
  const auto is_other = [&](int thread) { return thread != Use::kNobody && thread != own; };
  for (std::size_t at = offset; at < offset + bytes; at += sizeof(float)) {
    Use& use = block->uses.at(at / sizeof(float));
    if (use.period != block->period) use = {block->period, Use::kNobody, Use::kNobody, use.written};
    if (is_other(use.writer) || (writes && is_other(use.reader)))
      block->fail("two threads race for byte " + std::to_string(at) + " of shared memory");
    if (!writes && !use.written)
      block->fail("byte " + std::to_string(at) + " of shared memory is read before it is written");
    if (writes) use = {use.period, own, use.reader, true};
    else use.reader = is_other(use.reader) ? Use::kSeveral : own;
  }
}

std::string run_grid(const Program& program, void** parameters, unsigned blocks, unsigned threads,
                     Order order) {
  if (threads % kWarp != 0) return "a block has no whole number of warps";
  Block running{program, parameters, std::vector<Thread>(threads)};
  // Unlike a vector, this touches no page before it is used.
  const std::unique_ptr<char[]> stacks(new char[threads * kStackBytes]);  // NOLINT(*-make-unique)
  std::mt19937 random(0);  // NOLINT(bugprone-random-generator-seed): a fault must come back.
  block = &running;
  for (unsigned thread = 0; thread < threads; ++thread)
    running.threads[thread].fiber.prepare(live, &stacks[thread * kStackBytes], kStackBytes);
  for (block_index.x = 0; block_index.x < blocks && running.fault.empty(); ++block_index.x)
    run_block(order, random);
  block = nullptr;
  return running.fault;
}

}  // namespace emulated
