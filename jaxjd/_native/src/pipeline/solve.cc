// The solve of one problem, which a team may share.
#include "iterations/iterations.h"
#include "joint_eig/similar.h"
#include "pipeline/pipeline.h"
#include "problems/definite.h"
#include "problems/oblique_square.h"
#include "problems/semidefinite.h"

namespace jaxjd {
namespace {

template <class T>
std::unique_ptr<Kind<T>> new_kind(Team& team, const Method& method, Problem<T>& problem) {
  if (method.kind == KindCode::kDefinite)
    return std::make_unique<Definite<T>>(team, method, problem);
  if constexpr (kIsComplex<T>) {
    if (method.kind == KindCode::kSimilar) return new_similar(team, method, problem);
  }
  if (method.is_factored()) return std::make_unique<Semidefinite<T>>(team, method, problem);
  if (method.orthogonal) return std::make_unique<Square<T>>(team, method, problem);
  return std::make_unique<ObliqueSquare<T>>(team, method, problem);
}

template <class T>
void search(Team& team, const Method& method, Pipeline<T>& pipeline) {
  if (!pipeline.at_work()) return;
  if (auto found = pipeline.kind().own_search(pipeline.columns(), pipeline.limits(Stage::kPrecise)))
    pipeline.skip_to(std::move(*found));
  if (pipeline.takes(Stage::kRough)) {
    const Outcome<Single<T>> found =
        iterate(team, method, *pipeline.kind().rough_set(pipeline.columns()),
                pipeline.limits(Stage::kRough));
    pipeline.go_on(Stage::kRough,
                   {copy_as<T, Single<T>>(found.columns), found.num_steps, found.status});
  }
  if (pipeline.takes(Stage::kPrecise)) {
    const Outcome<T> found = iterate(team, method, *pipeline.kind().precise_set(pipeline.columns()),
                                     pipeline.limits(Stage::kPrecise));
    pipeline.go_on(Stage::kPrecise, found);
  }
}

// Returns whether that has solved the problem. Sweeps are what their callers ask for.
template <class T>
bool try_shortcut(Team& team, const Method& method, Pipeline<T>& pipeline) {
  const bool sweeps =
      method.iteration == Iteration::kPham || method.iteration == Iteration::kJacobi;
  if (sweeps || !pipeline.at_work() || pipeline.kind().whole_set().cols < kLeastLarge) return false;
  Shortcut<T> reached =
      take_shortcut<T>(team, method, pipeline.kind().whole_set(), pipeline.kind().weights_of_set(),
                       pipeline.columns(), pipeline.limits(Stage::kPrecise));
  const bool solved = reached.stack.rows() > 0;
  pipeline.skip_to(std::move(reached.outcome), std::move(reached.stack));
  return solved;
}

template <class T>
void solve(Team& team, const Method& method, const Inputs& inputs, const Outputs& outputs) {
  Pipeline<T> pipeline(team, method, new_kind<T>, {inputs});
  if (!try_shortcut(team, method, pipeline)) search(team, method, pipeline);
  while (pipeline.review()) search(team, method, pipeline);
  pipeline.finish(&outputs, 1);
}

}  // namespace

void solve(Team& team, const Method& method, const Inputs& inputs, const Outputs& outputs) {
  if (inputs.matrices.complex) solve<Complex<double>>(team, method, inputs, outputs);
  else solve<double>(team, method, inputs, outputs);
}

}  // namespace jaxjd
