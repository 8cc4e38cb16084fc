// The entry from XLA: it checks the buffers, splits off the batch axes, and catches every failure.
#include <algorithm>
#include <exception>
#include <new>
#include <optional>
#include <stdexcept>

#include "contracts.h"
#include "lapack.h"
#include "xla/ffi/api/ffi.h"

namespace jaxjd {
namespace {

namespace ffi = xla::ffi;
using Result = ffi::Result<ffi::AnyBuffer>;
using Axes = ffi::Span<const std::int64_t>;

void require(bool condition, const char* complaint) {
  if (!condition) throw std::invalid_argument(complaint);
}

// An array with the shape `member` after batch axes that broadcast to those of the call.
class Batched {
 public:
  Batched(const ffi::AnyBuffer& buffer, std::initializer_list<Index> member, Axes batch,
          bool integer = false)
      : data_(static_cast<char*>(buffer.untyped_data())),
        batch_(batch),
        type_(buffer.element_type()) {
    const bool floating =
        type_ == ffi::F32 || type_ == ffi::F64 || type_ == ffi::C64 || type_ == ffi::C128;
    require(integer ? type_ == ffi::S32 : floating, "an array has the wrong dtype");
    const Axes shape = buffer.dimensions();
    require(shape.size() >= member.size() && shape.size() - member.size() <= batch.size(),
            "an array has the wrong number of axes");
    own_ = Axes(shape.begin(), shape.size() - member.size());
    require(std::equal(member.begin(), member.end(), own_.end()), "an array has the wrong shape");
    require(std::equal(own_.begin(), own_.end(), batch.end() - own_.size(),
                       [](Index own, Index shared) { return own == shared || own == 1; }),
            "the batch axes do not broadcast");
    bytes_ = static_cast<Index>(ffi::ByteWidth(type_));
    for (const Index length : member) bytes_ *= length;
  }

  Numbers operator[](Index member) const {
    Index offset = 0, step = bytes_;
    for (std::size_t back = 1; back <= own_.size(); ++back) {
      const Index length = own_[own_.size() - back];
      offset += member % length * step;
      step *= length;
      member /= batch_[batch_.size() - back];
    }
    return {data_ + offset, type_ == ffi::F32 || type_ == ffi::C64,
            type_ == ffi::C64 || type_ == ffi::C128};
  }

  double scalar(Index member) const {
    const Numbers numbers = (*this)[member];
    return numbers.single ? *static_cast<float*>(numbers.data)
                          : *static_cast<double*>(numbers.data);
  }

  std::int32_t* integer(Index member) const {
    return static_cast<std::int32_t*>((*this)[member].data);
  }

