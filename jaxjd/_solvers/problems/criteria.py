"""The four criteria, each as an objective in the diagonals `d_ik = (B C_k B*)_ii`.

Each objective is `Σ_i φ(d_i·)`, less `log |det B|` where `B` is not orthogonal. For a
relative step `B ← (I + E) B` its gradient is `G_ij = Σ_k s_ik (B C_k B*)_ij` off the
diagonal, with the slopes `s = 2 ∂φ/∂d`. Under orthogonality the skew part of that counts.

A rough criterion sums that by matmuls. Two components whose profiles differ by δ then have a
curvature of δ², which is lost once it is below the machine epsilon. So the precise criterion
subtracts the profiles of each pair first, and resolves δ itself down to the machine epsilon.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.exponential import expm1_series, polynomial_rotation
from jaxjd._numerics.linalg import (
    adjoint,
    cholesky_orthonormalize,
    diagonal,
    epsilon,
    hermitian_part,
    identity_like,
    logdet,
    magnitude,
    off_diagonal,
)
from jaxjd._solvers.contracts import Evaluation, MatrixSet
from jaxjd._solvers.problems.curvature import PairCurvature, split_pairs
from jaxjd._solvers.problems.derivative import linearized_gradient

#: Double precision has digits to spare, and spends two on a margin over its rounding errors.
_FINEST_GAP = 2e-14
#: In double precision, two rows are close if their curvature is below this multiple of its noise.
_CLOSE_PER_NOISE = 1e22


def _shear(step: Array, rows: Array) -> Array:
    """Return `(I + L)(I + U) B`, for the strict triangles of the step."""
    identity = identity_like(step)
    return (identity + jnp.tril(step, -1)) @ ((identity + jnp.triu(step, 1)) @ rows)


def _pair_sums(profiles: Array, factor: Array) -> Array:
    """Return `x_ik + f_ij x_jk` as (K, N, N), for profiles `x` of shape (N, K)."""
    return profiles.T[:, :, None] + factor * profiles.T[:, None]


@dataclasses.dataclass(frozen=True)
class DiagonalCriterion(abc.ABC):
    """A `Criterion` that depends on the diagonals alone."""

    orthogonal: bool
    rough: bool = False

    @abc.abstractmethod
    def terms(self, diagonals: Array, weights: Array) -> tuple[Array, Array]:
        """Return `Σ_i φ(d_i·)` and the slopes, for diagonals (N, K) and weights (K,)."""

    @abc.abstractmethod
    def rough_curvature(self, diagonals: Array, weights: Array) -> PairCurvature:
        """Return the curvature by matmuls."""

    def relative_noise(self, variances: Array, diagonals: Array, weights: Array) -> Array:
        """Return what errors of these `variances` (N,) in the diagonals do to a zero curvature."""
        shares = variances / jnp.sum(weights * diagonals**2, 1)
        return 0.5 * (shares[:, None] + shares)

    def roughly(self) -> Self:
        """Return the rough form of the criterion."""
        return dataclasses.replace(self, rough=True)

    def tangent(self, matrix: Array) -> Array:
        """Project onto the allowed steps, leaving out the free row scales and phases."""
        return off_diagonal(0.5 * (matrix - adjoint(matrix)) if self.orthogonal else matrix)

    def velocity(self, step: Array, rows: Array) -> Array:
        """Return the change of the rows along a step, to first order."""
        return self.tangent(step) @ rows

    def move(self, step: Array, rows: Array) -> Array:
        """Return `T B`, where `T = I + E + O(E²)` is unitary, or else has determinant 1.

        For the latter the precise criterion takes `exp(E)`. That turns two similar components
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
            return self.evaluate_stack(matrices.stack_at(rows), matrices.weights)
        diagonals, contract = matrices.project(rows)
        return self._by_matmuls(diagonals, contract, matrices.weights)

    def evaluate_stack(self, stack: Array, weights: Array) -> Evaluation:
        """Return the criterion for the matrices `B C_k B*`, given as (K, N, N)."""
        diagonals = diagonal(stack).real.T
        if not self.rough:
            return self._by_pairs(diagonals, stack, weights)
        return self._by_matmuls(
            diagonals, lambda slopes: jnp.sum(stack * slopes.T[:, :, None], 0), weights
        )

    def _by_matmuls(
        self, diagonals: Array, contract: Callable[[Array], Array], weights: Array
    ) -> Evaluation:
        value, slopes = self.terms(diagonals, weights)
        gradient = self.tangent(contract(slopes))
        return Evaluation(value, gradient, self.rough_curvature(diagonals, weights))

    def _by_pairs(self, diagonals: Array, stack: Array, weights: Array) -> Evaluation:
        """Only the Hermitian part of `stack` counts."""
        value, slopes = self.terms(diagonals, weights)
        constant = lax.stop_gradient(diagonals)
        rough = self.rough_curvature(constant, lax.stop_gradient(weights))
        balance = jnp.broadcast_to(rough.balance, stack.shape[1:])

        def part(sign: int) -> tuple[Array, Array]:
            pulls = _pair_sums(slopes, sign * balance)
            halves = split_pairs(jnp.sum(stack * pulls, 0), balance)
            values = jnp.sum(pulls * _pair_sums(constant, sign / balance), 0)
            return 0.5 * halves[sign > 0], lax.stop_gradient(0.5 * jnp.abs(values) / rough.unit)

        gradient, skew = part(-1)
        hermitian = None
        if not self.orthogonal:
            other, hermitian = part(1)
            gradient = gradient + other
        noise = self._least_noise(constant, lax.stop_gradient(weights))
        curvature = rough._replace(skew=skew, hermitian=hermitian, noise=noise)
        return Evaluation(value, off_diagonal(gradient), curvature)

    def _least_noise(self, diagonals: Array, weights: Array) -> Array:
        return jnp.asarray(max(epsilon(diagonals.dtype), _FINEST_GAP) ** 2, diagonals.dtype)

    def hessian(self, rows: Array, matrices: MatrixSet) -> Callable[[Array], Array]:
        """Return the change of the gradient along a step `E`, which changes `D` by `E D + D E*`."""
        here = matrices.transform(rows)
        _, response = jax.linearize(
            lambda stack: self.evaluate_stack(stack, here.weights).gradient, here.stack()
        )

        def by_pairs(step: Array) -> Array:
            return response(2 * hermitian_part(here.left_product(self.tangent(step))))

        if jnp.finfo(rows.dtype).bits < 64:
            return by_pairs
        # Matmuls are several times faster, and lose no digit that counts if no two rows are close.
        curvature = self.evaluate_stack(*lax.stop_gradient((here.stack(), here.weights))).curvature
        close = off_diagonal(curvature.skew - _CLOSE_PER_NOISE * curvature.noise) < 0
        by_matmuls = linearized_gradient(self.roughly(), rows, matrices)
        return lambda step: lax.cond(jnp.any(close), by_pairs, by_matmuls, step)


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

    def terms(self, diagonals: Array, weights: Array) -> tuple[Array, Array]:
        return 0.5 * jnp.sum(weights * jnp.log(diagonals)), weights / diagonals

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

    def terms(self, diagonals: Array, weights: Array) -> tuple[Array, Array]:
        power = jnp.sum(weights * diagonals**2, 1, keepdims=True)
        if self.orthogonal:
            return -0.25 * jnp.sum(power), -weights * diagonals
        return 0.25 * jnp.sum(jnp.log(power)), weights * diagonals / power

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

    def relative_noise(self, variances: Array, diagonals: Array, weights: Array) -> Array:
        if not self.orthogonal:
            return super().relative_noise(variances, diagonals, weights)
        unit = self._unit(jnp.sum(weights * diagonals**2, 1))
        return 0.5 * (variances[:, None] + variances) / unit

    def _least_noise(self, diagonals: Array, weights: Array) -> Array:
        least = super()._least_noise(diagonals, weights)
        if not self.orthogonal:
            return least
        # A rotation passes the rounding errors of the strongest component on to all others.
        power = jnp.sum(weights * diagonals**2, 1)
        return least * (magnitude(power) / self._unit(power))
