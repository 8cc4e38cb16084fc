// Preconditioned MINRES for a symmetric system of any sign, as in _numerics/minres.py.
#pragma once

#include "base/matrix.h"

namespace jaxjd {

// Solves until the residual has shrunk by the factor `tol`, and uses up `vector`, the right side.
// A `System` has `apply(from, to)` and `precondition(from, to)`.
template <class T, class System>
Matrix<T> minres(System& system, Matrix<T> vector, double tol, Index max_steps) {
  const auto blank = [rows = vector.rows(), cols = vector.cols()] { return Matrix<T>(rows, cols); };
  Matrix<T> solution = blank(), older = blank(), image = blank(), preconditioned = blank();
  Matrix<T> direction = blank(), older_direction = blank(), following = blank();
  const auto normalize = [&](View<T> lanczos, View<T> result) {
    system.precondition(lanczos, result);
    const double square = inner<T>(lanczos, result), norm = square < 0 ? 0 : std::sqrt(square);
    scale<T>(lanczos, norm > 0 ? 1 / norm : 0);
    scale<T>(result, norm > 0 ? 1 / norm : 0);
    return norm;
  };

  const double unit = magnitude<T>(vector);
  scale<T>(vector, 1 / unit);
  const double norm = normalize(vector, preconditioned);
  double residual = norm, coupling = 0, cosine = 1, older_cosine = 1, sine = 0, older_sine = 0;
  for (Index step = 0; step < max_steps && std::abs(residual) > tol * norm; ++step) {
    system.apply(preconditioned, image);
    const double rayleigh = inner<T>(preconditioned, image);
    add<T>(vector, -rayleigh, image);
    add<T>(older, -coupling, image);
    const double next_coupling = normalize(image, following);
    // Brings the new column of the Lanczos matrix to triangular form by Givens rotations.
    const double lead = cosine * rayleigh - older_cosine * sine * coupling;
    const double above = sine * rayleigh + older_cosine * cosine * coupling;
    const double pivot = std::hypot(lead, next_coupling), shrink = pivot > 0 ? 1 / pivot : 0;
    older_direction.assign([&](Index i, Index j) {
      return (preconditioned.load(i, j) - direction.load(i, j) * above -
              older_direction.load(i, j) * (older_sine * coupling)) *
             shrink;
    });
    std::swap(direction, older_direction);
    older_cosine = std::exchange(cosine, lead * shrink);
    older_sine = std::exchange(sine, next_coupling * shrink);
    add<T>(direction, cosine * residual, solution);
    residual *= -sine;
    coupling = next_coupling;
    std::swap(older, vector);
    std::swap(vector, image);
    std::swap(preconditioned, following);
  }
  scale<T>(solution, std::isfinite(norm) ? unit : kNaN);
  return solution;
}

}  // namespace jaxjd
