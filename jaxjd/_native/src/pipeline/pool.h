// One stage of the search for many problems, each of which has a lane only as long as it needs it.
//
// Problems are prepared and finished in groups of one wide number. A slow problem holds up the end
// of its own group, but takes one lane of the pool, while other groups pass through the rest.
#pragma once

#include <deque>

#include "base/wide.h"
#include "iterations/searches.h"
#include "pipeline/pipeline.h"
#include "problems/coordinate_set.h"

namespace jaxjd {

template <class T>
struct Group {
  Pipeline<T> pipeline;
  // Of the members of the batch. The last group has fewer of them than lanes.
  std::vector<Outputs> outputs;
  // Of the present stage.
  std::unique_ptr<Set<T>> set;
  Limits<T> limits;
  Outcome<T> found;
  Index unseated = 0, unfinished = 0;
};

template <class To, class From>
void copy_problem(Input<From> from, Index source, View<To> to, Index target) {
  flatten<From>(from, to);
  for (Index i = 0; i < to.rows; ++i) {
#pragma GCC unroll 4
    for (Index j = 0; j < to.cols; ++j)
      to.set(i, j, target, convert<OfOneProblem<To>>(from.at(i, j, source)));
  }
}

// The groups are in the dtype T, and the iteration runs in `Working`.
template <class Working, class T>
class Pool {
 public:
  using Shared = std::shared_ptr<Group<T>>;
  static constexpr Stage kStage = kIsRough<Working> ? Stage::kRough : Stage::kPrecise;

  Pool(Team& team, const Method& method) : team_(team), method_(method) {}

  bool is_full() const { return unfinished_ >= kProblems<Working>; }
  bool is_empty() const { return unfinished_ == 0; }

  // Lines up the problems of a group that are at work. Returns false if it does not take this
  // stage.
  bool admit(const Shared& group) {
    const Pipeline<T>& pipeline = group->pipeline;
    if (!pipeline.takes(kStage)) return false;
    group->set = pipeline.kind().precise_set(pipeline.columns());
    group->limits = pipeline.limits(kStage);
    group->found = {Matrix<T>(method_.n_components, method_.n_components)};
    if (!search_) set_up(*group->set);
    for (Index problem = 0; problem < static_cast<Index>(group->outputs.size()); ++problem) {
      if (!of_problem(pipeline.at_work(), problem)) continue;
      waiting_.push_back({group, problem});
      ++group->unseated;
    }
    unfinished_ += group->unfinished = group->unseated;
    return true;
  }

  // Makes one pass, and calls `pass_on(group)` with each group that has thereby ended the stage.
  template <class PassOn>
  void pass(PassOn pass_on) {
    // A vacant lane starts over in each pass, so that it holds no one to a costlier way.
    const auto fresh = gather<Working>([&](Index lane) { return !seats_[lane].group; }) > 0;
    for (Index lane = 0; lane < kProblems<Working> && !waiting_.empty(); ++lane) {
      if (!seats_[lane].group) seat_next(lane);
    }
    search_->pass(fresh);
    const Mask<Working> busy = search_->progress.has_work_left();
    std::optional<Outcome<Working>> outcome;
    for (Index lane = 0; lane < kProblems<Working>; ++lane) {
      if (!seats_[lane].group || of_problem(busy, lane)) continue;
      if (!outcome) outcome = search_->outcome();
      const auto [group, problem] = std::exchange(seats_[lane], {});
      copy_problem<T, Working>(outcome->columns, lane, group->found.columns, problem);
      set_problem(group->found.num_steps, problem, of_problem(outcome->num_steps, lane));
      set_problem(group->found.status, problem, of_problem(outcome->status, lane));
      --unfinished_;
      if (--group->unfinished > 0) continue;
      group->pipeline.go_on(kStage, group->found);
      pass_on(group);
    }
  }

 private:
  struct Seat {
    Shared group;
    Index problem = 0;
  };

  void set_up(const Set<T>& example) {
    set_ =
        std::make_unique<CoordinateSet<Working>>(example.size(), Scalars<Working>(example.count()));
    criterion_ = std::make_unique<Criterion<Working>>(team_, method_, *set_);
    search_ = new_search(*criterion_, method_);
  }

  void seat_next(Index lane) {
    seats_[lane] = std::move(waiting_.front());
    waiting_.pop_front();
    Group<T>& group = *seats_[lane].group;
    const Index problem = seats_[lane].problem;
    const auto take = [&](const Scalar<T>& from, Scalar<Working>& to) {
      set_problem(to, lane, of_problem(from, problem));
    };
    copy_problem<Real<Working>, Real<T>>(static_cast<CoordinateSet<T>&>(*group.set).coordinates(),
                                         problem, set_->coordinates(), lane);
    for (Index k = 0; k < set_->count(); ++k) take(group.set->weights[k], set_->weights[k]);
    Limits<Working>& limits = search_->progress.limits;
    take(group.limits.tol, limits.tol);
    take(group.limits.max_steps, limits.max_steps);
    take(group.limits.steps_taken, limits.steps_taken);
    if (--group.unseated == 0) group.set.reset();
  }

  Team& team_;
  const Method& method_;
  std::deque<Seat> waiting_;
  PerProblem<Working, Seat> seats_;
  Index unfinished_ = 0;
  std::unique_ptr<CoordinateSet<Working>> set_;
  std::unique_ptr<Criterion<Working>> criterion_;
  std::unique_ptr<Search<Working>> search_;
};

}  // namespace jaxjd
