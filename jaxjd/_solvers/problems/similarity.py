"""The criterion of joint eigenvalues: `½ Σ w_k ‖off B C_k B⁻¹‖²`, for `B` with rows of unit norm.

With `D = B C B⁻¹` and `O = off D`, a relative step `E` changes `D` by `E D − D E`. Scaling the
rows back to unit norm adds the last term of the gradient

    G = Σ_k w_k (O_k D_k* − D_k* O_k) − diag(r − c) B B*,

where `r` and `c` are the row and column sums of `Σ_k w_k |O_k|²`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import (
    adjoint,
    diagonal,
    identity_like,
    magnitude,
    off_diagonal,
    squared,
    weighted_sum,
)
from jaxjd._solvers.contracts import Evaluation
from jaxjd._solvers.problems.curvature import PairCurvature
from jaxjd._solvers.problems.derivative import linearized_gradient


def similar(rows: Array, matrices: Array) -> Array:
    """Return `B C_k B⁻¹` for a stack (K, N, N)."""
    return rows @ jnp.tensordot(matrices, jnp.linalg.inv(rows), 1)


class SimilarSet(NamedTuple):
    """Matrices `F C_k F⁻¹` (K, N, N), in the coordinates of rows `F` that nearly solve them.

    `gram` is `F F*`, and `noise` the variance of the rounding errors in the matrices.
    """

    matrices: Array
    weights: Array
    gram: Array
    noise: Array

    def origin(self) -> Array:
        """Return the point that stands for no change: the identity."""
        return identity_like(self.matrices)

    def norms(self, rows: Array) -> Array:
        """Return the norms (N, 1) that the rows have in the user's coordinates."""
        return jnp.sqrt(jnp.sum((rows @ self.gram * rows.conj()).real, 1, keepdims=True))


class EntryCurvature(PairCurvature):
    """A diagonal Hessian, whose entries `Σ w_k |λ_ik − λ_jk|²` stand in `skew`."""

    def allowed(self, gradient: Array) -> Array:
        return gradient


class OffDiagonalSimilarity(NamedTuple):
    """The `Criterion`, which does not depend on the norms of the rows."""

    orthogonal: bool = False
    rough: bool = False

    def evaluate(self, rows: Array, matrices: SimilarSet) -> Evaluation:
        """Return the criterion, relative to the size of the set.

        The gradient is for a step `B ← (I + E) B` of the rows as they are, at any norms.
        """
        norms, weights = matrices.norms(rows), matrices.weights
        rows = rows / norms
        stack = similar(rows, matrices.matrices)
        off = off_diagonal(stack)
        energies = weighted_sum(weights, squared(off))
        gradient = weighted_sum(weights, off @ adjoint(stack) - adjoint(stack) @ off)
        excess = jnp.sum(energies, 1) - jnp.sum(energies, 0)
        gradient = gradient - excess[:, None] * (rows @ matrices.gram @ adjoint(rows))

        values, given, weights, ratios = lax.stop_gradient(
            (diagonal(stack), matrices.matrices, weights, norms.T / norms)
        )
        unit = magnitude(jnp.sum(weighted_sum(weights, squared(given))) / len(rows))
        gaps = weighted_sum(weights, squared(values[:, :, None] - values[:, None])) / unit
        curvature = EntryCurvature(
            gaps, None, ratios**2, jnp.ones_like(unit), matrices.noise / unit
        )
        gradient = off_diagonal(gradient) * (norms.T / norms) / unit
        return Evaluation(0.5 * jnp.sum(energies) / unit, gradient, curvature)

    def velocity(self, step: Array, rows: Array) -> Array:
        return off_diagonal(step) @ rows

    def move(self, step: Array, rows: Array) -> Array:
        return rows + step @ rows

    def hessian(self, rows: Array, matrices: SimilarSet) -> Callable[[Array], Array]:
        return linearized_gradient(self, rows, matrices)
