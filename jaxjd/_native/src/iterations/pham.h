// Pham's pair transform for the log-det criterion. iterations/pham.py derives it.
#pragma once

#include "iterations/stopping.h"
#include "problems/packed_stack.h"

namespace jaxjd::pham {

// Fills in the transforms of a round. Each pair is a long chain of roots and quotients, so the
// chains of several pairs are computed side by side, one to a lane.
template <class T>
class Rule {
  using R = Real<T>;
  using Vector = RealPack<T>;

 public:
  explicit Rule(Index size) : sums_(2, size), crossed_(2, size), entries_(4, size) {}

  void operator()(const PackedStack<T>& stack, PairTransform<T>* pairs, Index count) {
    for (Index pair = 0; pair < count; ++pair) sum_ratios(stack, pair);
    for (Index j = 0; j < count; j += kLanes<T>)
      sums_.store(0, j, root(sums_.load(0, j) / sums_.load(1, j)));
    for (Index pair = 0; pair < count; ++pair) sum_differences(stack, pair);
    for (Index j = 0; j < count; j += kLanes<T>) solve_pack(j);
    for (Index pair = 0; pair < count; ++pair) {
      pairs[pair] = {pairs[pair].first,    pairs[pair].second,   entries_.at(0, pair),
                     entries_.at(1, pair), entries_.at(2, pair), entries_.at(3, pair)};
    }
  }

 private:
  void sum_ratios(const PackedStack<T>& stack, Index pair) {
    Vector up{}, down{};
    stack.each_upcoming_block(pair, [&](Vector weights, Vector first, Vector second, Pack<T>) {
      up += weights / first * second;
      down += weights / second * first;
    });
    sums_.set(0, pair, sum_lanes(up));
    sums_.set(1, pair, sum_lanes(down));
  }

  void sum_differences(const PackedStack<T>& stack, Index pair) {
    const R balance = sums_.at(0, pair), reciprocal = 1 / balance;
    Vector excess{};
    Pack<T> difference{}, total{};
    stack.each_upcoming_block(
        pair, [&](Vector weights, Vector first, Vector second, Pack<T> cross) {
          const Vector own = weights / first, other = weights / second * balance;
          excess += (other - own) * (first - second * reciprocal);
          difference = difference + cross * (other - own);
          total = total + cross * (other + own);
        });
    sums_.set(1, pair, R(0.5) * sum_lanes(excess));
    crossed_.set(0, pair, sum_lanes(difference));
    crossed_.set(1, pair, sum_lanes(total));
  }

  void solve_pack(Index j) {
    // The machine epsilon to the power 4/3.
    constexpr double kLeastGap = kIsRough<T> ? 5.9e-10 : 1.3e-21;
    const Vector spread = root(sums_.load(0, j)), r = R(1) / spread, excess = sums_.load(1, j);
    const Pack<T> difference = crossed_.load(0, j) * r;
    const Pack<T> correlation = crossed_.load(1, j) * (r / (R(2) + excess));
    const Pack<T> mu = correlation * (R(1) / (R(1) + root(R(1) - squared(correlation))));
    const Vector shrinkage = R(1) - squared(mu),
                 gap = larger(excess, splat<Vector>(kLeastGap)) * shrinkage;
    const Pack<T> coupling = difference + mu * mu * conj(difference);
    const Pack<T> t = coupling * (R(1) / (gap + root(gap * gap + squared(coupling))));
    const Vector norm = R(1) / root((R(1) + squared(t)) * shrinkage);
    const Pack<T> one{splat<Vector>(1)};
    entries_.store(0, j, (one - t * conj(mu)) * norm);
    entries_.store(1, j, (t - mu) * (norm * r));
    entries_.store(2, j, -conj(t + mu) * (norm * spread));
    entries_.store(3, j, (one + conj(t) * mu) * norm);
  }

  Matrix<R> sums_;
  Matrix<T> crossed_, entries_;
};

}  // namespace jaxjd::pham
