// Preconditioned MINRES for a symmetric system of any sign, as in _numerics/minres.py.
#pragma once

#include "base/matrix.h"

namespace jaxjd {

// A `System` has `apply(from, to)` and `precondition(from, to)`.
template <class T, class System>
class Minres {
 public:
  Minres(System& system, double flat, Index max_steps)
      : system_(system), flat_(flat), max_steps_(max_steps) {}

  // Solves until the residual has shrunk by the factor `tol`, and holds flat directions still.
  Matrix<T> solve(Matrix<T> target, double tol) {
    const double unit = magnitude<T>(target);
    scale<T>(target, 1 / unit);
    Matrix<T> step = blank(target);
    system_.precondition(target, step);
    const double norm = norm_of(target, step);
    Matrix<T> solution = run(std::move(target), tol * norm, false);
    if (singular_) {
      Matrix<T> image = blank(step);
      system_.apply(step, image);
      solution = run(run(std::move(image), flat_ * norm, true), flat_ * norm, false);
    }
    scale<T>(solution, std::isfinite(norm) ? unit : kNaN);
    return solution;
  }

 private:
  static Matrix<T> blank(Input<T> like) { return {like.rows, like.cols}; }

  static double norm_of(Input<T> vector, Input<T> preconditioned) {
    const double square = inner<T>(vector, preconditioned);
    return square < 0 ? 0 : std::sqrt(square);
  }

  double normalize(View<T> vector, View<T> preconditioned) {
    system_.precondition(vector, preconditioned);
    const double norm = norm_of(vector, preconditioned);
    scale<T>(vector, norm > 0 ? 1 / norm : 0);
    scale<T>(preconditioned, norm > 0 ? 1 / norm : 0);
    return norm;
  }

  // Stops at the residual `enough`, or before it steps along a flat direction. Returns the
  // solution, or if `projects` the vector that the preconditioner maps to it.
  Matrix<T> run(Matrix<T> vector, double enough, bool projects) {
    Matrix<T> solution = blank(vector), older = blank(vector), image = blank(vector);
    Matrix<T> preconditioned = blank(vector), following = blank(vector);
    Matrix<T> direction = blank(vector), older_direction = blank(vector);
    double residual = normalize(vector, preconditioned), coupling = 0;
    double cosine = 1, older_cosine = 1, sine = 0, older_sine = 0;
    // The inner products of the two directions.
    double square = 0, older_square = 0, overlap = 0;
    for (Index step = 0; step < max_steps_ && std::abs(residual) > enough; ++step) {
      system_.apply(preconditioned, image);
      const double rayleigh = inner<T>(preconditioned, image);
      add<T>(vector, -rayleigh, image);
      add<T>(older, -coupling, image);
      const double next_coupling = normalize(image, following);
      // Brings the new column of the Lanczos matrix to triangular form by Givens rotations.
      const double lead = cosine * rayleigh - older_cosine * sine * coupling;
      const double above = sine * rayleigh + older_cosine * cosine * coupling;
      const double top = older_sine * coupling, pivot = std::hypot(lead, next_coupling);
      const double length =
          1 + above * above * square + top * top * older_square + 2 * above * top * overlap;
      singular_ = pivot * pivot < flat_ * flat_ * length;
      if (singular_) break;
      const double shrink = 1 / pivot;
      overlap = -(above * square + top * overlap) * shrink;
      older_square = std::exchange(square, length * shrink * shrink);
      const ConstView<T> newest = projects ? vector : preconditioned;
      older_direction.assign([&](Index i, Index j) {
        return (newest.load(i, j) - direction.load(i, j) * above -
                older_direction.load(i, j) * top) *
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
    return solution;
  }

  System& system_;
  double flat_;
  Index max_steps_;
  bool singular_ = false;
};

}  // namespace jaxjd
