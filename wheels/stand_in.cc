// Stands in for Python and XLA on a system that is only emulated. It loads the library that its
// argument names, has it solve an exact set on two threads, and has it refuse a malformed call.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstring>
#include <map>
#include <random>
#include <string>
#include <thread>
#include <vector>

#include "xla/ffi/api/c_api.h"

#if defined(_WIN32)
#include <windows.h>
static void* symbol(const char* path, const char* name) {
  return reinterpret_cast<void*>(GetProcAddress(LoadLibraryA(path), name));
}
#else
#include <dlfcn.h>
static void* symbol(const char* path, const char* name) {
  return dlsym(dlopen(path, RTLD_NOW), name);
}
#endif

namespace {

// Large enough for the blocked products and factorizations.
constexpr std::int64_t kCount = 4, kSize = 170;
std::string last_error;
std::vector<std::thread> helpers;

XLA_FFI_Api make_api() {
  XLA_FFI_Api api{XLA_FFI_Api_STRUCT_SIZE};
  api.XLA_FFI_Error_Create = [](XLA_FFI_Error_Create_Args* given) {
    last_error = given->message;
    return reinterpret_cast<XLA_FFI_Error*>(&last_error);
  };
  api.XLA_FFI_ThreadPool_NumThreads = [](XLA_FFI_ThreadPool_NumThreads_Args* given) {
    *given->num_threads = 2;
    return static_cast<XLA_FFI_Error*>(nullptr);
  };
  api.XLA_FFI_ThreadPool_Schedule = [](XLA_FFI_ThreadPool_Schedule_Args* given) {
    helpers.emplace_back(given->task, given->data);
    return static_cast<XLA_FFI_Error*>(nullptr);
  };
  return api;
}

// An array of doubles, or one integer in their place.
struct Array {
  std::vector<std::int64_t> shape;
  std::vector<double> values;
  XLA_FFI_DataType dtype = XLA_FFI_DataType_F64;
  XLA_FFI_Buffer buffer{};

  std::int32_t integer() const { return *reinterpret_cast<const std::int32_t*>(values.data()); }
};

Array filled(std::vector<std::int64_t> shape, double value = 0) {
  std::size_t size = 1;
  for (const std::int64_t length : shape) size *= length;
  return {shape, std::vector<double>(size, value)};
}

Array integer(std::int32_t value) {
  Array array{{}, {0}, XLA_FFI_DataType_S32};
  std::memcpy(array.values.data(), &value, sizeof value);
  return array;
}

std::vector<void*> buffers_of(std::vector<Array>& arrays) {
  std::vector<void*> buffers;
  for (Array& array : arrays) {
    array.buffer = {XLA_FFI_Buffer_STRUCT_SIZE,
                    nullptr,
                    array.dtype,
                    array.values.data(),
                    static_cast<std::int64_t>(array.shape.size()),
                    array.shape.data()};
    buffers.push_back(&array.buffer);
  }
  return buffers;
}

bool call(XLA_FFI_Handler* solve, const char* iteration, std::vector<Array>& in,
          std::vector<Array>& out) {
  bool no = false;
  std::int64_t size = kSize;
  double zero = 0;
  XLA_FFI_Scalar off{XLA_FFI_DataType_PRED, &no}, all{XLA_FFI_DataType_S64, &size},
      none{XLA_FFI_DataType_S64, &zero}, slack{XLA_FFI_DataType_F64, &zero};
  XLA_FFI_ByteSpan kind{"definite", 8}, criterion{"logdet", 6},
      steps{iteration, std::strlen(iteration)};
  // XLA sorts them by name.
  const std::map<std::string, void*> choices{{"kind", &kind},        {"criterion", &criterion},
                                             {"iteration", &steps},  {"orthogonal", &off},
                                             {"follows_init", &off}, {"backward", &off},
                                             {"n_components", &all}, {"rank", &all},
                                             {"present", &none},     {"slack", &slack}};
  std::vector<XLA_FFI_ByteSpan> spans;
  std::vector<XLA_FFI_ByteSpan*> names;
  std::vector<XLA_FFI_AttrType> types;
  std::vector<void*> values, operands = buffers_of(in), results = buffers_of(out);
  spans.reserve(choices.size());
  for (const auto& [name, value] : choices) {
    names.push_back(&spans.emplace_back(XLA_FFI_ByteSpan{name.data(), name.size()}));
    const bool text = value == &kind || value == &criterion || value == &steps;
    types.push_back(text ? XLA_FFI_AttrType_STRING : XLA_FFI_AttrType_SCALAR);
    values.push_back(value);
  }
  std::vector<XLA_FFI_ArgType> in_types(in.size(), XLA_FFI_ArgType_BUFFER);
  std::vector<XLA_FFI_RetType> out_types(out.size(), XLA_FFI_RetType_BUFFER);
  const XLA_FFI_Api api = make_api();
  const auto count = [](const auto& list) { return static_cast<std::int64_t>(list.size()); };
  XLA_FFI_CallFrame frame{
      XLA_FFI_CallFrame_STRUCT_SIZE,
      nullptr,
      &api,
      nullptr,
      XLA_FFI_ExecutionStage_EXECUTE,
      {XLA_FFI_Args_STRUCT_SIZE, nullptr, count(in), in_types.data(), operands.data()},
      {XLA_FFI_Rets_STRUCT_SIZE, nullptr, count(out), out_types.data(), results.data()},
      {XLA_FFI_Attrs_STRUCT_SIZE, nullptr, count(values), types.data(), names.data(),
       values.data()}};
  const bool solved = solve(&frame) == nullptr;
  for (; !helpers.empty(); helpers.pop_back()) helpers.back().join();
  return solved;
}

}  // namespace

