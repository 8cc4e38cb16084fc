// Stands in for NVIDIA's driver, with its rules on contexts and on shared memory.
#include <dlfcn.h>

#include <cstring>
#include <deque>
#include <mutex>
#include <string>
#include <string_view>

#include "threads.h"
#include "xla/ffi/api/c_api.h"

namespace {

constexpr int kSuccess = 0, kFailure = 1, kMostSharedBytes = 8, kCudaVersion = 13000;
// An image is this and the path of a library. Like a cubin, it is no text.
constexpr std::string_view kMagic("\xff\0", 2);

struct Function {
  const emulated::Program* program;
  unsigned most_shared_bytes = 48 * 1024;
};

char the_stream, the_context;
thread_local int contexts_entered = 0;
thread_local std::string last_fault;
std::mutex mutex;
std::deque<Function> functions;

int fault_unless(bool holds, const std::string& fault) {
  if (!holds) last_fault = fault;
  return holds ? kSuccess : kFailure;
}

}  // namespace

extern "C" {

// Python sets the first two, and reads the last.
XLA_FFI_Handler* emulated_handler = nullptr;
emulated::Order emulated_order = emulated::Order::kRising;
long emulated_blocks = 0;

// XLA has no stream on a CPU. This gives the library's own handler one, and changes nothing else.
XLA_FFI_Error* emulated_call(XLA_FFI_CallFrame* frame) {
  const XLA_FFI_Api* given = frame->api;
  XLA_FFI_Api api = *given;
  api.XLA_FFI_Stream_Get = [](XLA_FFI_Stream_Get_Args* arguments) -> XLA_FFI_Error* {
    arguments->stream = &the_stream;
    return nullptr;
  };
  frame->api = &api;
  XLA_FFI_Error* error = emulated_handler(frame);
  frame->api = given;
  return error;
}

int cuDriverGetVersion(int* version) {
  *version = kCudaVersion;
  return kSuccess;
}

int cuGetErrorName(int /*error*/, const char** name) {
  *name = last_fault.c_str();
  return kSuccess;
}

int cuStreamGetCtx(void* stream, void** context) {
  *context = &the_context;
  return fault_unless(stream == &the_stream, "that is not XLA's stream");
}

int cuCtxPushCurrent_v2(void* context) {
  return fault_unless(context == &the_context && ++contexts_entered == 1, "a wrong context");
}

int cuCtxPopCurrent_v2(void** context) {
  *context = &the_context;
  return fault_unless(--contexts_entered == 0, "there is no context to leave");
}

int cuModuleLoadData(void** module, const void* image) {
  if (std::memcmp(image, kMagic.data(), kMagic.size()) != 0) return fault_unless(false, "no image");
  *module = dlopen(static_cast<const char*>(image) + kMagic.size(), RTLD_NOW);
  return fault_unless(*module != nullptr && contexts_entered == 1, "the image does not load");
}

int cuModuleGetFunction(void** function, void* module, const char* name) {
  const void* program = dlsym(module, (std::string(name) + "_program").c_str());
  const std::scoped_lock lock(mutex);
  *function = &functions.emplace_back(Function{static_cast<const emulated::Program*>(program)});
  return fault_unless(program != nullptr, "the image has no such function");
}

int cuFuncSetAttribute(void* function, int attribute, int value) {
  static_cast<Function*>(function)->most_shared_bytes = value;
  return fault_unless(attribute == kMostSharedBytes, "an unknown attribute");
}

int cuLaunchKernel(void* function, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                   unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                   void* stream, void** parameters, void** extra) {
  const auto& [program, most_shared_bytes] = *static_cast<Function*>(function);
  if (grid_x == 0 || grid_y * grid_z * block_y * block_z != 1 || extra != nullptr ||
      stream != &the_stream || contexts_entered != 1)
    return fault_unless(false, "the launch is malformed");
  if (shared_bytes < program->shared_bytes || shared_bytes > most_shared_bytes)
    return fault_unless(false, "the size of shared memory is wrong");
  const std::scoped_lock lock(mutex);
  emulated_blocks += grid_x;
  const std::string fault = run_grid(*program, parameters, grid_x, block_x, emulated_order);
  return fault_unless(fault.empty(), fault);
}

// With `-fsanitize=thread` a compiler calls these at each access to memory. Its own runtime knows
// no barriers of CUDA, so they lead to `note_access` instead.
// NOLINTBEGIN(bugprone-reserved-identifier)
#define NOTE_ACCESSES(bytes)                                                               \
  void __tsan_read##bytes(void* at) { emulated::note_access(at, bytes, false); }           \
  void __tsan_write##bytes(void* at) { emulated::note_access(at, bytes, true); }           \
  void __tsan_unaligned_read##bytes(void* at) { emulated::note_access(at, bytes, false); } \
  void __tsan_unaligned_write##bytes(void* at) { emulated::note_access(at, bytes, true); }
NOTE_ACCESSES(1)
NOTE_ACCESSES(2)
NOTE_ACCESSES(4)
NOTE_ACCESSES(8)
NOTE_ACCESSES(16)
void __tsan_read_range(void* at, std::size_t bytes) { emulated::note_access(at, bytes, false); }
void __tsan_write_range(void* at, std::size_t bytes) { emulated::note_access(at, bytes, true); }
void __tsan_init() {}
void __tsan_func_entry(void* /*caller*/) {}
void __tsan_func_exit() {}
// NOLINTEND(bugprone-reserved-identifier)

}  // extern "C"
