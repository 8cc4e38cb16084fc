// The solve of one problem, which a team may share.
#include "iterations/iterations.h"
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
  if (method.kind >= KindCode::kSemidefinite)
    return std::make_unique<Semidefinite<T>>(team, method, problem);
  if (method.orthogonal) return std::make_unique<Square<T>>(team, method, problem);
  return std::make_unique<ObliqueSquare<T>>(team, method, problem);
}

template <class T>
void search(Team& team, const Method& method, Pipeline<T>& pipeline) {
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

template <class T>
void solve(Team& team, const Method& method, const Inputs& inputs, const Outputs& outputs) {
  Pipeline<T> pipeline(team, method, new_kind<T>, {inputs});
  for (search(team, method, pipeline); pipeline.review();) search(team, method, pipeline);
  pipeline.finish(&outputs, 1);
}

}  // namespace

void solve(Team& team, const Method& method, const Inputs& inputs, const Outputs& outputs) {
  if (inputs.matrices.complex) solve<Complex<double>>(team, method, inputs, outputs);
  else solve<double>(team, method, inputs, outputs);
}

}  // namespace jaxjd