int main(int /*count*/, char** arguments) {
  auto* solve = reinterpret_cast<XLA_FFI_Handler*>(symbol(arguments[1], "jaxjd_solve"));
  for (const char* name : {"jaxjd_solve", "jaxjd_supports_avx2", "jaxjd_open_notes",
                           "jaxjd_read_notes", "jaxjd_ask_to_stop"}) {
    if (symbol(arguments[1], name) == nullptr) return std::printf("%s is missing\n", name);
  }
  std::mt19937 random(0);
  const auto uniform = [&] { return std::ldexp(random(), -32); };
  std::vector<double> mixing(kSize * kSize);
  for (double& entry : mixing) entry = uniform() - 0.5;
  Array matrices = filled({kCount, kSize, kSize});
  for (std::int64_t source = 0; source < kCount * kSize; ++source) {
    const double power = 0.1 + uniform(), *pattern = &mixing[source % kSize * kSize];
    double* matrix = &matrices.values[source / kSize * kSize * kSize];
    for (std::int64_t entry = 0; entry < kSize * kSize; ++entry)
      matrix[entry] += power * (pattern[entry / kSize] * pattern[entry % kSize]);
  }
  std::vector<Array> in{matrices, filled({kCount}, 1), filled({}, 1e-7), integer(100), filled({})};
  std::vector<Array> out{filled({kSize, kSize}),
                         filled({kCount, kSize}),
                         filled({kSize, kSize}),
                         filled({}),
                         integer(0),
                         integer(-1),
                         filled({})};
  if (!call(solve, "lbfgs", in, out)) return std::printf("%s\n", last_error.c_str());

  // Each filter must pass one source and no other.
  double crosstalk = 0;
  for (std::int64_t i = 0; i < kSize; ++i) {
    std::vector<double> gains(kSize);
    for (std::int64_t entry = 0; entry < kSize * kSize; ++entry)
      gains[entry / kSize] += out[0].values[i * kSize + entry % kSize] * mixing[entry];
    for (double& gain : gains) gain = std::abs(gain);
    std::sort(gains.rbegin(), gains.rend());
    crosstalk = std::max(gains[1] / gains[0], crosstalk);
  }
  const std::int32_t status = out[5].integer();
  const bool refused = !call(solve, "unknown", in, out);
  std::printf("status %d, crosstalk %.1e, refusal: %s\n", status, crosstalk, last_error.c_str());
  return status == 0 && crosstalk < 1e-8 && refused ? 0 : 1;
}