 private:
  char* data_;
  Axes batch_, own_;
  ffi::DataType type_;
  Index bytes_ = 0;
};

Method read_method(Axes codes, double slack, Axes stack) {
  require(codes.size() == 6 && stack.size() >= 3, "the call is malformed");
  const auto code = [&](std::size_t index, auto last) {
    require(codes[index] >= 0 && codes[index] <= static_cast<Index>(last), "a code is unknown");
    return static_cast<decltype(last)>(codes[index]);
  };
  const Method method{code(0, KindCode::kRoughSemidefinite),
                      code(1, Loss::kLeastSquares),
                      code(2, true),
                      code(3, Iteration::kJacobi),
                      stack[stack.size() - 3],
                      stack.back(),
                      codes[4],
                      codes[5],
                      slack};
  require(method.count > 0 && method.rank > 0 && method.rank <= method.n_components &&
              method.n_components <= method.size,
          "a size is out of range");
  require(method.kind < KindCode::kSemidefinite || method.iteration == Iteration::kLbfgs,
          "a factored set needs L-BFGS");
  return method;
}

// Shares the members among the team, unless they are so few that each should have all of it.
template <class SolveMember>
void over_batch(Team& team, const Method& method, Index members, SolveMember solve_member) {
  // A solve takes about this many products of each matrix, and this much whatever its size.
  constexpr double kProducts = 100, kFixedWork = 1e5, kLeastSharedBatch = 4e6;
  constexpr Index kTasksPerThread = 64;
  const auto size = static_cast<double>(method.size);
  const double step = static_cast<double>(method.count) * size * size * size;
  const double work = static_cast<double>(members) * (kProducts * step + kFixedWork);
  const Index threads = team.size_for(work);
  if (work < kLeastSharedBatch || (members < threads && step >= Team::kLeastWork) || members == 1) {
    for (Index member = 0; member < members; ++member) solve_member(team, member);
    return;
  }
  const Index tasks = std::min(members, kTasksPerThread * threads);
  team.run(tasks, work, [&](Index task) {
    Team alone;
    for (Index member = members * task / tasks; member < members * (task + 1) / tasks; ++member)
      solve_member(alone, member);
  });
}

ffi::Error handle(ffi::ThreadPool pool, Axes codes, double slack, ffi::AnyBuffer matrices_buffer,
                  ffi::AnyBuffer weights_buffer, ffi::AnyBuffer tol_buffer,
                  ffi::AnyBuffer max_steps_buffer, ffi::AnyBuffer regularization_buffer,
                  ffi::RemainingArgs init_buffers, Result diagonalizer_buffer,
                  Result diagonals_buffer, Result mixing_buffer, Result loss_buffer,
                  Result num_steps_buffer, Result status_buffer) try {
  const Method method = read_method(codes, slack, matrices_buffer.dimensions());
  const Axes batch = status_buffer->dimensions();
  const Index count = method.count, size = method.size, components = method.n_components;
  const Batched matrices(matrices_buffer, {count, size, size}, batch),
      weights(weights_buffer, {count}, batch);
  const Batched tol(tol_buffer, {}, batch), max_steps(max_steps_buffer, {}, batch, true);
  const Batched regularization(regularization_buffer, {}, batch);
  std::optional<Batched> init;
  if (!init_buffers.empty())
    init = Batched(*init_buffers.get<ffi::AnyBuffer>(0), {components, size}, batch);
  const Batched diagonalizer(*diagonalizer_buffer, {components, size}, batch),
      mixing(*mixing_buffer, {size, components}, batch);
  const Batched diagonals(*diagonals_buffer, {count, components}, batch),
      loss(*loss_buffer, {}, batch);
  const Batched num_steps(*num_steps_buffer, {}, batch, true),
      status(*status_buffer, {}, batch, true);

  Team team(std::max<Index>(pool.num_threads(), 1),
            [&](std::function<void()> task) { pool.Schedule(std::move(task)); });
  over_batch(team, method, static_cast<Index>(status_buffer->element_count()),
             [&](Team& helpers, Index member) {
               solve(
                   helpers, method,
                   {matrices[member], weights[member], init ? (*init)[member] : Numbers{},
                    tol.scalar(member), *max_steps.integer(member), regularization.scalar(member)},
                   {diagonalizer[member], diagonals[member], mixing[member], loss[member],
                    num_steps.integer(member), status.integer(member)});
             });
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return {ffi::ErrorCode::kResourceExhausted,
          "jaxjd ran out of memory; pass fewer or smaller matrices"};
} catch (const std::exception& error) {
  return ffi::Error::InvalidArgument(std::string("jaxjd's CPU engine: ") + error.what());
}

}  // namespace
}  // namespace jaxjd

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxjd_solve, jaxjd::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Attr<jaxjd::Axes>("codes")
                                  .Attr<double>("slack")
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .RemainingArgs()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>());

extern "C" void jaxjd_register_routine(const char* name, void* routine) {
  jaxjd::lapack::register_routine(name, routine);
}

// The loader asks the baseline library which of the others this processor can run.
extern "C" bool jaxjd_supports_avx2() {
#if defined(__x86_64__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}

#pragma GCC visibility pop
