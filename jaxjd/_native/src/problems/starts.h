// Default starting points, as in problems/starts.py.
#pragma once

#include "linalg/eigenspace.h"
#include "problems/sets.h"

namespace jaxjd::starts {

constexpr double kTieBreak = 1e-3;

// The entries of `generic_matrix` in _numerics/linalg.py.
inline double generic_entry(Index index) {
  const auto entry = [](Index place) {
    const auto position = static_cast<double>(place + 1);
    return std::sin(position * std::sqrt(position));
  };
  // A small solve would spend a few percent of its time on these.
  constexpr Index kKept = 4096;
  static const auto kept = [&] {
    std::array<double, kKept> entries{};
    for (Index place = 0; place < kKept; ++place) entries[place] = entry(place);
    return entries;
  }();
  return index < kKept ? kept[index] : entry(index);
}

// A unit column that lines up with no symmetry that a set is likely to have.
template <class T>
Matrix<T> probe(Index size) {
  Matrix<T> row(1, size);
  for (Index j = 0; j < size; ++j)
    row.set(0, j, number<T>(generic_entry(j), kIsComplex<T> ? -generic_entry(size + j) : 0));
  normalize_rows<T>(row);
  return adjoint_of<T>(row);
}

// Returns the inner product of `dual` with each matrix of a stack.
template <class T>
Scalars<T> responses_to(Team& team, Input<T> dual, Input<T> stack) {
  return of_each<T>(team, stack, [&](Input<T> member) { return inner<T>(member, dual); });
}

template <class T>
Matrix<T> outer_square(Team& team, Input<T> columns) {
  return product<T>(team, columns, adjoint_of<T>(columns));
}

// Returns the eigenvectors from the least eigenvalue up.
template <class T>
Matrix<T> rising_eigenvectors(Team& team, Matrix<T> matrix, bool roughly = false) {
  scale<T>(matrix, -1);
  return leading_basis<T>(team, matrix, matrix.rows(), roughly);
}

template <class T>
Matrix<T> orthogonal_start(Team& team, Input<T> stack, const Scalars<T>& weights) {
  Scalars<T> shares = responses_to<T>(team, outer_square<T>(team, probe<T>(stack.cols)), stack);
  for (Index k = 0; k < stack.members(); ++k) shares[k] = shares[k] * weights[k];
  Matrix<T> blend = weighted_sum<T>(team, weights, stack);
  const Matrix<T> arbitrary = weighted_sum<T>(team, shares, stack);
  const Scalars<T> sizes = of_each<T>(team, stack, largest_entry<T>);
  const Scalar<T> size =
      std::inner_product(sizes.begin(), sizes.end(), weights.begin(), Scalar<T>{});
  const Scalar<T> largest = magnitude<T>(blend);
  scale<T>(blend, 1 / where(largest < kTieBreak * size, size, largest));
  add<T>(arbitrary, kTieBreak / magnitude<T>(arbitrary), blend);
  return rising_eigenvectors<T>(team, std::move(blend));
}

// An arbitrary combination of the whitened matrices, with their mean cancelled and a faint ramp.
template <class T>
Matrix<T> contrast_of(Team& team, Input<T> stack, const Scalars<T>& weights, Input<T> whitener,
                      double eps) {
  const Index size = stack.cols;
  Matrix<T> traceless = outer_square<T>(team, probe<T>(size));
  add_to_diagonal<T>(traceless, number<T>(-1 / static_cast<double>(size)));
  Scalars<T> shares =
      responses_to<T>(team, congruence<T>(team, traceless, adjoint_of<T>(whitener)), stack);
  Scalar<T> largest = std::sqrt(eps);
  for (const Scalar<T>& share : shares) largest = larger(absolute(share), largest);
  for (Index k = 0; k < stack.members(); ++k) shares[k] = shares[k] * (weights[k] / largest);
  Matrix<T> contrast = congruence<T>(team, weighted_sum<T>(team, shares, stack), whitener);
  const Scalar<T> rise = larger(magnitude<T>(contrast), kTieBreak) * std::sqrt(eps) /
                         static_cast<double>(std::max<Index>(size - 1, 1));
  for (Index i = 0; i < size; ++i)
    contrast.set(i, i, contrast.at(i, i) + number<T>(rise * static_cast<double>(i)));
  return contrast;
}

template <class T>
Matrix<T> whitened_start(Team& team, Input<T> stack, const Scalars<T>& weights, Input<T> reference,
                         double eps) {
  const Matrix<T> whitener = whitener_of<T>(reference);
  Matrix<T> contrast;
  if (stack.members() == 2) {
    const Matrix<T> pair = congruence<T>(team, stack, whitener);
    const Mask<T> first =
        weights[0] * magnitude<T>(pair.member(0)) < weights[1] * magnitude<T>(pair.member(1));
    contrast = copy_of<T>(pair.member(1));
    copy_where<T>(first, pair.member(0), contrast);
  } else {
    contrast = contrast_of<T>(team, stack, weights, whitener, eps);
  }
  // That saves the lanes a sweep. Only a pair is solved by its start.
  const bool roughly = kIsWide<T> && stack.members() > 2;
  return product<T>(team, whitener, leading_basis<T>(team, contrast, stack.cols, roughly));
}

template <class T>
Matrix<T> factored_start(Team& team, Input<T> factors, const std::vector<double>& weights,
                         bool roughly) {
  const auto count = static_cast<Index>(weights.size()), rank = factors.rows / count;
  const Matrix<T> images = product<T>(team, factors, probe<T>(factors.cols));
  Matrix<T> weighted = copy_of<T>(factors);
  std::vector<double> responses(count);
  double largest = std::numeric_limits<double>::min();
  for (Index k = 0; k < count; ++k) {
    responses[k] = inner<T>(images.band(k * rank, rank), images.band(k * rank, rank));
    largest = std::max(largest, responses[k]);
  }
  for (Index k = 0; k < count; ++k) {
    scale<T>(weighted.band(k * rank, rank), weights[k] * (1 + kTieBreak * responses[k] / largest));
  }
  return rising_eigenvectors<T>(team, product<T>(team, factors, weighted, Left::kAdjoint), roughly);
}

}  // namespace jaxjd::starts
