#include "iterations/iterations.h"

#include "iterations/nearly_exact.h"
#include "iterations/searches.h"

namespace jaxjd {

template <class T>
Outcome<T> iterate(Team& team, const Method& method, Set<T>& set, const Limits<T>& limits) {
  Criterion<T> criterion(team, method, set);
  return new_search(criterion, method)->run(limits);
}

template Outcome<float> iterate(Team&, const Method&, Set<float>&, const Limits<double>&);
template Outcome<double> iterate(Team&, const Method&, Set<double>&, const Limits<double>&);
template Outcome<Complex<float>> iterate(Team&, const Method&, Set<Complex<float>>&,
                                         const Limits<double>&);
template Outcome<Complex<double>> iterate(Team&, const Method&, Set<Complex<double>>&,
                                          const Limits<double>&);

template Shortcut<double> take_shortcut(Team&, const Method&, Input<double>,
                                        const std::vector<double>&, Input<double>,
                                        const Limits<double>&);
template Shortcut<Complex<double>> take_shortcut(Team&, const Method&, Input<Complex<double>>,
                                                 const std::vector<double>&, Input<Complex<double>>,
                                                 const Limits<double>&);

}  // namespace jaxjd
