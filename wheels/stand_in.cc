// Stands in for Python and XLA on a system that is only emulated. It loads the library that its
// argument names, has it solve exact sets on two threads, and has it refuse a malformed call.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstring>
#include <map>
#include <random>
#include <string>
#include <thread>
#include <utility>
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

// An array of doubles, or integers in their place.
struct Array {
  std::vector<std::int64_t> shape;
  std::vector<double> values;
  XLA_FFI_DataType dtype = XLA_FFI_DataType_F64;
  XLA_FFI_Buffer buffer{};

  std::int32_t integer(std::int64_t index) const {
    return reinterpret_cast<const std::int32_t*>(values.data())[index];
  }
};

Array filled(std::vector<std::int64_t> shape, double value = 0) {
  std::size_t size = 1;
  for (const std::int64_t length : shape) size *= length;
  return {shape, std::vector<double>(size, value)};
}

Array integers(std::vector<std::int64_t> shape, std::int32_t value) {
  Array array = filled(shape);
  array.dtype = XLA_FFI_DataType_S32;
  std::fill_n(reinterpret_cast<std::int32_t*>(array.values.data()), array.values.size(), value);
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

// Named values in the form of XLA, which sorts them by name.
class Attributes {
 public:
  using Named = std::map<std::string, std::pair<XLA_FFI_AttrType, void*>>;

  explicit Attributes(Named named) : named_(std::move(named)) {
    spans_.reserve(named_.size());
    for (const auto& [name, value] : named_) {
      names_.push_back(&spans_.emplace_back(XLA_FFI_ByteSpan{name.data(), name.size()}));
      types_.push_back(value.first);
      values_.push_back(value.second);
    }
  }

  XLA_FFI_Attrs view() {
    const auto size = static_cast<std::int64_t>(values_.size());
    return {XLA_FFI_Attrs_STRUCT_SIZE, nullptr, size, types_.data(), names_.data(), values_.data()};
  }

 private:
  Named named_;
  std::vector<XLA_FFI_ByteSpan> spans_;
  std::vector<XLA_FFI_ByteSpan*> names_;
  std::vector<XLA_FFI_AttrType> types_;
  std::vector<void*> values_;
};

bool call(XLA_FFI_Handler* solve, const char* iteration, std::vector<Array>& in,
          std::vector<Array>& out) {
  constexpr auto kScalar = XLA_FFI_AttrType_SCALAR, kString = XLA_FFI_AttrType_STRING;
  bool no = false;
  std::int64_t size = in[0].shape.back();
  XLA_FFI_Scalar off{XLA_FFI_DataType_PRED, &no}, all{XLA_FFI_DataType_S64, &size};
  XLA_FFI_ByteSpan kind{"definite", 8}, criterion{"logdet", 6},
      steps{iteration, std::strlen(iteration)};
  Attributes flags(
      {{"init", {kScalar, &off}}, {"turn", {kScalar, &off}}, {"ticket", {kScalar, &off}}});
  // The names are those of `StoppingRule`. Any sound values serve here.
  std::map<std::string, double> thresholds{{"brisk_steps", 10},
                                           {"finest_target", 1e-7},
                                           {"quadratic_gain", 0.02},
                                           {"least_gain", 0.9},
                                           {"patience", 30},
                                           {"downhill_patience", 8},
                                           {"descends", 1},
                                           {"single_resolution", 4e-5},
                                           {"double_resolution", 2e-6},
                                           {"rough_tol", 2e-7},
                                           {"rough_patience", 8},
                                           {"most_rough_steps", 500},
                                           {"least_steps", 0},
                                           {"early_steps", 0},
                                           {"early_tol", 0},
                                           {"slack", 0},
                                           {"cheap_work", 0},
                                           {"few_steps", 2},
                                           {"most_nudges", 3}};
  std::map<std::string, XLA_FFI_Scalar> scalars;
  Attributes::Named named;
  for (auto& [name, value] : thresholds)
    named[name] = {kScalar, &(scalars[name] = {XLA_FFI_DataType_F64, &value})};
  Attributes record(named);
  XLA_FFI_Attrs present = flags.view(), rule = record.view();
  Attributes choices({{"kind", {kString, &kind}},
                      {"criterion", {kString, &criterion}},
                      {"iteration", {kString, &steps}},
                      {"orthogonal", {kScalar, &off}},
                      {"follows_init", {kScalar, &off}},
                      {"backward", {kScalar, &off}},
                      {"n_components", {kScalar, &all}},
                      {"rank", {kScalar, &all}},
                      {"present", {XLA_FFI_AttrType_DICTIONARY, &present}},
                      {"rule", {XLA_FFI_AttrType_DICTIONARY, &rule}}});
  std::vector<void*> operands = buffers_of(in), results = buffers_of(out);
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
      choices.view()};
  const bool solved = solve(&frame) == nullptr;
  for (; !helpers.empty(); helpers.pop_back()) helpers.back().join();
  return solved;
}

