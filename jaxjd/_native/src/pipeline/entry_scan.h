// Reading a problem and checking its values, as in pipeline/entry_scan.py and pipeline/solve.py.
#pragma once

#include <cfenv>

#include "problems/kind.h"
#include "runtime/buffers.h"

namespace jaxjd {

// Whether a matrix, whose largest entry is given, differs from its adjoint only by rounding.
template <class T>
Mask<T> is_hermitian(Input<T> matrix, Input<T> mirrored, Scalar<T> largest, double eps) {
  constexpr double kRoundingEpsilons = 64;
  const double level = std::max(std::sqrt(eps), 1e-5), rounding = kRoundingEpsilons * eps;
  // At either end of the range, one over the largest entry would be out of it.
  const Scalar<T> factor = where(largest > 0, std::sqrt(0.5) / root(largest), 0);
  RealPack<T> worst{};
  each_pair(matrix, kIsComplex<T>, [&](Index i, Index j) {
    const Pack<T> difference =
        matrix.load(i, j) * factor - mirror_of<T>(matrix, mirrored, i, j) * factor;
    worst = larger(worst, squared(difference * factor));
  });
  const Mask<T> at_rounding = largest_lane(worst) <= rounding * rounding;
  Mask<T> apart = false;
  for (Index i = 0; i < matrix.rows && !all(at_rounding || apart); ++i) {
    for (Index j = 0; j <= i; ++j) {
      const Scalar<T> allowed =
          level * root(modulus(matrix.at(i, i))) * root(modulus(matrix.at(j, j)));
      const Scalar<T> difference = modulus(matrix.at(i, j) * 0.5 - conj(matrix.at(j, i)) * 0.5);
      apart = apart || difference > allowed + rounding * largest;
    }
  }
  return at_rounding || !apart;
}

// The first check that each problem has failed.
template <class T>
struct Verdict {
  Scalar<T> status = code(Status::kConverged);

  Mask<T> passed() const { return status == code(Status::kConverged); }
  void require(Mask<T> holds, Status failure) {
    status = where(passed() && !holds, code(failure), status);
  }
};

template <class T>
struct Scan {
  Problem<T> problem;
  // Where each of the user's matrices is in the stack of the problem.
  std::vector<Index> places;
  // The power of two that the matrices were divided by.
  Scalar<T> unit = 1;
  // One over the sum of the weights as given.
  Scalar<T> reciprocal_weight = 1;
  Limits<T> limits;
  Verdict<T> verdict;
  // Whether the weights or a matrix are so small that subnormal numbers may count in them.
  bool faint = false;

  Scan(Team& team, const Method& method, const PerProblem<T, Inputs>& inputs)
      : places(method.count) {
    problem.regularization = gather<T>([&](Index one) { return inputs[one].regularization; });
    problem.eps = inputs[0].matrices.single ? kEpsilon<float> : kEpsilon<double>;
    problem.channels = method.size;
    limits.tol = gather<T>([&](Index one) { return inputs[one].tol; });
    limits.max_steps = gather<T>([&](Index one) { return inputs[one].max_steps; });
    for (const Scalar<T>& option : {limits.tol, limits.max_steps, problem.regularization})
      verdict.require(option >= 0 && option < kInfinity, Status::kBadOption);

    const Scalars<T> shares = read_shares(inputs);
    const Index rows = checked_product(find_places(shares), method.size);
    const bool filled =
        method.size % kLanes<T> == 0 && (!kIsWide<T> || rows == method.count * method.size);
    problem.stack = filled ? Matrix<T>(rows, method.size, Unset{}) : Matrix<T>(rows, method.size);
    Scalars<T> largest(method.count);
    const Mask<T> symmetric = read_matrices(team, method, inputs, shares, largest);
    Scalar<T> top = 0;
    Mask<T> weighted = false;
    for (Index k = 0; k < method.count; ++k) {
      verdict.require(largest[k] < kInfinity, Status::kNotFinite);
      note_size(inputs[0].matrices, largest[k]);
      top = larger(top, where(shares[k] > 0, largest[k], 0));
      weighted = weighted || shares[k] > 0;
    }
    verdict.require(weighted, Status::kBadWeights);
    verdict.require(symmetric, Status::kNotSymmetric);
    divide_by_unit(team, top);
    if constexpr (kIsWide<T>) add_stand_ins();
  }

 private:
  double reading_work() const {
    return kPassWork * work_of<T>(problem.stack.rows(), problem.size(), 1);
  }

  void note_size(Numbers numbers, Scalar<T> largest) {
    faint = faint || any(largest < (numbers.single ? kLeastPrecise<float> : kLeastPrecise<double>));
  }

