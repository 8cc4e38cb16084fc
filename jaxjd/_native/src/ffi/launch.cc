// The entry from XLA that launches a compiled CUDA kernel on XLA's stream.
//
// It links to nothing of NVIDIA's, so it builds anywhere. `cuda/loader.py` opens the driver and
// hands over its functions, and the kernel comes with the call.
#include <atomic>
#include <cstdint>
#include <limits>
#include <map>
#include <mutex>
#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "ffi/export.h"
#include "xla/ffi/api/ffi.h"

namespace jaxjd {

// The functions of the driver, in the order of `_FUNCTIONS` in `cuda/loader.py`. Its handles are
// pointers, and each function returns zero or the number of an error.
struct Driver {
  int (*get_error_name)(int error, const char** name);
  int (*stream_get_context)(void* stream, void** context);
  int (*push_context)(void* context);
  int (*pop_context)(void** context);
  int (*load_module)(void** module, const void* image);
  int (*get_function)(void** function, void* module, const char* name);
  int (*set_attribute)(void* function, int attribute, int value);
  int (*launch)(void* function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x,
                unsigned block_y, unsigned block_z, unsigned shared_bytes, void* stream,
                void** parameters, void** extra);
};

namespace {

namespace ffi = xla::ffi;

// CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES, which must be raised to go beyond 48 KB.
constexpr int kMostSharedBytes = 8;

std::atomic<const Driver*> the_driver{nullptr};

// What `cuda/first_stage.py` passes by name. `digest` stands for the cubin in `image`.
struct Kernel {
  std::string_view image, digest, entry;
  std::int32_t threads, shared_bytes;
};

void check(const Driver& driver, int error, const char* action) {
  if (error == 0) return;
  const char* name = nullptr;
  driver.get_error_name(error, &name);
  throw std::runtime_error(std::string("the driver could not ") + action + " (" +
                           (name == nullptr ? std::to_string(error) : name) + ")");
}

// Makes the context of a stream that of this thread, for as long as it lives.
class InContext {
 public:
  InContext(const Driver& driver, void* stream) : driver_(driver) {
    check(driver, driver.stream_get_context(stream, &context_), "find the context");
    check(driver, driver.push_context(context_), "enter the context");
  }
  ~InContext() { driver_.pop_context(&context_); }
  InContext(const InContext&) = delete;
  InContext(InContext&&) = delete;
  InContext& operator=(const InContext&) = delete;
  InContext& operator=(InContext&&) = delete;

  // Loads a kernel once for each card. It stays loaded, since a launch may still be under way.
  void* function_of(const Kernel& kernel) const {
    static std::mutex mutex;
    static std::map<std::pair<void*, std::string>, void*> loaded;
    const std::scoped_lock lock(mutex);
    void*& known = loaded[{context_, std::string(kernel.digest)}];
    if (known != nullptr) return known;
    // The copies are aligned, and end with a zero.
    const std::string image(kernel.image), entry(kernel.entry);
    void *module = nullptr, *function = nullptr;
    check(driver_, driver_.load_module(&module, image.c_str()), "load the kernel");
    check(driver_, driver_.get_function(&function, module, entry.c_str()), "find the kernel");
    check(driver_, driver_.set_attribute(function, kMostSharedBytes, kernel.shared_bytes),
          "reserve shared memory");
    return known = function;
  }

 private:
  const Driver& driver_;
  void* context_ = nullptr;
};

// The kernel takes the addresses of all arrays, and has a block for each entry of the last result.
ffi::Error launch(void* stream, Kernel kernel, ffi::RemainingArgs arguments,
                  ffi::RemainingRets results) try {
  const Driver* driver = the_driver.load();
  if (driver == nullptr) throw std::runtime_error("the driver has not been opened");
  std::vector<void*> addresses, parameters;
  addresses.reserve(arguments.size() + results.size());
  parameters.reserve(arguments.size() + results.size());
  std::size_t blocks = 0;
  for (std::size_t index = 0; index < arguments.size(); ++index)
    addresses.push_back(arguments.get<ffi::AnyBuffer>(index).value().untyped_data());
  for (std::size_t index = 0; index < results.size(); ++index) {
    const ffi::AnyBuffer result = *results.get<ffi::AnyBuffer>(index).value();
    addresses.push_back(result.untyped_data());
    blocks = result.element_count();
  }
  if (blocks == 0) return ffi::Error::Success();
  if (blocks > std::numeric_limits<std::int32_t>::max())
    throw std::runtime_error("the batch has more members than a grid has blocks");
  for (void*& address : addresses) parameters.push_back(static_cast<void*>(&address));
  const InContext context(*driver, stream);
  check(
      *driver,
      driver->launch(context.function_of(kernel), static_cast<unsigned>(blocks), 1, 1,
                     kernel.threads, 1, 1, kernel.shared_bytes, stream, parameters.data(), nullptr),
      "launch the kernel");
  return ffi::Error::Success();
} catch (const std::exception& error) {
  return ffi::Error::Internal(std::string("jaxjd's CUDA kernel: ") + error.what() +
                              "; unset JAXJD_ENGINE to do without it");
}

}  // namespace
}  // namespace jaxjd

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(jaxjd::Kernel, StructMember<std::string_view>("image"),
                                      StructMember<std::string_view>("digest"),
                                      StructMember<std::string_view>("entry"),
                                      StructMember<std::int32_t>("threads"),
                                      StructMember<std::int32_t>("shared_bytes"));

JAXJD_EXPORT XLA_FFI_Error* jaxjd_launch(XLA_FFI_CallFrame* frame);
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxjd_launch, jaxjd::launch,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::PlatformStream<void*>>()
                                  .Attrs<jaxjd::Kernel>()
                                  .RemainingArgs()
                                  .RemainingRets());

// The copy is never freed, since a launch on another thread may be reading an earlier one.
JAXJD_EXPORT void jaxjd_use_driver(const jaxjd::Driver* driver) {
  jaxjd::the_driver = new jaxjd::Driver(*driver);  // NOLINT(cppcoreguidelines-owning-memory)
}