// Returns the largest gain of a filter for any source but its own, in the unit of that.
double crosstalk_of(const double* filters, const double* patterns, std::int64_t size) {
  double crosstalk = 0;
  for (std::int64_t i = 0; i < size; ++i) {
    std::vector<double> gains(size);
    for (std::int64_t entry = 0; entry < size * size; ++entry)
      gains[entry / size] += filters[i * size + entry % size] * patterns[entry];
    for (double& gain : gains) gain = std::abs(gain);
    std::sort(gains.rbegin(), gains.rend());
    crosstalk = std::max(gains[1] / gains[0], crosstalk);
  }
  return crosstalk;
}

bool solves(XLA_FFI_Handler* solve, std::int64_t members, std::int64_t count, std::int64_t size) {
  std::mt19937 random(0);
  const auto uniform = [&] { return std::ldexp(random(), -32); };
  std::vector<double> patterns(members * size * size);
  for (double& entry : patterns) entry = uniform() - 0.5;
  Array matrices = filled({members, count, size, size});
  for (std::int64_t source = 0; source < members * count * size; ++source) {
    const double power = 0.1 + uniform(),
                 *pattern = &patterns[(source / (count * size) * size + source % size) * size];
    double* matrix = &matrices.values[source / size * size * size];
    for (std::int64_t entry = 0; entry < size * size; ++entry)
      matrix[entry] += power * (pattern[entry / size] * pattern[entry % size]);
  }
  std::vector<Array> in{matrices, filled({count}, 1), filled({}, 1e-7), integers({}, 100),
                        filled({})};
  std::vector<Array> out{filled({members, size, size}),
                         filled({members, count, size}),
                         filled({members, size, size}),
                         filled({members}),
                         integers({members}, 0),
                         integers({members}, -1),
                         filled({members})};
  if (!call(solve, "lbfgs", in, out)) return std::printf("%s\n", last_error.c_str()) == 0;
  double crosstalk = 0;
  int failures = 0;
  for (std::int64_t member = 0; member < members; ++member) {
    const std::int64_t first = member * size * size;
    crosstalk = std::max(crosstalk_of(&out[0].values[first], &patterns[first], size), crosstalk);
    failures += out[5].integer(member) != 0;
  }
  const bool refused = !call(solve, "unknown", in, out);
  std::printf("%d failures, crosstalk %.1e, refusal: %s\n", failures, crosstalk,
              last_error.c_str());
  return failures == 0 && crosstalk < 1e-8 && refused;
}

}  // namespace

// The second argument is the baseline library, which says whether this processor can run the first.
int main(int /*count*/, char** arguments) {
  for (const char* name :
       {"jaxjd_solve", "jaxjd_open_notes", "jaxjd_read_notes", "jaxjd_ask_to_stop"}) {
    if (symbol(arguments[2], name) == nullptr) return std::printf("%s is missing\n", name);
  }
  for (const std::string set : {"avx2", "avx512"}) {
    auto* supports =
        reinterpret_cast<bool (*)()>(symbol(arguments[2], ("jaxjd_supports_" + set).c_str()));
    if (std::strstr(arguments[1], (set + ".").c_str()) != nullptr && !supports())
      return std::printf("not run, for lack of %s\n", set.c_str()) == 0;
  }
  auto* solve = reinterpret_cast<XLA_FFI_Handler*>(symbol(arguments[1], "jaxjd_solve"));
  // One set is large enough for the blocked products and factorizations, and the others for lanes.
  return solves(solve, 1, 4, 170) && solves(solve, 50, 9, 7) ? 0 : 1;
}
