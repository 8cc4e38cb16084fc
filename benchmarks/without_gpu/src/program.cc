// The kernel's own source, as a library that the emulated driver loads in place of a cubin.
#include <utility>

#include "emulated_cuda.h"
#include "first_stage.cu"  // NOLINT(bugprone-suspicious-include)

jaxjd::Shared jaxjd::shared_memory[1];

namespace {

template <class... Pointers, std::size_t... kPlaces>
void call(void (*kernel)(Pointers...), void** parameters, std::index_sequence<kPlaces...>) {
  kernel(*static_cast<Pointers*>(parameters[kPlaces])...);
}

template <class... Pointers>
void call(void (*kernel)(Pointers...), void** parameters) {
  call(kernel, parameters, std::index_sequence_for<Pointers...>{});
}

}  // namespace

extern "C" const emulated::Program jaxjd_first_stage_program{
    [](void** parameters) { call(jaxjd_first_stage, parameters); }, jaxjd::shared_memory,
    sizeof jaxjd::shared_memory};
