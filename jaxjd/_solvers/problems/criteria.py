"""The four criteria, each as an objective in the diagonals `d_ik = (B C_k B*)_ii`.

Each objective is `Σ_i φ(d_i·)`, less `log |det B|` where `B` is not orthogonal. For a
relative step `B ← (I + E) B` its gradient is `G_ij = Σ_k s_ik (B C_k B*)_ij` off the
diagonal, with the slopes `s = 2 ∂φ/∂d`. Under orthogonality the skew part of that counts.
"""

import abc
import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.exponential import polynomial_rotation
from jaxjd._numerics.linalg import (
    adjoint,
    cholesky_orthonormalize,
    diagonal,
    epsilon,
    identity_like,
    logdet,
    magnitude,
    off_diagonal,
)
from jaxjd._solvers.problems.curvature import Curvature
from jaxjd._solvers.problems.sets import Projectable

#: From this size LAPACK starts threads of its own, which then compete with those of XLA.
_LARGE_ROTATION = 32
#: The factors that share one logarithm.
_LOG_GROUP = 8


class Evaluation(NamedTuple):
    """The objective at one point, its relative gradient (N, N) and the diagonals (N, K)."""

    value: Array
    gradient: Array
    diagonals: Array


def _shear(step: Array, rows: Array) -> Array:
    """Return `(I + L)(I + U) B`, for the strict triangles of the step."""
    identity = identity_like(step)
    return (identity + jnp.tril(step, -1)) @ ((identity + jnp.triu(step, 1)) @ rows)


@dataclasses.dataclass(frozen=True)
class Criterion(abc.ABC):
    """A stationarity condition that solvers and their derivative share."""

    orthogonal: bool

    @abc.abstractmethod
    def terms(self, diagonals: Array, weights: Array) -> tuple[Array, Array]:
        """Return `Σ_i φ(d_i·)` and the slopes."""

    @abc.abstractmethod
    def curvature(self, diagonals: Array, weights: Array) -> Curvature:
        """Return the Hessian approximation."""

    def curvature_at(self, rows: Array, diagonals: Array, weights: Array) -> Curvature:
        """Return `curvature`, which for a relative step does not depend on the rows."""
        return self.curvature(diagonals, weights)

    def velocity(self, step: Array, rows: Array) -> Array:
        """Return the change of the rows along a step, to first order."""
        return self.tangent(step) @ rows

    def tangent(self, matrix: Array) -> Array:
        """Project onto the allowed steps, leaving out the free row scales and phases."""
        return off_diagonal(0.5 * (matrix - adjoint(matrix)) if self.orthogonal else matrix)

    def move(self, step: Array, rows: Array) -> Array:
        """Return `T B`, where `T = I + E + O(E²)` is unitary, or else has determinant 1.

        The latter is `(I + L)(I + U)` with triangular factors, chosen to match `exp(E)` to
        second order up to row scales. Two similar components are then turned along their
        flat valley rather than up its sides.
        """
        if self.orthogonal:
            return cholesky_orthonormalize(rows + step @ rows)
        return _shear(step + 0.5 * (step @ step) - jnp.tril(step) @ jnp.triu(step), rows)

    def rough_move(self, step: Array, rows: Array) -> Array:
        """Return a cheaper `move`, for steps that a finer run or an orthonormalization follows."""
        if not self.orthogonal:
            return _shear(step, rows)
        if len(rows) < _LARGE_ROTATION:
            return self.move(step, rows)
        return polynomial_rotation(step) @ rows

    def evaluate(self, rows: Array, matrices: Projectable) -> Evaluation:
        """Return the objective and its gradient at `B = rows`.

        The value leaves out `log |det B|`. Every step that a solver takes has determinant 1.
        """
        diagonals, contract = matrices.project(rows)
        value, slopes = self.terms(diagonals, matrices.weights)
        return Evaluation(value, self.tangent(contract(slopes)), diagonals)


def _logs_to_sum(diagonals: Array) -> Array:
    """Return an array whose sum over the first axis is that of `log d`.

    A CPU takes ten times as long for a float64 logarithm as for a product, so rows are
    multiplied in groups. Relative to the first row, such products are far from overflow.
    """
    if diagonals.dtype != jnp.float64:
        return jnp.log(diagonals)
    ratios = jnp.where(diagonals > 0, diagonals / diagonals[0], jnp.nan)
    ratios = jnp.pad(ratios, ((0, -len(ratios) % _LOG_GROUP), (0, 0)), constant_values=1)
    products = functools.reduce(jnp.multiply, jnp.split(ratios, _LOG_GROUP))
    return jnp.log(products) + len(diagonals) / len(products) * jnp.log(diagonals[0])


def nondiagonality(matrices: Array) -> Array:
    """Return `½ (log det diag D − log det D)`, from the correlation matrix of each `D`."""
    scales = lax.rsqrt(diagonal(matrices).real)
    correlations = off_diagonal(matrices * scales[..., None, :] * scales[..., None])
    return 0 - 0.5 * logdet(correlations + identity_like(matrices))


class LogDet(Criterion):
    """`φ = ½ Σ_k w_k log d_ik`: Pham's criterion, and Flury's under orthogonality."""

    def terms(self, diagonals: Array, weights: Array) -> tuple[Array, Array]:
        return 0.5 * jnp.sum(weights * _logs_to_sum(diagonals)), weights / diagonals

    def curvature(self, diagonals: Array, weights: Array) -> Curvature:
        ratios = (weights / diagonals) @ diagonals.T  # Σ_k w_k d_jk / d_ik
        if self.orthogonal:
            return Curvature(0.5 * (ratios + ratios.T) - 1)
        coupling = jnp.sqrt(ratios * ratios.T)
        return Curvature(coupling - 1, coupling + 1, ratios / coupling)


class LeastSquares(Criterion):
    """The sum of squared off-diagonal entries.

    Under orthogonality that is `φ = −¼ Σ_k w_k d_ik²` up to a constant. Without it,
    FFDIAG and U-WEDGE stop where `Σ_k w_k d_ik (B C_k B*)_ij = 0` for all `i ≠ j`. That
    is a saddle point of the objective with `φ = ¼ log Σ_k w_k d_ik²`.
    """

    def terms(self, diagonals: Array, weights: Array) -> tuple[Array, Array]:
        power = jnp.sum(weights * diagonals**2, 1, keepdims=True)
        if self.orthogonal:
            return -0.25 * jnp.sum(power), -weights * diagonals
        return 0.25 * jnp.sum(jnp.log(power)), weights * diagonals / power

    def curvature(self, diagonals: Array, weights: Array) -> Curvature:
        gram = (weights * diagonals) @ diagonals.T
        power = jnp.diagonal(gram)
        if self.orthogonal:
            # The floor keeps components that are mere rounding noise from counting.
            floor = epsilon(power.dtype) * magnitude(power)
            unit = 0.5 * (power[:, None] + power) + floor
            return Curvature(0.5 * (power[:, None] + power - (gram + gram.T)) / unit, unit=unit)
        norms = jnp.sqrt(power)
        cosines = gram / (norms[:, None] * norms)
        return Curvature(1 - cosines, 1 + cosines, norms / norms[:, None])
