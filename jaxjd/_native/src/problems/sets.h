// Weighted sets of Hermitian matrices, as in problems/sets.py.
#pragma once

#include "linalg/products.h"
#include "runtime/contracts.h"

namespace jaxjd {

// The slopes `2 dφ/dd` of one matrix, apart from a factor for each component.
template <class Vector>
inline Vector local_slopes(Loss loss, Scalar<Vector> weight, Vector diagonals, Index valid) {
  const auto rounded = splat<Vector>(weight);
  return first_lanes(valid, loss == Loss::kLogDet ? rounded / diagonals : rounded * diagonals, 0);
}

template <class T>
class Set {
 public:
  // Those of `Problem`.
  Scalars<T> weights;

  explicit Set(Scalars<T> shares) : weights(std::move(shares)) {}
  Set(const Set&) = delete;
  Set& operator=(const Set&) = delete;
  Set(Set&&) = delete;
  Set& operator=(Set&&) = delete;
  virtual ~Set() = default;

  Index count() const { return static_cast<Index>(weights.size()); }
  virtual Index size() const = 0;

  // For `D_k = X* C_k X`, writes the (K, N) diagonals and `sum_k D_k diag(local_slopes_k)`.
  // `at_origin` says that X is the identity.
  virtual void project(Team& team, Loss loss, Input<T> columns, bool at_origin,
                       View<Real<T>> diagonals, View<T> contraction) = 0;

  // Returns the stack of exactly Hermitian `D_k`.
  virtual Matrix<T> stack_at(Team& team, Input<T> columns) const = 0;

  // Writes `C_k`. Only sweeps ask for that, and they take no factored set.
  virtual void read_member(Index /*k*/, View<T> /*matrix*/) const {}
};

// Returns `sum_n Re(conj(left_n) right_n)` over the rows, for the pack at column j.
template <class T>
inline RealPack<T> column_products(const Input<T>& left, const Input<T>& right, Index j) {
  RealPack<T> even{}, odd{};
  Index n = 0;
  for (; n + 1 < left.rows; n += 2) {
    even += real_product(left.load(n, j), right.load(n, j));
    odd += real_product(left.load(n + 1, j), right.load(n + 1, j));
  }
  if (n < left.rows) even += real_product(left.load(n, j), right.load(n, j));
  return even + odd;
}

template <class T>
class DenseSet final : public Set<T> {
 public:
  DenseSet(Matrix<T> stack, Scalars<T> shares)
      : Set<T>(std::move(shares)), stack_(std::move(stack)) {}

  Index size() const override { return stack_.cols(); }
  void read_member(Index k, View<T> matrix) const override { copy<T, T>(stack_.member(k), matrix); }
  ConstView<T> stack() const { return stack_; }
  View<T> entries() { return stack_; }
  Matrix<T> release() { return std::move(stack_); }

  // Each `C_k X` is used up while it is still in the cache, so a step reads the set only once.
  void project(Team& team, Loss loss, Input<T> columns, bool at_origin, View<Real<T>> diagonals,
               View<T> contraction) override {
    const Index size = stack_.cols(), count = this->count();
    const double work = work_of<T>(stack_.rows(), size, size);
    if (at_origin) return read_off(team, loss, diagonals, contraction);
    if (parts_.empty()) prepare(work);
    const auto number = static_cast<Index>(parts_.size());
    const Index strips = (size + kWidestStrip - 1) / kWidestStrip;
    const Index width = round_up((size + strips - 1) / strips, 2 * kLanes<T>);
    team.run(number * strips, work, [&](Index task) {
      const Index part = task / strips, left = task % strips * width;
      if (left >= size) return;
      const auto strip = [&](auto matrix) {
        return matrix.block(0, matrix.rows, left, std::min(width, size - left));
      };
      sweep_part(loss, count * part / number, count * (part + 1) / number,
                 strip(ConstView<T>(columns)), strip(parts_[part].images.view()), strip(diagonals),
                 strip(parts_[part].total.view()));
    });
    for (Index part = 1; part < number; ++part) add<T>(parts_[part].total, 1, parts_[0].total);
    multiply<T>(team, columns, Left::kAdjoint, parts_[0].total, contraction);
  }

