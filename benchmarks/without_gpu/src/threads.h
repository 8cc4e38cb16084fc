// A block of CUDA threads, which take turns on one thread of the host.
#pragma once

#include <cstdint>
#include <string>

#include "emulated_cuda.h"

namespace emulated {

enum class Order : std::uint8_t { kRising, kFalling, kShuffled };

// Runs the blocks one after the other. Returns the first fault that it finds, or else nothing.
std::string run_grid(const Program& program, void** parameters, unsigned blocks, unsigned threads,
                     Order order);

// Reports an access of the running thread, which is a fault if it races with another's.
void note_access(const void* address, std::size_t bytes, bool writes);

}  // namespace emulated