  // Returns the weights with a sum of 1, or NaN if they are bad.
  Scalars<T> read_shares(const PerProblem<T, Inputs>& inputs) {
    const auto count = static_cast<Index>(places.size());
    Matrix<Real<T>> given(1, count);
    read<Real<T>>(inputs, &Inputs::weights, 0, given);
    note_size(inputs[0].weights, largest_entry<Real<T>>(given));
    const Scalar<T> largest = magnitude<Real<T>>(given);
    Scalars<T> shares(count);
    Scalar<T> total = 0;
    for (Index k = 0; k < count; ++k) {
      shares[k] = where(given.at(0, k) >= 0, given.at(0, k) / largest, kNaN);
      total += shares[k];
    }
    for (Scalar<T>& share : shares) share = share / total;
    reciprocal_weight = 1 / largest / total;
    return shares;
  }

  // Returns the number of matrices in the stack.
  Index find_places(const Scalars<T>& shares) {
    std::copy_if(shares.begin(), shares.end(), std::back_inserter(problem.weights),
                 [](Scalar<T> share) { return kIsWide<T> || all(share > 0); });
    Index first = 0, last = problem.count();
    for (std::size_t k = 0; k < shares.size(); ++k) {
      places[k] = all(shares[k] > 0) ? first : last++;
      first += kIsWide<T> || all(shares[k] > 0) ? 1 : 0;
    }
    return last;
  }

  // Writes the `largest` entry of each, and returns whether those that count are symmetric.
  Mask<T> read_matrices(Team& team, const Method& method, const PerProblem<T, Inputs>& inputs,
                        const Scalars<T>& shares, Scalars<T>& largest) {
    const Index size = method.size;
    return in_all_parts<T>(team, method.count, reading_work(), [&](Index first, Index last) {
      Matrix<T> mirrored(kIsWide<T> ? 0 : size, size, Unset{});
      Mask<T> symmetric = true;
      for (Index k = first; k < last; ++k) {
        const View<T> member = problem.stack.member(places[k]);
        read<T>(inputs, &Inputs::matrices, k * size * size, member);
        largest[k] = largest_entry<T>(member);
        if (!method.is_hermitian()) continue;
        prepare_mirror<T>(member, mirrored);
        symmetric = symmetric && (!(shares[k] > 0) ||
                                  is_hermitian<T>(member, mirrored, largest[k], problem.eps));
        // Halving first would round subnormal entries, and adding first could overflow.
        const Scalar<T> before = where(largest[k] < 1, 1, 0.5), after = 0.5 / before;
        each_pair(member, true, [&](Index i, Index j) {
          const Pack<T> mean =
              (member.load(i, j) * before + mirror_of<T>(member, mirrored, i, j) * before) * after;
          if constexpr (kIsWide<T>) member.set(j, i, conj(mean));
          member.store(i, j, mean);
        });
      }
      return symmetric;
    });
  }

  void divide_by_unit(Team& team, Scalar<T> top) {
    unit = gather<T>([&](Index one) {
      const double entry = of_problem(top, one);
      return entry > 0 ? std::ldexp(1.0, std::clamp(std::ilogb(entry), -1020, 1020)) : 1;
    });
    in_parts(team, problem.stack.rows(), reading_work(), [&](Index first, Index last) {
      scale<T>(problem.stack.band(first, last - first), 1 / unit);
    });
  }

  // A matrix that counts stands in for those that do not, so it passes each test for them.
  void add_stand_ins() {
    if (problem.stack.members() == problem.count()) return;
    Matrix<T> stand_in(problem.size(), problem.size());
    for (Index k = 0; k < problem.count(); ++k)
      copy_where<T>(problem.weights[k] > 0, problem.stack.member(places[k]), stand_in);
    for (Index k = 0; k < problem.count(); ++k) {
      if (places[k] == k) continue;
      copy<T, T>(stand_in, problem.stack.member(k));
      copy_where<T>(problem.weights[k] > 0, problem.stack.member(places[k]),
                    problem.stack.member(k));
    }
  }
};

// XLA has its threads read subnormal numbers as zero. This turns that off for its lifetime.
class GradualUnderflow {
 public:
  GradualUnderflow() {
    std::fegetenv(&saved_);
    std::fesetenv(FE_DFL_ENV);
  }
  GradualUnderflow(const GradualUnderflow&) = delete;
  GradualUnderflow& operator=(const GradualUnderflow&) = delete;
  GradualUnderflow(GradualUnderflow&&) = delete;
  GradualUnderflow& operator=(GradualUnderflow&&) = delete;
  ~GradualUnderflow() { std::fesetenv(&saved_); }

 private:
  std::fenv_t saved_{};
};

// Only faint input pays for a second reading, with all its digits. Wide problems always get those,
// so that a faint one changes nothing for its neighbours.
template <class T>
Scan<T> scan_problem(Team& team, const Method& method, const PerProblem<T, Inputs>& inputs) {
  if constexpr (!kIsWide<T>) {
    Scan<T> scan(team, method, inputs);
    if (!scan.faint) return scan;
  }
  const GradualUnderflow underflow;
  Team alone;
  return Scan<T>(alone, method, inputs);
}

}  // namespace jaxjd
