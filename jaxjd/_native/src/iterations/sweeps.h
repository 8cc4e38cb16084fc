// Round-robin sweeps of pair transforms, as in iterations/sweeps.py and with the same schedule.
#pragma once

#include "iterations/jacobi.h"
#include "iterations/pham.h"
#include "problems/criteria.h"

namespace jaxjd::sweeps {

// Moves the rows to their seats for the next round, as in _numerics/round_robin.py.
inline void change_seats(std::vector<Index>& seats) {
  const auto size = static_cast<Index>(seats.size()), half = size / 2;
  if (size == 2) return;
  // Going round the table: the upper seats, the lower ones backwards, and any resting seat.
  const Index leaving_upper = seats[half - 1], leaving_lower = seats[half];
  const Index first = size % 2 == 0 ? 1 : 0;
  std::copy_backward(seats.begin() + first, seats.begin() + half - 1, seats.begin() + half);
  std::copy(seats.begin() + half + 1, seats.begin() + 2 * half, seats.begin() + half);
  seats[2 * half - 1] = leaving_upper;
  seats[first] = size % 2 == 0 ? leaving_lower : std::exchange(seats[size - 1], leaving_lower);
}

template <class T>
void sweep(Iteration rule, pham::Rule<T>& pham_rule, PackedStack<T>& stack, View<T> rows) {
  const Index size = rows.rows, half = size / 2;
  std::vector<Index> seats(size);
  for (Index i = 0; i < size; ++i) seats[i] = i;
  // With odd N, the last pair is the resting row and the stack's row of zeros.
  std::vector<PairTransform<T>> pairs(size - half, {0, size, number<T>(1), T{}, T{}, number<T>(1)});
  std::vector<PairTransform<T>> upcoming = pairs;
  const auto seat_upcoming = [&] {
    upcoming.back().first = seats.back();
    for (Index table = 0; table < half; ++table) {
      upcoming[table].first = seats[table];
      upcoming[table].second = seats[table + half];
    }
  };
  seat_upcoming();
  stack.transform({}, upcoming);
  for (Index round = 0; size > 1 && round < size - 1 + size % 2; ++round) {
    std::swap(pairs, upcoming);
    if (rule == Iteration::kPham) pham_rule(stack, pairs.data(), half);
    for (Index table = 0; table < half && rule == Iteration::kJacobi; ++table)
      jacobi::find_rotation(stack, table, pairs[table]);
    change_seats(seats);
    seat_upcoming();
    stack.transform(pairs, upcoming);
    for (Index table = 0; table < half; ++table) {
      const PairTransform<T> pair = pairs[table];
      for (Index j = 0; j < size; j += kLanes<T>) {
        const Pack<T> first = rows.load(pair.first, j), second = rows.load(pair.second, j);
        rows.store(pair.first, j, first * pair.a + second * pair.b);
        rows.store(pair.second, j, first * pair.c + second * pair.d);
      }
    }
  }
}

// Evaluates the criterion on the packed stack, by pairs. `profiles` is (N, K) scratch.
template <class T>
void evaluate(Criterion<T>& criterion, const PackedStack<T>& stack, View<Real<T>> profiles,
              Evaluation<T>& point) {
  using R = Real<T>;
  using Vector = RealPack<T>;
  for (Index i = 0; i < criterion.size; ++i) {
    stack.each_block(
        i, i, [&](Index k, Vector, Vector own, Vector, Pack<T>) { profiles.store(i, k, own); });
  }
  adjoint<R>(profiles, criterion.diagonals);
  criterion.read_diagonals(point);
  adjoint<R>(criterion.slopes, profiles);
  Curvature<T>& curvature = point.curvature;
  for (Index i = 0; i < criterion.size; ++i) {
    for (Index j = 0; j < i; ++j) {
      const R weight = curvature.weight.at(j, i), balance = criterion.orthogonal ? 1 : weight;
      const R reciprocal = 1 / balance;
      Pack<T> skew{}, hermitian{};
      Vector values{};
      stack.each_block(j, i, [&](Index k, Vector, Vector other, Vector own, Pack<T> cross) {
        const Vector pull = profiles.load(i, k), other_pull = profiles.load(j, k) * balance;
        skew = skew + cross * (pull - other_pull);
        hermitian = hermitian + cross * (pull + other_pull);
        values += (pull - other_pull) * (own - other * reciprocal);
      });
      const T odd = sum_lanes(skew) * R(0.5),
              even = criterion.orthogonal ? T{} : sum_lanes(hermitian) * R(0.5);
      point.gradient.set(j, i, even + odd);
      point.gradient.set(i, j, conj(even - odd) * reciprocal);
      const R value = R(0.5) * absolute(sum_lanes(values)) * (criterion.orthogonal ? weight : 1);
      curvature.skew.set(i, j, value);
      curvature.skew.set(j, i, value);
    }
  }
}

template <class T>
class Search final : public jaxjd::Search<T> {
 public:
  Search(Criterion<T>& criterion, const Method& method)
      : jaxjd::Search<T>(method.rule, criterion.size),
        criterion_(criterion),
        rule_(method.iteration),
        stack_(criterion.team, criterion.size, criterion.set.count()),
        pham_rule_(criterion.size),
        origin_(identity<T>(criterion.size)),
        rows_(criterion.size, criterion.size),
        profiles_(criterion.size, criterion.set.count()),
        point_(criterion.size, criterion.orthogonal) {}

 private:
  Reading<T> step(Mask<T> fresh, Scalar<T> /*target*/) override {
    if (!all(fresh)) sweep<T>(rule_, pham_rule_, stack_, rows_);
    if (any(fresh)) stack_.load(fresh, criterion_.set);
    copy_where<T>(fresh, origin_, rows_);
    evaluate<T>(criterion_, stack_, profiles_, point_);
    return {point_.value, point_.curvature.assess(point_.gradient), false, true};
  }

  Matrix<T> columns() const override { return adjoint_of<T>(rows_); }

  Criterion<T>& criterion_;
  Iteration rule_;
  PackedStack<T> stack_;
  pham::Rule<T> pham_rule_;
  Matrix<T> origin_, rows_;
  Matrix<Real<T>> profiles_;
  Evaluation<T> point_;
};

}  // namespace jaxjd::sweeps
