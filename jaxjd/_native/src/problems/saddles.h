// The test of each pair for a saddle, and the nudge, as in problems/saddles.py.
#pragma once

#include "problems/criteria.h"
#include "problems/starts.h"

namespace jaxjd {

template <class T>
class PairTest {
  using R = Real<T>;
  using S = Scalar<T>;

 public:
  // These are false until `judge` is called.
  Mask<T> inexact = false, suspect = false;

  // `stack` holds the Hermitian `D_k` at a stationary point.
  PairTest(Team& team, const Method& method, Input<T> stack, const Scalars<T>& weights)
      : similar_(method.kind == KindCode::kSimilar),
        terms_(team, method.loss, method.orthogonal || similar_, weights, stack.cols),
        point_(stack.cols, terms_.orthogonal),
        pulls_(stack.cols, stack.cols) {
    for (Index k = 0; k < stack.members(); ++k) {
      const ConstView<T> member = stack.member(k);
      for (Index i = 0; i < size(); ++i) terms_.diagonals.set(k, i, real(member.at(i, i)));
    }
    terms_.read_diagonals(point_, false);
    find_pulls(stack);
  }

  // Whether the solver minimizes the criterion, so that a failing pair shows a saddle.
  bool is_minimized() const { return !terms_.is_saddle() && !similar_; }

  // Whether a pair would fail if there were no errors. That is rare, and quick to see.
  Mask<T> has_weak_pair() const {
    RealPack<T> excess{};
    pulls_.each([&](Index i, Index j) {
      excess = larger(excess, pulls_.load(i, j) - absolute(point_.curvature.skew.load(i, j)));
    });
    return largest_lane(excess) > 0;
  }

  // Whether components feel equal pulls, as those do that a symmetry exchanges.
  Mask<T> has_twins() const {
    constexpr double kTie = 2e-4, kNoCurvature = 1e-9, kComponentsPerTwin = 4;
    Matrix<R> sums(2, size());
    pulls_.each([&](Index i, Index j) {
      const RealPack<T> pull = pulls_.load(i, j), own = absolute(point_.curvature.skew.load(i, j));
      const RealPack<T> share = pull / (pull + own + R(kNoCurvature));
      sums.store(0, j, sums.load(0, j) + share);
      sums.store(1, j, sums.load(1, j) + share * share);
    });
    S twins = 0;
    for (Index i = 0; i < size(); ++i) {
      for (Index j = 0; j < i; ++j) {
        const auto ties = [&](Index row) {
          return absolute(sums.at(row, i) - sums.at(row, j)) < kTie * sums.at(row, j);
        };
        twins += where(ties(0) && ties(1), S(1), S(0));
      }
    }
    return kComponentsPerTwin * twins >= static_cast<double>(size());
  }

  // `errors` are those of the diagonals, and relative couplings are known up to `blur`.
  void judge(Input<R> errors, S blur) {
    if (all(largest_entry<R>(pulls_) <= blur * blur)) return;
    Matrix<R> scaled(terms_.diagonals.rows(), size());
    scaled.assign([&](Index k, Index j) {
      return errors.load(k % errors.rows, j) * root(terms_.weighted_squared_scales(k, j));
    });
    const Matrix<R> noise = product<R>(terms_.team, scaled, scaled, Left::kAdjoint);
    const Curvature<T>& curvature = point_.curvature;
    unstable_ = Matrix<R>(size(), size());
    for (Index i = 0; i < size(); ++i) {
      for (Index j = 0; j < i; ++j) {
        const S per_unit = terms_.orthogonal ? curvature.weight.at(i, j) : S(1);
        const S leaked = blur * blur * root(curvature.strongest.value_or(1) * per_unit);
        const S margin = blur + leaked + root(kFlat / 2 * noise.at(i, j) * per_unit);
        const S pull = root(pulls_.at(i, j));
        const Mask<T> fails = pull > root(absolute(curvature.skew.at(i, j))) + margin;
        inexact = inexact || pull > margin;
        suspect = suspect || fails;
        unstable_.set(i, j, where(fails, S(1), S(0)));
        unstable_.set(j, i, unstable_.at(i, j));
      }
    }
  }