  Matrix<T> stack_at(Team& team, Input<T> columns) const override {
    return congruence<T>(team, stack_, columns);
  }

 private:
  static constexpr Index kWidestStrip = 256, kMostParts = 16, kWidestPair = 48,
                         kImageEntries = 1024;
  // A part is worth this many multiplications, so that adding up the parts costs little.
  static constexpr double kPartWork = 4e6;

  struct Part {
    Matrix<T> images, total;
  };

  void prepare(double work) {
    const Index size = stack_.cols();
    Index number = work < Team::kLeastWork ? 1 : 2;
    while (number < kMostParts && 8 * number <= this->count() &&
           work > 2 * kPartWork * static_cast<double>(number))
      number *= 2;
    const Index group = std::min(
        std::max<Index>(kImageEntries / (size * size), size <= kWidestPair ? 2 : 1), this->count());
    for (Index part = 0; part < std::min(number, this->count()); ++part) {
      parts_.push_back({Matrix<T>(group * size, size), Matrix<T>(size, size)});
    }
  }

  // `project` at the origin.
  void read_off(Team& team, Loss loss, View<Real<T>> diagonals, View<T> total) const {
    const Index size = stack_.cols();
    Matrix<Real<T>> slopes(this->count(), size);
    slopes.assign([&](Index k, Index j) {
      for (Index i = j; i < std::min(j + kLanes<T>, size); ++i)
        diagonals.set(k, i, real(stack_.at(k * size + i, i)));
      return local_slopes(loss, this->weights[k], diagonals.load(k, j), size - j);
    });
    in_parts(team, size, kPassWork * work_of<T>(stack_.rows(), size, 1),
             [&](Index first, Index last) {
               const ConstView<T> stack = stack_;
               const ConstView<Real<T>> factors = slopes;
               total.band(first, last - first).assign([&, first, size](Index i, Index j) {
                 Pack<T> sum{};
                 for (Index k = 0; k < factors.rows; ++k)
                   sum = sum + stack.load(k * size + first + i, j) * factors.load(k, j);
                 return sum;
               });
             });
  }

  void sweep_part(Loss loss, Index first, Index last, Input<T> columns, View<T> images,
                  View<Real<T>> diagonals, View<T> total) const {
    const Index size = stack_.cols(), group = images.rows / size;
    total.assign([](Index, Index) { return Pack<T>{}; });
    for (Index start = first; start < last; start += group) {
      const Index taken = std::min(group, last - start);
      const View<T> products = images.band(0, taken * size);
      multiply<T>(stack_.band(start * size, taken * size), Left::kPlain, columns, products);
      for (Index k = 0; k < taken; k += 2) {
        const Index together = std::min<Index>(2, taken - k);
        const ConstView<T> some = products.band(k * size, together * size);
        const View<Real<T>> own = diagonals.band(start + k, together);
        if (together == 2) use_up<2>(loss, &this->weights[start + k], columns, some, own, total);
        else use_up<1>(loss, &this->weights[start + k], columns, some, own, total);
      }
    }
  }

  // Turns `Count` consecutive products into their diagonals and their share of the total. Taking
  // two at once saves loads, and inlining would run out of registers.
  template <Index Count>
  [[gnu::noinline]] static void use_up(Loss loss, const Scalar<T>* weights, Input<T> columns,
                                       Input<T> products, View<Real<T>> diagonals, View<T> total) {
    const Index size = columns.rows;
    for (Index j = 0; j < columns.cols; j += kLanes<T>) {
      RealPack<T> even[Count] = {}, odd[Count] = {};
      Index n = size % 2;
      for (Index k = 0; k < Count && n > 0; ++k)
        odd[k] = real_product(columns.load(0, j), products.load(k * size, j));
      for (; n < size; n += 2) {
        for (Index k = 0; k < Count; ++k) {
          even[k] += real_product(columns.load(n, j), products.load(k * size + n, j));
          odd[k] += real_product(columns.load(n + 1, j), products.load(k * size + n + 1, j));
        }
      }
      for (Index k = 0; k < Count; ++k) diagonals.store(k, j, even[k] + odd[k]);
    }
    for (Index j = 0; j < columns.cols; j += kLanes<T>) {
      RealPack<T> slopes[Count];
      for (Index k = 0; k < Count; ++k)
        slopes[k] = local_slopes(loss, weights[k], diagonals.load(k, j), columns.cols - j);
#pragma GCC unroll 2
      for (Index n = 0; n < size; ++n) {
        Pack<T> sum = total.load(n, j);
        for (Index k = 0; k < Count; ++k) sum = sum + products.load(k * size + n, j) * slopes[k];
        total.store(n, j, sum);
      }
    }
  }

