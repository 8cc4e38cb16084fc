// The entry from XLA: it checks the buffers, splits off the batch axes, and catches every failure.
#include <algorithm>
#include <exception>
#include <new>
#include <stdexcept>
#include <string_view>
#include <utility>

#include "ffi/export.h"
#include "runtime/contracts.h"
#include "runtime/processor.h"
#include "xla/ffi/api/ffi.h"

namespace jaxjd {
namespace {

namespace ffi = xla::ffi;
using Axes = ffi::Span<const std::int64_t>;

void require(bool condition, const char* complaint) {
  if (!condition) throw std::invalid_argument(complaint);
}

template <class Buffers>
ffi::AnyBuffer buffer_at(const Buffers& buffers, std::size_t index) {
  auto found = buffers.template get<ffi::AnyBuffer>(index);
  require(found.has_value(), "an array is missing");
  if constexpr (std::is_same_v<Buffers, ffi::RemainingRets>) return **found;
  else return *found;
}

// An array with the shape `member` after batch axes that broadcast to those of the call.
class Batched {
 public:
  // An array that is missing.
  Batched() = default;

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
  char* data_ = nullptr;
  Axes batch_, own_;
  ffi::DataType type_ = ffi::F64;
  Index bytes_ = 0;
};

// The choices of a call, which `engine.py` passes by name.
struct Choices {
  std::string_view kind, criterion, iteration;
  bool orthogonal, follows_init, backward;
  std::int64_t n_components, rank;
  ffi::Dictionary present;
  StoppingRule rule;

  // Whether the call has the optional array of this name.
  bool has(std::string_view name) const {
    auto flag = present.get<bool>(name);
    require(flag.has_value(), "a flag is missing");
    return *flag;
  }
};

// Hands out the operands or the results of a call in their order.
template <class Buffers>
class Reader {
 public:
  Reader(Buffers buffers, Axes batch, const Choices& choices)
      : buffers_(buffers), batch_(batch), choices_(choices) {}

  Batched next(std::initializer_list<Index> member, bool integer = false) {
    return {buffer_at(buffers_, index_++), member, batch_, integer};
  }

  Batched optional(std::string_view name, std::initializer_list<Index> member,
                   bool integer = false) {
    return choices_.has(name) ? next(member, integer) : Batched();
  }

