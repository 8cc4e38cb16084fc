#include "iterations/iterations.h"

#include "iterations/searches.h"

namespace jaxjd {

template <class T>
Outcome<T> iterate(Team& team, const Method& method, Set<T>& set, const Limits<T>& limits) {
  Criterion<T> criterion(team, method, set);
  const std::unique_ptr<Search<T>> search = new_search(criterion, method);
  search->progress.limits = limits;
  for (search->pass(true); search->progress.has_work_left();) search->pass(false);
  return search->outcome();
}

template Outcome<float> iterate(Team&, const Method&, Set<float>&, const Limits<double>&);
template Outcome<double> iterate(Team&, const Method&, Set<double>&, const Limits<double>&);
template Outcome<Complex<float>> iterate(Team&, const Method&, Set<Complex<float>>&,
                                         const Limits<double>&);
template Outcome<Complex<double>> iterate(Team&, const Method&, Set<Complex<double>>&,
                                          const Limits<double>&);

}  // namespace jaxjd
