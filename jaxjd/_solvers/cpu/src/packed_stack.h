// A stack of Hermitian matrices for pair sweeps: the lower triangle, with k along the lanes.
#pragma once

#include <array>

#include "sets.h"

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
  PackedStack(Team& team, const Set<T>& set)
      : team_(team), seats_(round_up(set.size(), 2)), weights_(1, set.count()) {
    const Index size = set.size(), packs = round_up(set.count(), kLanes<T>) / kLanes<T>;
    const Index entries = checked_product(seats_, seats_ + 1) / 2;
    work_ = kWorkPerEntry * work_of<T>(entries, packs, kLanes<T>);
    // Each thread keeps its own range of k. The arithmetic does not depend on where they are cut.
    const Index number = std::clamp<Index>(team.size_for(work_), 1, std::max<Index>(packs / 2, 1));
    const View<T> stack = set.stack();
    for (Index part = 0; part < number; ++part) {
      const Index first = packs * part / number * kLanes<T>,
                  last = packs * (part + 1) / number * kLanes<T>;
      const View<T> view = parts_.emplace_back(entries, last - first);
      for (Index k = first; k < last; ++k) {
        // Spare lanes repeat a matrix, with no weight.
        const View<T> member = stack.member(std::min(k, set.count() - 1));
        for (Index i = 0; i < size; ++i) {
          for (Index j = 0; j <= i; ++j) view.set(entry(i, j), k - first, member.at(i, j));
        }
      }
    }
    for (Index k = 0; k < set.count(); ++k) weights_.set(0, k, static_cast<R>(set.weights[k]));
  }

  // Calls `visit(k, w, D[i, i], D[j, j], D[i, j])` for the packs that start at each k.
  template <class Visit>
  void each_block(Index i, Index j, Visit visit) const {
    const Index first = entry(i, i), second = entry(j, j), cross = entry(i, j);
    Index k = 0;
    for (const View<T>& part : parts_) {
      for (Index lane = 0; lane < part.cols; lane += kLanes<T>, k += kLanes<T>) {
        visit(k, weights_.load(0, k), real(part.load(first, lane)), real(part.load(second, lane)),
              mirror_if(i < j, part.load(cross, lane)));
      }
    }
  }

  // Applies the transforms of disjoint pairs from both sides, which visits each entry once.
  void transform(const std::vector<PairTransform<T>>& pairs) {
    team_.run(static_cast<Index>(parts_.size()), work_, [&](Index part) {
      const View<T> view = parts_[part];
      for (auto left = pairs.begin(); left != pairs.end(); ++left) {
        for (auto right = pairs.begin(); right <= left; ++right)
          transform_block(view, *left, *right);
      }
    });
  }

 private:
  // A round is bound by loads and stores, and takes as long as this many multiplications an entry.
  static constexpr double kWorkPerEntry = 8;

  static Index entry(Index i, Index j) {
    const Index row = std::max(i, j);
    return row * (row + 1) / 2 + std::min(i, j);
  }

  static Pack<T> mirror_if(bool mirrored, Pack<T> value) { return mirrored ? conj(value) : value; }

  // On the diagonal two of the four entries are one, and both writes give it the same value.
  static void transform_block(const View<T>& view, PairTransform<T> left, PairTransform<T> right) {
    const Index p = left.first, q = left.second, r = right.first, s = right.second;
    const Index pr = entry(p, r), ps = entry(p, s), qr = entry(q, r), qs = entry(q, s);
    const T a = conj(right.a), b = conj(right.b), c = conj(right.c), d = conj(right.d);
    for (Index k = 0; k < view.cols; k += kLanes<T>) {
      const Pack<T> m00 = mirror_if(p < r, view.load(pr, k)),
                    m01 = mirror_if(p < s, view.load(ps, k));
      const Pack<T> m10 = mirror_if(q < r, view.load(qr, k)),
                    m11 = mirror_if(q < s, view.load(qs, k));
      const Pack<T> h00 = m00 * left.a + m10 * left.b, h01 = m01 * left.a + m11 * left.b;
      const Pack<T> h10 = m00 * left.c + m10 * left.d, h11 = m01 * left.c + m11 * left.d;
      view.store(pr, k, mirror_if(p < r, h00 * a + h01 * b));
      view.store(ps, k, mirror_if(p < s, h00 * c + h01 * d));
      view.store(qr, k, mirror_if(q < r, h10 * a + h11 * b));
      view.store(qs, k, mirror_if(q < s, h10 * c + h11 * d));
    }
  }

  Team& team_;
  Index seats_;
  double work_ = 0;
  Matrix<R> weights_;
  std::vector<Matrix<T>> parts_;
};

}  // namespace jaxjd