  Matrix<T> stack_;
  std::vector<Part> parts_;
};

// Writes the stack of `F_k* F_k + ridge I`, for a stack of factors.
template <class T>
void expand_factors(Team& team, Input<T> factors, double ridge, View<T> stack) {
  const Index size = stack.cols, rank = factors.rows / stack.members();
  in_parts(team, stack.members(), work_of<T>(factors.rows, size, size),
           [&](Index first, Index last) {
             Matrix<T> spare(size, size);
             for (Index k = first; k < last; ++k) {
               const ConstView<T> factor = factors.band(k * rank, rank);
               multiply<T>(factor, Left::kAdjoint, factor, stack.member(k));
               make_hermitian<T>(stack.member(k), spare);
               add_to_diagonal<T>(stack.member(k), number<T>(ridge));
             }
           });
}

// The matrices `F_k* F_k + ridge I`, with the (S, N) factors stacked. `X` must be unitary.
template <class T>
class FactoredSet final : public Set<T> {
 public:
  FactoredSet(Matrix<T> factors, double ridge, std::vector<double> shares)
      : Set<T>(std::move(shares)),
        factors_(std::move(factors)),
        images_(factors_.rows(), factors_.cols()),
        weighted_(factors_.rows(), factors_.cols()),
        ridge_(static_cast<Real<T>>(ridge)),
        rank_(factors_.rows() / this->count()) {}

  Index size() const override { return factors_.cols(); }

  void project(Team& team, Loss loss, Input<T> columns, bool at_origin, View<Real<T>> diagonals,
               View<T> contraction) override {
    if (at_origin) copy<T, T>(factors_, images_);
    else multiply<T>(team, factors_, Left::kPlain, columns, images_);
    diagonals.each([&](Index k, Index j) {
      const ConstView<T> image = images_.band(k * rank_, rank_);
      const RealPack<T> powers =
          first_lanes(size() - j, column_products<T>(image, image, j) + ridge_, 0);
      diagonals.store(k, j, powers);
      const auto slopes = local_slopes(loss, this->weights[k], powers, size() - j);
      for (Index s = 0; s < rank_; ++s)
        weighted_.store(k * rank_ + s, j, image.load(s, j) * slopes);
    });
    multiply<T>(team, images_, Left::kAdjoint, weighted_, contraction);
  }

  Matrix<T> stack_at(Team& team, Input<T> columns) const override {
    Matrix<T> stack(checked_product(this->count(), columns.cols), columns.cols);
    expand_factors<T>(team, product<T>(team, factors_, columns), ridge_, stack);
    return stack;
  }

 private:
  Matrix<T> factors_, images_, weighted_;
  Real<T> ridge_;
  Index rank_;
};

// Subtracts the multiple of the identity that the median diagonal entry gives, and returns it.
template <class T>
T remove_common_level(View<T> matrix) {
  const Index size = matrix.rows;
  Matrix<Real<T>> entries(1, size);
  // It is the least entry that at least half of all do not exceed.
  const auto median = [&](auto part) {
    for (Index i = 0; i < size; ++i) entries.set(0, i, part(matrix.at(i, i)));
    RealPack<T> negated = splat<RealPack<T>>(-kInfinity);
    for (Index j = 0; j < size; j += kLanes<T>) {
      const RealPack<T> own = first_lanes(size - j, entries.load(0, j), kInfinity);
      RealPack<T> count{};
      for (Index i = 0; i < size; ++i) count = where(entries.at(0, i) <= own, count + 1, count);
      negated = where(count + count >= static_cast<Float<T>>(size), larger(-own, negated), negated);
    }
    return -largest_lane(negated);
  };
  const T level = number<T>(median(real<T>), kIsComplex<T> ? median(imag<T>) : 0);
  add_to_diagonal<T>(matrix, -level);
  return level;
}

}  // namespace jaxjd
