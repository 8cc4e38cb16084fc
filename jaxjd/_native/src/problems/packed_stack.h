// A stack of Hermitian matrices for pair sweeps: the lower triangle, with k along the lanes.
#pragma once

#include <array>

#include "problems/sets.h"

namespace jaxjd {

// Rows `first` and `second` become `T` times themselves, for `T = [[a, b], [c, d]]`.
template <class T>
struct PairTransform {
  Index first, second;
  T a, b, c, d;
};

template <class T>
class PackedStack {
  using R = Real<T>;

 public:
  // With odd N there is a row of zeros, which the resting row of a round is paired with.
  PackedStack(Team& team, Index size, Index count)
      : team_(team), seats_(round_up(size, 2)), weights_(1, count) {
    const Index packs = round_up(count, kLanes<T>) / kLanes<T>;
    const Index entries = checked_product(seats_, seats_ + 1) / 2;
    work_ = kWorkPerEntry * work_of<T>(entries, packs, kLanes<T>);
    // Each thread keeps its own range of k. The arithmetic does not depend on where they are cut.
    const Index number = std::clamp<Index>(team.size_for(work_), 1, std::max<Index>(packs / 2, 1));
    for (Index part = 0; part < number; ++part) {
      const Index width = (packs * (part + 1) / number - packs * part / number) * kLanes<T>;
      parts_.emplace_back(entries, width);
      upcoming_.emplace_back(3 * seats_ / 2, width);
    }
  }

  // Takes the `fresh` problems from the set.
  void load(Mask<T> fresh, const Set<T>& set) {
    Matrix<T> member(set.size(), set.size());
    Index k = 0;
    for (const View<T> part : parts_) {
      for (Index lane = 0; lane < part.cols; ++lane, ++k) {
        // Spare lanes repeat a matrix, with no weight.
        if (k < set.count()) set.read_member(k, member);
        for (Index i = 0; i < seats_; ++i) {
          for (Index j = 0; j <= i; ++j) {
            const T value = i < member.rows() ? member.at(i, j) : T{};
            part.set(entry(i, j), lane, where(fresh, value, part.at(entry(i, j), lane)));
          }
        }
      }
    }
    for (k = 0; k < set.count(); ++k) weights_.set(0, k, static_cast<R>(set.weights[k]));
  }

  // Calls `visit(k, w, D[i, i], D[j, j], D[i, j])` for the packs that start at each k.
  template <class Visit>
  void each_block(Index i, Index j, Visit visit) const {
    const Index first = entry(i, i), second = entry(j, j), cross = entry(i, j);
    Index k = 0;
    for (const ConstView<T> part : parts_) {
      for (Index lane = 0; lane < part.cols; lane += kLanes<T>, k += kLanes<T>) {
        visit(k, weights_.load(0, k), real(part.load(first, lane)), real(part.load(second, lane)),
              mirror_if(i < j, part.load(cross, lane)));
      }
    }
  }

  // The same for the pair at this place among the `upcoming` ones of the last `transform`.
  template <class Visit>
  void each_upcoming_block(Index place, Visit visit) const {
    Index k = 0;
    for (const ConstView<T> blocks : upcoming_) {
      for (Index lane = 0; lane < blocks.cols; lane += kLanes<T>, k += kLanes<T>) {
        visit(weights_.load(0, k), real(blocks.load(3 * place, lane)),
              real(blocks.load(3 * place + 1, lane)), blocks.load(3 * place + 2, lane));
      }
    }
  }

  // Applies the transforms of disjoint pairs from both sides, which visits each entry once. Each
  // thread then lines up its blocks of the `upcoming` pairs: another core reads one run of memory
  // many times faster than scattered entries.
  void transform(const std::vector<PairTransform<T>>& pairs,
                 const std::vector<PairTransform<T>>& upcoming) {
    team_.run(static_cast<Index>(parts_.size()), work_, [&](Index part) {
      const View<T> view = parts_[part], blocks = upcoming_[part];
      for (const PairTransform<T>& left : pairs) transform_row(view, left, pairs.data(), &left);
      for (Index place = 0; place < seats_ / 2; ++place) {
        const Index i = upcoming[place].first, j = upcoming[place].second;
        for (Index k = 0; k < view.cols; k += kLanes<T>) {
          blocks.store(3 * place, k, view.load(entry(i, i), k));
          blocks.store(3 * place + 1, k, view.load(entry(j, j), k));
          blocks.store(3 * place + 2, k, mirror_if(i < j, view.load(entry(i, j), k)));
        }
      }
    });
  }

 private:
  // A round is bound by loads and stores, and takes as long as this many multiplications an entry.
  static constexpr double kWorkPerEntry = 8;

  static Index entry(Index i, Index j) {
    const Index row = std::max(i, j);
    return ((row * (row + 1)) >> 1) + std::min(i, j);
  }

  static Pack<T> mirror_if(bool mirrored, Pack<T> value) { return mirrored ? conj(value) : value; }

  // Transforms the 2x2 blocks between the pair `left` and each of `right` to `last`. On the
  // diagonal two of the four entries are one, and both writes give it the same value.
  [[gnu::noinline]] static void transform_row(View<T> view, PairTransform<T> left,
                                              const PairTransform<T>* right,
                                              const PairTransform<T>* last) {
    for (; right <= last; ++right) transform_block(view, left, *right);
  }

  [[gnu::always_inline]] static void transform_block(const View<T>& view,
                                                     const PairTransform<T>& left,
                                                     const PairTransform<T>& right) {
    const Index p = left.first, q = left.second, r = right.first, s = right.second;
    const View<T> pr = view.band(entry(p, r), 1), ps = view.band(entry(p, s), 1);
    const View<T> qr = view.band(entry(q, r), 1), qs = view.band(entry(q, s), 1);
    const T a = conj(right.a), b = conj(right.b), c = conj(right.c), d = conj(right.d);
    for (Index k = 0; k < view.cols; k += kLanes<T>) {
      const Pack<T> m00 = mirror_if(p < r, pr.load(0, k)), m01 = mirror_if(p < s, ps.load(0, k));
      const Pack<T> m10 = mirror_if(q < r, qr.load(0, k)), m11 = mirror_if(q < s, qs.load(0, k));
      const Pack<T> h00 = m00 * left.a + m10 * left.b, h01 = m01 * left.a + m11 * left.b;
      const Pack<T> h10 = m00 * left.c + m10 * left.d, h11 = m01 * left.c + m11 * left.d;
      pr.store(0, k, mirror_if(p < r, h00 * a + h01 * b));
      ps.store(0, k, mirror_if(p < s, h00 * c + h01 * d));
      qr.store(0, k, mirror_if(q < r, h10 * a + h11 * b));
      qs.store(0, k, mirror_if(q < s, h10 * c + h11 * d));
    }
  }

  Team& team_;
  Index seats_;
  double work_ = 0;
  Matrix<R> weights_;
  std::vector<Matrix<T>> parts_, upcoming_;
};

}  // namespace jaxjd
