#include "iterations.h"

#include "lbfgs.h"
#include "sweeps.h"
#include "wedge.h"

namespace jaxjd {

template <class T>
Outcome<T> iterate(Team& team, const Method& method, Set<T>& set, const Limits& limits) {
  Criterion<T> criterion(team, method, set);
  switch (method.iteration) {
    case Iteration::kLbfgs:
      return lbfgs::iterate(criterion, limits);
    case Iteration::kPham:
    case Iteration::kJacobi:
      return sweeps::iterate(criterion, limits, method.iteration);
    default:
      return wedge::iterate(criterion, limits, method.iteration);
  }
}

template Outcome<float> iterate(Team&, const Method&, Set<float>&, const Limits&);
template Outcome<double> iterate(Team&, const Method&, Set<double>&, const Limits&);
template Outcome<Complex<float>> iterate(Team&, const Method&, Set<Complex<float>>&, const Limits&);
template Outcome<Complex<double>> iterate(Team&, const Method&, Set<Complex<double>>&,
                                          const Limits&);

}  // namespace jaxjd
