"""AC-DC's criterion: the fit `Σ w_k ‖C_k − A Λ_k A*‖²`, with the best `Λ_k` put in.

Its points are the patterns, which are the columns of `A`, as the rows of an (M, N) matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import (
    adjoint,
    epsilon,
    identity_like,
    inner,
    inverse_cholesky,
    magnitude,
    squared,
)
from jaxjd._solvers.problems.criteria import Evaluation


class PatternSet(NamedTuple):
    """Hermitian matrices (K, N, N), weights that sum to 1, and the patterns to start from."""

    matrices: Array
    weights: Array
    patterns: Array

    def origin(self) -> Array:
        """Return the point that stands for no change."""
        return self.patterns

    def for_loop(self) -> "PatternSet":
        """Return the set as it is."""
        return self


def _across(step: Array, patterns: Array) -> Array:
    """Remove the free scale and phase of each pattern from a step."""
    along = jnp.sum(patterns.conj() * step, 1, keepdims=True)
    return step - patterns * along / jnp.sum(squared(patterns), 1, keepdims=True)


class FitCurvature(NamedTuple):
    """The Hessian of alternating least squares, through its inverse Cholesky factor."""

    patterns: Array
    root: Array
    energy: Array

    def pseudo_solve(self, gradient: Array) -> Array:
        """Apply the inverse Hessian within the steps that change the fit."""
        step = adjoint(self.root) @ (self.root @ _across(gradient, self.patterns))
        return _across(step, self.patterns)

    def solve(self, gradient: Array, floor: Array | float) -> Array:
        return self.pseudo_solve(gradient)

    def floor(self, error: Array) -> Array:
        return jnp.zeros_like(error)

    def error(self, gradient: Array) -> Array:
        """Return the root of the share of the fitted energy that a further step promises."""
        return jnp.sqrt(jnp.abs(inner(gradient, self.pseudo_solve(gradient))) / self.energy)

    def length(self, step: Array) -> Array:
        return jnp.sqrt(jnp.max(jnp.sum(squared(step), 1) / jnp.sum(squared(self.patterns), 1)))


def best_diagonals(patterns: Array, matrices: Array) -> tuple[Array, Array]:
    """Return the least-squares diagonals of `Λ_k` (M, K), and every `C_k a_m` (M, K, N)."""
    images = jnp.tensordot(patterns, matrices, (1, 2))
    responses = jnp.einsum("mkn,mn->mk", images, patterns.conj()).real
    root = inverse_cholesky(squared(patterns @ adjoint(patterns)))
    return root.T @ (root @ responses), images


class Fit(NamedTuple):
    """The criterion, with the methods that the iterations and the derivative use."""

    orthogonal: bool = False

    def evaluate(self, patterns: Array, matrices: PatternSet) -> Evaluation:
        """Return a quarter of the loss, up to a constant, and its gradient."""
        diagonals, images = best_diagonals(patterns, matrices.matrices)
        slopes = matrices.weights * diagonals
        pulls = jnp.einsum("mk,mkn->mn", slopes.astype(images.dtype), images)
        coupling = (slopes @ diagonals.T) * (patterns @ adjoint(patterns))
        return Evaluation(-0.25 * inner(patterns, pulls), coupling @ patterns - pulls, diagonals)

    def curvature_at(self, patterns: Array, diagonals: Array, weights: Array) -> FitCurvature:
        coupling = ((weights * diagonals) @ diagonals.T) * (patterns @ adjoint(patterns))
        energy = magnitude(jnp.trace(coupling))
        ridge = (
            8
            * epsilon(energy.dtype)
            * (jnp.diagonal(coupling).real + epsilon(energy.dtype) * energy)
        )
        return FitCurvature(
            patterns,
            inverse_cholesky(coupling + len(coupling) * ridge * identity_like(coupling)),
            energy,
        )

    def velocity(self, step: Array, patterns: Array) -> Array:
        return _across(step, patterns)

    def move(self, step: Array, patterns: Array) -> Array:
        return patterns + step

    def rough_move(self, step: Array, patterns: Array) -> Array:
        return self.move(step, patterns)