 private:
  Buffers buffers_;
  Axes batch_;
  const Choices& choices_;
  std::size_t index_ = 0;
};

template <class Code>
Code named(std::string_view name, std::initializer_list<std::pair<std::string_view, Code>> codes) {
  for (const auto& [known, code] : codes) {
    if (known == name) return code;
  }
  throw std::invalid_argument("nothing is named " + std::string(name));
}

Method read_method(const Choices& choices, Axes stack) {
  require(stack.size() >= 3, "the call is malformed");
  const Method method{
      named<KindCode>(choices.kind, {{"definite", KindCode::kDefinite},
                                     {"square", KindCode::kSquare},
                                     {"symmetric", KindCode::kSymmetric},
                                     {"semidefinite", KindCode::kSemidefinite},
                                     {"rough_semidefinite", KindCode::kRoughSemidefinite},
                                     {"similar", KindCode::kSimilar}}),
      named<Loss>(choices.criterion,
                  {{"logdet", Loss::kLogDet}, {"least_squares", Loss::kLeastSquares}}),
      choices.orthogonal,
      named<Iteration>(choices.iteration, {{"lbfgs", Iteration::kLbfgs},
                                           {"wedge", Iteration::kWedge},
                                           {"ffdiag", Iteration::kFfdiag},
                                           {"uwedge", Iteration::kUwedge},
                                           {"pham", Iteration::kPham},
                                           {"jacobi", Iteration::kJacobi}}),
      stack[stack.size() - 3],
      stack.back(),
      choices.n_components,
      choices.rank,
      choices.follows_init,
      choices.rule};
  require(method.count > 0 && method.rank > 0 && method.rank <= method.n_components &&
              method.n_components <= method.size,
          "a size is out of range");
  require(method.kind < KindCode::kSemidefinite || method.iteration == Iteration::kLbfgs,
          "this kind of input needs L-BFGS");
  require(!method.follows_init || choices.has("init"), "there is no init to follow");
  return method;
}

double step_work(const Method& method) {
  const auto size = static_cast<double>(method.size);
  return static_cast<double>(method.count) * size * size * size;
}

// The multiplications in a batch, or zero if they are too few to wake another thread for.
double shared_work(const Method& method, Index members) {
  // A solve takes about this many products of each matrix, and this much whatever its size.
  constexpr double kProducts = 100, kFixedWork = 1e5, kLeastSharedBatch = 4e6;
  const double work = static_cast<double>(members) * (kProducts * step_work(method) + kFixedWork);
  return work < kLeastSharedBatch ? 0 : work;
}

// Shares the members among the team, unless they are so few that each should have all of it.
template <class SolveMember>
void over_batch(Team& team, const Method& method, Index members, SolveMember solve_member) {
  constexpr Index kTasksPerThread = 64;
  const double work = shared_work(method, members);
  const Index threads = team.size_for(work);
  if (work == 0 || (members < threads && step_work(method) >= Team::kLeastWork) || members == 1) {
    for (Index member = 0; member < members; ++member) {
      solve_member(team, member);
      note_members_done(1);
    }
    return;
  }
  const Index tasks = std::min(members, kTasksPerThread * threads);
  team.run(tasks, work, [&](Index task) {
    Team alone;
    for (Index member = members * task / tasks; member < members * (task + 1) / tasks; ++member) {
      solve_member(alone, member);
      note_members_done(1);
    }
  });
}

void solve_all(Team& team, const Method& method, const Choices& choices,
               ffi::RemainingArgs arguments, ffi::RemainingRets results) {
  const ffi::AnyBuffer last = buffer_at(results, results.size() - 1);
  const Index count = method.count, size = method.size, components = method.n_components;
  Reader in(arguments, last.dimensions(), choices);
  const Batched matrices = in.next({count, size, size}), weights = in.next({count}),
                init = in.optional("init", {components, size}), tol = in.next({}),
                max_steps = in.next({}, true), regularization = in.next({}),
                turn = in.optional("turn", {components, components}),
                ticket = in.optional("ticket", {}, true);
  Reader out(results, last.dimensions(), choices);
  const Batched diagonalizer = out.next({components, size}),
                diagonals = out.next({count, components}), mixing = out.next({size, components}),
                loss = out.next({}), num_steps = out.next({}, true), status = out.next({}, true),
                relative_loss = out.next({});
  const bool unwatched = last.element_count() == 0 || ticket[0].data == nullptr;
  const Watched watched(unwatched ? 0 : *ticket.integer(0));
  const auto inputs = [&](Index member) -> Inputs {
    return {matrices[member],
            weights[member],
            init[member],
            turn[member],
            tol.scalar(member),
            *max_steps.integer(member),
            regularization.scalar(member)};
  };
  const auto outputs = [&](Index member) -> Outputs {
    return {{diagonalizer[member], diagonals[member], mixing[member], loss[member]},
            num_steps.integer(member),
            status.integer(member),
            relative_loss[member]};
  };
  const Batch batch{static_cast<Index>(last.element_count()), std::ref(inputs), std::ref(outputs)};
  require(method.kind != KindCode::kSimilar ||
              (components == size && (batch.members == 0 || batch.is_complex())),
          "joint eigenvalues need complex matrices and all components");
  if (is_for_lanes(method, batch))
    return solve_in_lanes(team, method, batch, shared_work(method, batch.members));
  over_batch(team, method, batch.members, [&](Team& helpers, Index member) {
    solve(helpers, method, inputs(member), outputs(member));
  });
}

void pull_back_all(Team& team, const Method& method, const Choices& choices,
                   ffi::RemainingArgs arguments, ffi::RemainingRets results) {
  const Index count = method.count, size = method.size;
  const Axes shape = buffer_at(results, 0).dimensions();
  const std::size_t own = choices.has("of_matrices") ? 3 : choices.has("of_weights") ? 1 : 0;
  require(
      shape.size() >= own && method.n_components == size && method.kind <= KindCode::kSemidefinite,
      "the call is malformed");
  const Axes batch(shape.begin(), shape.size() - own);
  Reader in(arguments, batch, choices);
  const Batched matrices = in.next({count, size, size}), weights = in.next({count}),
                init = in.optional("init", {size, size}), tol = in.next({}),
                regularization = in.next({}), diagonalizer = in.next({size, size}),
                mixing = in.next({size, size}), status = in.next({}, true),
                of_diagonalizer = in.optional("of_diagonalizer", {size, size}),
                of_diagonals = in.optional("of_diagonals", {count, size}),
                of_mixing = in.optional("of_mixing", {size, size}),
                of_loss = in.optional("of_loss", {});
  Reader out(results, batch, choices);
  const Batched of_matrices = out.optional("of_matrices", {count, size, size}),
                of_weights = out.optional("of_weights", {count}),
                of_regularization = out.optional("of_regularization", {});
  Index members = 1;
  for (const Index length : batch) members *= length;
  over_batch(team, method, members, [&](Team& helpers, Index member) {
    pull_back(helpers, method,
              {matrices[member],
               weights[member],
               init[member],
               {},
               tol.scalar(member),
               0,
               regularization.scalar(member)},
              {diagonalizer[member], {}, mixing[member], {}},
              static_cast<Status>(*status.integer(member)),
              {of_diagonalizer[member], of_diagonals[member], of_mixing[member], of_loss[member]},
              {of_matrices[member], of_weights[member], of_regularization[member]});
  });
}

ffi::Error handle(ffi::ThreadPool pool, Choices choices, ffi::RemainingArgs arguments,
                  ffi::RemainingRets results) try {
  const Method method = read_method(choices, buffer_at(arguments, 0).dimensions());
  Team team(std::max<Index>(pool.num_threads(), 1),
            [&](std::function<void()> task) { pool.Schedule(std::move(task)); });
  (choices.backward ? pull_back_all : solve_all)(team, method, choices, arguments, results);
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return {ffi::ErrorCode::kResourceExhausted,
          "jaxjd ran out of memory; pass fewer or smaller matrices"};
} catch (const std::exception& error) {
  return ffi::Error::InvalidArgument(std::string("jaxjd's CPU engine: ") + error.what());
}

}  // namespace
}  // namespace jaxjd

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(
    jaxjd::StoppingRule, StructMember<double>("brisk_steps"), StructMember<double>("finest_target"),
    StructMember<double>("quadratic_gain"), StructMember<double>("least_gain"),
    StructMember<double>("patience"), StructMember<double>("downhill_patience"),
    StructMember<double>("descends"), StructMember<double>("single_resolution"),
    StructMember<double>("double_resolution"), StructMember<double>("rough_tol"),
    StructMember<double>("rough_patience"), StructMember<double>("most_rough_steps"),
    StructMember<double>("least_steps"), StructMember<double>("early_steps"),
    StructMember<double>("early_tol"), StructMember<double>("slack"),
    StructMember<double>("cheap_work"), StructMember<double>("few_steps"),
    StructMember<double>("most_nudges"));

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(
    jaxjd::Choices, StructMember<std::string_view>("kind"),
    StructMember<std::string_view>("criterion"), StructMember<std::string_view>("iteration"),
    StructMember<bool>("orthogonal"), StructMember<bool>("follows_init"),
    StructMember<bool>("backward"), StructMember<std::int64_t>("n_components"),
    StructMember<std::int64_t>("rank"), StructMember<xla::ffi::Dictionary>("present"),
    StructMember<jaxjd::StoppingRule>("rule"));

JAXJD_EXPORT XLA_FFI_Error* jaxjd_solve(XLA_FFI_CallFrame* frame);
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxjd_solve, jaxjd::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Attrs<jaxjd::Choices>()
                                  .RemainingArgs()
                                  .RemainingRets());

// The loader asks the baseline library which of the others this processor can run.
JAXJD_EXPORT bool jaxjd_supports_avx2() { return jaxjd::has_avx2(); }
JAXJD_EXPORT bool jaxjd_supports_avx512() { return jaxjd::has_avx512(); }

JAXJD_EXPORT void jaxjd_open_notes(jaxjd::Ticket ticket) { jaxjd::open_notes(ticket); }

JAXJD_EXPORT void jaxjd_read_notes(jaxjd::Ticket ticket, double* notes) {
  jaxjd::read_notes(ticket, notes);
}

JAXJD_EXPORT void jaxjd_ask_to_stop(jaxjd::Ticket ticket) { jaxjd::ask_to_stop(ticket); }
