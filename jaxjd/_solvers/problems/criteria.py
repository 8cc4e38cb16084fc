"""The four criteria, each as an objective in the diagonals `d_ik = (B C_k B*)_ii`.

Each objective is `Σ_i φ(d_i·)`, less `log |det B|` where `B` is not orthogonal. For a
relative step `B ← (I + E) B` its gradient is `G_ij = Σ_k s_ik (B C_k B*)_ij` off the
diagonal, with the slopes `s = 2 ∂φ/∂d`. Under orthogonality the skew part of that counts.

A rough criterion sums that by matmuls. The precise one is summed in `pairs`.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.exponential import expm1_series, polynomial_rotation
from jaxjd._numerics.linalg import (
    cholesky_orthonormalize,
    diagonal,
    epsilon,
    hermitian_part,
    identity_like,
    logdet,
    magnitude,
    off_diagonal,
    squared,
)
from jaxjd._solvers.contracts import Evaluation, MatrixSet
from jaxjd._solvers.problems.curvature import PairCurvature, allowed_part
from jaxjd._solvers.problems.pairs import PairHessian, evaluate_frame


def _shear(step: Array, rows: Array) -> Array:
    """Return `(I + L)(I + U) B`, for the strict triangles of the step."""
    identity = identity_like(step)
    return (identity + jnp.tril(step, -1)) @ ((identity + jnp.triu(step, 1)) @ rows)


@dataclasses.dataclass(frozen=True)
class DiagonalCriterion(abc.ABC):
    """A `CongruenceCriterion` whose objective depends on the diagonals alone."""

    orthogonal: bool
    rough: bool = False

    @abc.abstractmethod
    def terms(self, diagonals: Array, weights: Array) -> tuple[Array, Array]:
        """Return `Σ_i φ(d_i·)` and the slopes, for diagonals (N, K) and weights (K,)."""

    @abc.abstractmethod
    def rough_curvature(self, diagonals: Array, weights: Array) -> PairCurvature:
        """Return the curvature by matmuls."""

    @abc.abstractmethod
    def scales(self, diagonals: Array, weights: Array) -> Array:
        """Return `q` (K, N): a pair has the curvature `½ Σ_k w_k q_ki q_kj (d_kj ± b d_ki)² / b`.

        `b` is the balance of the pair, and `diagonals` is (K, N) too.
        """

    @property
    def skew_sign(self) -> int:
        """The sign of the curvature along skew steps."""
        return 1

    def pair_unit(self, diagonals: Array, weights: Array, noise: Array) -> Array:
        """Return the size of the terms of each pair, where the criterion is not free of units."""
        return jnp.ones((), weights.dtype)

    def roughly(self) -> Self:
        """Return the rough form of the criterion."""
        return dataclasses.replace(self, rough=True)

    def tangent(self, matrix: Array) -> Array:
        """Project onto the allowed steps."""
        return allowed_part(matrix, self.orthogonal)

    def velocity(self, step: Array, rows: Array) -> Array:
        """Return the change of the rows along a step, to first order."""
        return self.tangent(step) @ rows

    def move(self, step: Array, rows: Array) -> Array:
        """Return `T B`, where `T = I + E + O(E²)` is unitary, or else has determinant 1.

        For the latter the precise criterion takes `exp(E)`. That rotates two similar components
        along their flat valley, where a cheaper transform would climb its sides.
        """
        if self.rough:
            return polynomial_rotation(step) @ rows if self.orthogonal else _shear(step, rows)
        if self.orthogonal:
            return cholesky_orthonormalize(rows + step @ rows)
        return rows + expm1_series(step, step @ step) @ rows

    def evaluate(self, rows: Array, matrices: MatrixSet) -> Evaluation:
        """Return the criterion at `B = rows`.

        The value leaves out `log |det B|`. Every step that a solver takes has determinant 1.
        """
        if not self.rough:
            return evaluate_frame(self, matrices.frame(rows, self.orthogonal), matrices.weights)
        diagonals, contract = matrices.project(rows)
        return self._by_matmuls(diagonals, contract, matrices.weights)

    def evaluate_stack(self, stack: Array, weights: Array) -> Evaluation:
        """Return the rough criterion for the matrices `B C_k B*`, given as (K, N, N)."""
        return self._by_matmuls(
            diagonal(stack).real.T, lambda slopes: jnp.sum(stack * slopes.T[:, :, None], 0), weights
        )

    def _by_matmuls(
        self, diagonals: Array, contract: Callable[[Array], Array], weights: Array
    ) -> Evaluation:
        value, slopes = self.terms(diagonals, weights)
        gradient = self.tangent(contract(slopes))
        return Evaluation(value, gradient, self.rough_curvature(diagonals, weights))

    def hessian(self, rows: Array, matrices: MatrixSet) -> PairHessian:
        """Return the map from a step to the change of the gradient."""
        frame = matrices.frame(rows, self.orthogonal)
        frame = frame._replace(couplings=hermitian_part(frame.couplings))
        return PairHessian.of(self, frame, matrices.weights)


def nondiagonality(matrices: Array) -> Array:
    """Return `½ (log det diag D − log det D)`, from the correlation matrix of each `D`."""
    scales = lax.rsqrt(diagonal(matrices).real)
    correlations = off_diagonal(matrices * scales[..., None, :] * scales[..., None])
    return 0 - 0.5 * logdet(correlations + identity_like(matrices))


def _curvature(
    skew: Array, hermitian: Array | None = None, balance: Array | None = None
) -> PairCurvature:
    one = jnp.ones((), skew.dtype)
    return PairCurvature(
        skew, hermitian, one if balance is None else balance, one, one * epsilon(skew.dtype)
    )


class LogDet(DiagonalCriterion):
    """`φ = ½ Σ_k w_k log d_ik`: Pham's criterion, and Flury's under orthogonality."""

    loss_degree = 0

    def loss(self, stack: Array, weights: Array) -> Array:
        return jnp.sum(weights * nondiagonality(stack))

    def terms(self, diagonals: Array, weights: Array) -> tuple[Array, Array]:
        return 0.5 * jnp.sum(weights * jnp.log(diagonals)), weights / diagonals

    def scales(self, diagonals: Array, weights: Array) -> Array:
        return 1 / diagonals

    def rough_curvature(self, diagonals: Array, weights: Array) -> PairCurvature:
        ratios = (weights / diagonals) @ diagonals.T  # Σ_k w_k d_jk / d_ik
        if self.orthogonal:
            return _curvature(0.5 * (ratios + ratios.T) - 1)
        coupling = jnp.sqrt(ratios * ratios.T)
        return _curvature(coupling - 1, coupling + 1, ratios / coupling)


class LeastSquares(DiagonalCriterion):
    """The sum of squared off-diagonal entries.

    Under orthogonality that is `φ = −¼ Σ_k w_k d_ik²` up to a constant. Without it,
    FFDIAG and U-WEDGE stop where `Σ_k w_k d_ik (B C_k B*)_ij = 0` for all `i ≠ j`. That
    is a saddle point of the objective with `φ = ¼ log Σ_k w_k d_ik²`.
    """

    loss_degree = 2

    def loss(self, stack: Array, weights: Array) -> Array:
        return jnp.sum(weights * jnp.sum(squared(off_diagonal(stack)), (1, 2)))

    def terms(self, diagonals: Array, weights: Array) -> tuple[Array, Array]:
        power = jnp.sum(weights * diagonals**2, 1, keepdims=True)
        if self.orthogonal:
            return -0.25 * jnp.sum(power), -weights * diagonals
        return 0.25 * jnp.sum(jnp.log(power)), weights * diagonals / power

    def scales(self, diagonals: Array, weights: Array) -> Array:
        scales = jnp.ones_like(diagonals)
        return scales if self.orthogonal else scales * lax.rsqrt(weights @ diagonals**2)

    @property
    def skew_sign(self) -> int:
        return 1 if self.orthogonal else -1

    def pair_unit(self, diagonals: Array, weights: Array, noise: Array) -> Array:
        if not self.orthogonal:
            return super().pair_unit(diagonals, weights, noise)
        power = weights @ diagonals**2
        return 0.5 * (power[:, None] + power) + noise

    def rough_curvature(self, diagonals: Array, weights: Array) -> PairCurvature:
        gram = (weights * diagonals) @ diagonals.T
        power = jnp.diagonal(gram)
        if self.orthogonal:
            unit = self._unit(power)
            skew = 0.5 * (power[:, None] + power - (gram + gram.T)) / unit
            return _curvature(skew)._replace(unit=unit)
        norms = jnp.sqrt(power)
        cosines = gram / (norms[:, None] * norms)
        return _curvature(1 - cosines, 1 + cosines, norms / norms[:, None])

    @staticmethod
    def _unit(power: Array) -> Array:
        # The floor keeps components that are mere rounding noise from counting.
        return 0.5 * (power[:, None] + power) + epsilon(power.dtype) * magnitude(power)


class LogDetOfOne(LeastSquares):
    """The log-det loss of one matrix alone, whose eigenvectors least squares finds."""

    loss_degree = LogDet.loss_degree
    loss = LogDet.loss  # type: ignore[assignment]