  // Returns `I + S*`, by which columns are multiplied. This follows `judge`.
  Matrix<T> nudge() const {
    constexpr double kSmallNudge = 0.02, kLargeNudge = 0.5;
    const auto generic = [](Index index) {
      const double entry = starts::generic_entry(index);
      return 0.5 * (entry + std::copysign(1.0, entry));
    };
    Scalars<T> partners(size());
    for (Index i = 0; i < size(); ++i) {
      for (Index j = 0; j < size(); ++j) partners[i] += unstable_.at(i, j);
    }
    Matrix<T> result = identity<T>(size());
    for (Index i = 0; i < size(); ++i) {
      for (Index j = i + 1; j < size(); ++j) {
        const S angle = where(is_minimized() && unstable_.at(i, j) > 0,
                              kLargeNudge / root(larger(partners[i], partners[j])),
                              S(kSmallNudge / std::sqrt(static_cast<double>(size())))) /
                        root(larger(point_.curvature.skew.at(i, j), S(1)));
        const Index place = i * size() + j;
        const T entry = number<T>(angle * generic(place), angle * generic(place + size() * size()));
        result.set(i, j, -entry);
        result.set(j, i, conj(entry));
      }
    }
    return result;
  }

 private:
  Index size() const { return terms_.size; }

  void find_pulls(Input<T> stack) {
    Matrix<R> moments(size(), size());
    Matrix<T> squares(kIsComplex<T> ? size() : 0, size());
    Matrix<R> shares(stack.members(), size(), Unset{});
    shares.assign([&](Index k, Index j) { return terms_.weighted_squared_scales(k, j); });
    moments.assign([&](Index i, Index j) {
      RealPack<T> moment{};
      Pack<T> square{};
      for (Index k = 0; k < shares.rows(); ++k) {
        const Pack<T> coupling = stack.load(k * size() + i, j);
        moment += squared(coupling) * shares.load(k, j);
        if (kIsComplex<T>) square = square + coupling * coupling * shares.load(k, j);
      }
      if (kIsComplex<T>) squares.store(i, j, square);
      return moment;
    });
    const auto factor = [&](Index i, Index j) {
      const RealPack<T> weight = point_.curvature.weight.load(i, j);
      return terms_.orthogonal ? weight : R(1) / weight;
    };
    if constexpr (kIsComplex<T>) {
      squares.assign([&](Index i, Index j) { return squares.load(i, j) * factor(i, j); });
      const Matrix<T> mirrored = adjoint_of<T>(squares);
      moments.assign([&](Index i, Index j) {
        const Pack<T> common = squares.load(i, j) + mirrored.load(i, j);
        const RealPack<T> length = root(squared(common));
        return moments.load(i, j) * factor(i, j) +
               where(length > 0, real_product(common, squares.load(i, j)) / length, length);
      });
    } else {
      moments.assign([&](Index i, Index j) { return moments.load(i, j) * factor(i, j) * R(2); });
    }
    adjoint<R>(moments, pulls_);
    pulls_.assign([&](Index i, Index j) {
      const RealPack<T> own = moments.load(i, j), other = pulls_.load(i, j);
      const RealPack<T> mean = (own + other) * R(0.5), imbalance = squared(own - mean);
      return terms_.orthogonal ? mean : mean + imbalance / (root(imbalance + R(1)) + R(1));
    });
    for (Index i = 0; i < size(); ++i) pulls_.set(i, i, 0);
  }

  // A similarity is tested by orthogonal least squares, whose pairs give a hint.
  bool similar_;
  DiagonalTerms<T> terms_;
  Evaluation<T> point_;
  // `unstable_` has ones for the pairs that fail.
  Matrix<R> pulls_, unstable_;
};

}  // namespace jaxjd
