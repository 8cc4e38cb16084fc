// The solve of a batch of small problems, with one of them in each lane of the vector registers.
#include <atomic>

#include "pipeline/pool.h"
#include "problems/definite.h"
#include "problems/square.h"

namespace jaxjd {
namespace {

template <class T>
std::unique_ptr<Kind<T>> new_kind(Team& team, const Method& method, Problem<T>& problem) {
  if (method.kind == KindCode::kDefinite)
    return std::make_unique<Definite<T>>(team, method, problem);
  return std::make_unique<Square<T>>(team, method, problem);
}

// Takes the members from `first` on. Spare lanes repeat the last member, and are never seated.
template <class T>
std::shared_ptr<Group<T>> new_group(Team& team, const Method& method, const Batch& batch,
                                    Index first) {
  const Index count = std::min(kProblems<T>, batch.members - first);
  PerProblem<T, Inputs> inputs{};
  std::vector<Outputs> outputs(count);
  for (Index one = 0; one < kProblems<T>; ++one) {
    inputs[one] = one < count ? batch.inputs(first + one) : inputs[count - 1];
    if (one < count) outputs[one] = batch.outputs(first + one);
  }
  return std::shared_ptr<Group<T>>(
      new Group<T>{{team, method, new_kind<T>, inputs}, std::move(outputs), {}, {}, {}});
}

// Takes groups until none is left. A pool passes only when it is full, or nothing can fill it.
template <class Rough, class T>
void work_through(const Method& method, const Batch& batch, std::atomic<Index>& taken) {
  using Shared = std::shared_ptr<Group<T>>;
  Team alone;
  Pool<Rough, T> rough(alone, method);
  Pool<T, T> precise(alone, method);
  // The groups that are to begin a search.
  std::vector<Shared> ready;
  const auto finish = [&](const Shared& group) {
    if (group->pipeline.review()) return ready.push_back(group);
    const auto count = static_cast<Index>(group->outputs.size());
    group->pipeline.finish(group->outputs.data(), count);
    note_members_done(count);
  };
  const auto refine = [&](const Shared& group) {
    if (!precise.admit(group)) finish(group);
  };
  for (bool more = true; more || !ready.empty() || !rough.is_empty() || !precise.is_empty();) {
    stop_if_asked();
    if (!ready.empty()) {
      const Shared group = std::move(ready.back());
      ready.pop_back();
      if (!rough.admit(group)) refine(group);
    } else if (precise.is_full() || (!more && rough.is_empty())) {
      precise.pass(finish);
    } else if (rough.is_full() || !more) {
      rough.pass(refine);
    } else {
      const Index first = taken.fetch_add(kProblems<T>);
      more = first < batch.members;
      if (more) ready.push_back(new_group<T>(alone, method, batch, first));
    }
  }
}

}  // namespace

bool is_for_lanes(const Method& method, const Batch& batch) {
  // Two lanes of doubles gain nothing above N = 8. A larger set times the lanes outgrows the cache.
  constexpr Index kLargestSize = kWidestBytes > 16 ? kLargestInLanes : 8,
                  kMostNumbers = Index{1} << 19U;
  // Empty lanes cost as much as full ones. Only small sets can afford that, and these then have
  // the same digits in a batch of any length.
  constexpr Index kFewNumbers = Index{1} << 13U, kLeastOfLargeSets = 8;
  const bool served = method.kind == KindCode::kDefinite ||
                      (method.kind < KindCode::kSemidefinite && method.orthogonal);
  if (!served || method.size > kLargestSize || batch.members < 2) return false;
  const Index numbers = method.count * method.size * method.size * (batch.is_complex() ? 2 : 1);
  return numbers <= (batch.members < kLeastOfLargeSets ? kFewNumbers : kMostNumbers);
}

void solve_in_lanes(Team& team, const Method& method, const Batch& batch, double work) {
  const Index full_pools = (batch.members + kProblems<Wide<float>> - 1) / kProblems<Wide<float>>;
  std::atomic<Index> taken{0};
  team.run(std::min(team.size_for(work), full_pools), work, [&](Index) {
    if (batch.is_complex())
      work_through<Complex<Wide<float>>, Complex<Wide<double>>>(method, batch, taken);
    else work_through<Wide<float>, Wide<double>>(method, batch, taken);
  });
}

}  // namespace jaxjd
