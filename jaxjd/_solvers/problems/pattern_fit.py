"""AC-DC's criterion: the fit `Σ w_k ‖C_k − A Λ_k A*‖²`, with the best `Λ_k` put in.

Its points are the patterns, which are the columns of `A`, as the rows of an (M, N) matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import (
    adjoint,
    epsilon,
    identity_like,
    inner,
    inverse_cholesky,
    magnitude,
    squared,
)
from jaxjd._solvers.contracts import Evaluation
from jaxjd._solvers.problems.derivative import linearized_gradient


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

    def solve(self, gradient: Array, floor: Array) -> Array:
        return self.pseudo_solve(gradient)

    def floor(self, gradient: Array) -> Array:
        return jnp.zeros_like(self.energy)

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


def _curvature(patterns: Array, coupling: Array) -> FitCurvature:
    energy, eps = magnitude(jnp.trace(coupling)), epsilon(coupling.dtype)
    ridge = 8 * len(coupling) * eps * (jnp.diagonal(coupling).real + eps * energy)
    root = inverse_cholesky(coupling + identity_like(coupling) * ridge)
    return FitCurvature(patterns, root, energy)


class PatternFit(NamedTuple):
    """The `Criterion`."""

    orthogonal: bool = False
    rough: bool = False

    def evaluate(self, patterns: Array, matrices: PatternSet) -> Evaluation:
        """Return a quarter of the loss, up to a constant, and its gradient."""
        diagonals, images = best_diagonals(patterns, matrices.matrices)
        slopes = matrices.weights * diagonals
        pulls = jnp.einsum("mk,mkn->mn", slopes.astype(images.dtype), images)
        coupling = patterns @ adjoint(patterns) * (slopes @ diagonals.T)
        value, gradient = -0.25 * inner(patterns, pulls), coupling @ patterns - pulls
        return Evaluation(value, gradient, _curvature(*lax.stop_gradient((patterns, coupling))))

    def velocity(self, step: Array, patterns: Array) -> Array:
        return _across(step, patterns)

    def move(self, step: Array, patterns: Array) -> Array:
        return patterns + step

    def hessian(self, patterns: Array, matrices: PatternSet) -> Callable[[Array], Array]:
        return linearized_gradient(self, patterns, matrices)
