// A stack of its own, on which a function can be left and resumed.
#pragma once

#include <ucontext.h>

#include <cstddef>

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/common_interface_defs.h>
#endif

namespace emulated {

class Fiber {
 public:
  // Until this is called, the fiber stands for the host's own stack. `body` must never return.
  void prepare(void (*body)(), char* stack, std::size_t bytes) {
    stack_ = stack;
    stack_bytes_ = bytes;
#if defined(__x86_64__)
    void** top = reinterpret_cast<void**>(stack + bytes) - 2;
    *top = reinterpret_cast<void*>(body);
    top_ = static_cast<void*>(top - kSavedRegisters);
#else
    getcontext(&context_);
    context_.uc_stack = {stack, 0, bytes};
    makecontext(&context_, body, 0);
#endif
  }

  // Returns when another fiber switches back.
  void switch_to(Fiber& next) {
#if defined(__SANITIZE_ADDRESS__)
    left_ = this;
    __sanitizer_start_switch_fiber(nullptr, next.stack_, next.stack_bytes_);
#endif
#if defined(__x86_64__)
    swap_stacks(&top_, next.top_);
#else
    swapcontext(&context_, &next.context_);
#endif
    arrive();
  }

  // Tells the address sanitizer that a switch is over.
  static void arrive() {
#if defined(__SANITIZE_ADDRESS__)
    __sanitizer_finish_switch_fiber(nullptr, &left_->stack_, &left_->stack_bytes_);
#endif
  }

 private:
  static inline Fiber* left_ = nullptr;
  const void* stack_ = nullptr;
  std::size_t stack_bytes_ = 0;

#if defined(__x86_64__)
  static constexpr int kSavedRegisters = 6;
  void* top_ = nullptr;

  // A solve switches millions of times, and `swapcontext` would call the system at each.
  [[gnu::naked, gnu::noinline]] static void swap_stacks(void** /*own*/, void* /*next*/) {
    asm("push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15;"
        "mov %rsp, (%rdi); mov %rsi, %rsp;"
        "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret");
  }
#else
  ucontext_t context_;
#endif
};

}  // namespace emulated
