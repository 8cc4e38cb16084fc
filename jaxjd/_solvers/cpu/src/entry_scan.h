// Reading a problem and checking its values, as in pipeline/entry_scan.py and pipeline/solve.py.
#pragma once

#include <atomic>
#include <cfenv>

#include "buffers.h"
#include "kind.h"

namespace jaxjd {

// Whether a matrix, whose largest entry is given, differs from its adjoint only by rounding.
template <class T>
bool is_hermitian(Input<T> matrix, Input<T> mirrored, double largest, double eps) {
  constexpr double kRoundingEpsilons = 64;
  const double level = std::max(std::sqrt(eps), 1e-5), rounding = kRoundingEpsilons * eps;
  // At either end of the range, one over the largest entry would be out of it.
  const double factor = largest > 0 ? std::sqrt(0.5) / std::sqrt(largest) : 0;
  DoubleVector worst{};
  matrix.each([&](Index i, Index j) {
    const Pack<T> difference = matrix.load(i, j) * factor - mirrored.load(i, j) * factor;
    worst = larger(worst, squared(difference * factor));
  });
  if (largest_lane(worst) <= rounding * rounding) return true;
  for (Index i = 0; i < matrix.rows; ++i) {
    for (Index j = 0; j <= i; ++j) {
      const double allowed =
          level * std::sqrt(modulus(matrix.at(i, i))) * std::sqrt(modulus(matrix.at(j, j)));
      if (modulus(matrix.at(i, j) * 0.5 - mirrored.at(i, j) * 0.5) > allowed + rounding * largest)
        return false;
    }
  }
  return true;
}

template <class T>
struct Scan {
  Problem<T> problem;
  // Where each of the user's matrices is in the stack of the problem.
  std::vector<Index> places;
  // The power of two that the matrices were divided by.
  double unit = 1;
  // One over the sum of the weights as given.
  double reciprocal_weight = 1;
  Status status = Status::kConverged;
  // Whether the weights or a matrix are so small that subnormal numbers may count in them.
  bool faint = false;

  Scan(Team& team, const Method& method, const Inputs& inputs) : places(method.count) {
    problem.regularization = inputs.regularization;
    problem.eps = inputs.matrices.single ? kEpsilon<float> : kEpsilon<double>;
    problem.channels = method.size;
    const bool weighted = read_weights(inputs.weights);
    const Status entries = read_matrices(team, method, inputs.matrices);
    const auto valid = [](double option) { return option >= 0 && option < kInfinity; };
    if (!valid(inputs.tol) || !valid(inputs.regularization) || inputs.max_steps < 0) {
      status = Status::kBadOption;
    } else {
      status = weighted || entries == Status::kNotFinite ? entries : Status::kBadWeights;
    }
  }

 private:
  void note_size(Numbers numbers, double largest) {
    faint = faint || largest < (numbers.single ? kLeastPrecise<float> : kLeastPrecise<double>);
  }

  bool read_weights(Numbers numbers) {
    const auto count = static_cast<Index>(places.size());
    Matrix<double> given(1, count);
    read<double>(numbers, 0, given);
    note_size(numbers, largest_entry<double>(given));
    const double largest = magnitude<double>(given);
    double total = 0;
    for (Index k = 0; k < count; ++k)
      total += given.at(0, k) >= 0 ? given.at(0, k) / largest : kNaN;
    problem.weights.reserve(count);
    for (Index k = 0, unused = count; k < count; ++k) {
      const double weight = given.at(0, k) / largest / total;
      places[k] = weight > 0 ? problem.count() : --unused;
      if (weight > 0) problem.weights.push_back(weight);
    }
    reciprocal_weight = 1 / largest / total;
    return total > 0;
  }

  Status read_matrices(Team& team, const Method& method, Numbers numbers) {
    // Reading an entry takes as long as this many multiplications.
    constexpr double kReadingWork = 16;
    const Index size = method.size;
    problem.stack = Matrix<T>(checked_product(method.count, size), size);
    const double work = kReadingWork * work_of<T>(method.count, size, size);
    std::vector<double> largest(method.count);
    std::atomic<bool> symmetric{true};
    in_parts(team, method.count, work, [&](Index first, Index last) {
      Matrix<T> mirrored(size, size);
      for (Index k = first; k < last; ++k) {
        const View<T> member = problem.stack.member(places[k]);
        read<T>(numbers, k * size * size, member);
        largest[places[k]] = largest_entry<T>(member);
        if (method.kind == KindCode::kSquare) continue;
        adjoint<T>(member, mirrored);
        if (places[k] < problem.count() &&
            !is_hermitian<T>(member, mirrored, largest[places[k]], problem.eps)) {
          symmetric = false;
        }
        // Halving first would round subnormal entries, and adding first could overflow.
        const double before = largest[places[k]] < 1 ? 1 : 0.5, after = 0.5 / before;
        member.assign([&](Index i, Index j) {
          return (member.load(i, j) * before + mirrored.load(i, j) * before) * after;
        });
      }
    });
    if (*std::max_element(largest.begin(), largest.end()) == kInfinity) return Status::kNotFinite;
    note_size(numbers, *std::min_element(largest.begin(), largest.end()));
    const double top = problem.count() > 0
                           ? *std::max_element(largest.begin(), largest.begin() + problem.count())
                           : 0;
    unit = top > 0 ? std::ldexp(1.0, std::clamp(std::ilogb(top), -1020, 1020)) : 1;
    in_parts(team, method.count, work, [&](Index first, Index last) {
      scale<T>(problem.stack.band(first * size, (last - first) * size), 1 / unit);
    });
    return symmetric ? Status::kConverged : Status::kNotSymmetric;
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

// Only faint input pays for a second reading, with all its digits.
template <class T>
Scan<T> scan_problem(Team& team, const Method& method, const Inputs& inputs) {
  Scan<T> scan(team, method, inputs);
  if (!scan.faint) return scan;
  const GradualUnderflow underflow;
  Team alone;
  return Scan<T>(alone, method, inputs);
}

}  // namespace jaxjd
