"""The best fit of a set by M of N orthonormal axes, from several starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxjd._numerics.linalg import (
    cholesky_orthonormalize,
    congruence,
    diagonal,
    epsilon,
    identity_like,
    magnitude,
)
from jaxjd._solvers.contracts import Evaluation, Limits
from jaxjd._solvers.driver.iterate import iterate
from jaxjd._solvers.iterations import lbfgs
from jaxjd._solvers.problems.curvature import PairCurvature
from jaxjd._solvers.stopping_rule import StoppingRule, default_tol

_MAX_STEPS = 500


def _tol(dtype: DTypeLike) -> float:
    return default_tol(dtype) / 10


def least_residual(matrices: Array) -> Array:
    """Return the residual energy (K,) below which a fit tells only of rounding and of `tol`.

    In either dtype that is above the rounding of single precision, which a set may have had.
    """
    return StoppingRule().resolution(matrices.dtype) ** 2 * jnp.sum(matrices**2, (1, 2))


class _PartialSet(NamedTuple):
    """Symmetric matrices with weights, the rows to start from, and which rows are `active`."""

    matrices: Array
    weights: Array
    start: Array
    active: Array

    def origin(self) -> Array:
        return self.start


class _PartialFit(NamedTuple):
    """The `Criterion`: a quarter of `Σ w_k ‖C_k − Bᵀ diag(λ_k) B‖²`, for the active rows `B`."""

    orthogonal: bool = True
    rough: bool = False

    def evaluate(self, rows: Array, matrices: _PartialSet) -> Evaluation:
        stack, weights = congruence(rows, matrices.matrices), matrices.weights[:, None, None]
        values = diagonal(stack)
        fitted = values * matrices.active
        residuals = stack - fitted[:, None] * identity_like(stack)
        pulls = weights * (fitted[:, None] - fitted[:, :, None])
        unit = magnitude(jnp.mean(jnp.sum(weights * values[:, None] ** 2, 0)))
        gaps = 0.5 * jnp.abs(jnp.sum(pulls * (values[:, None] - values[:, :, None]), 0)) / unit
        one = jnp.ones_like(unit)
        curvature = PairCurvature(gaps, None, one, one, one * epsilon(rows.dtype))
        gradient = jnp.sum(pulls * stack, 0) / unit
        return Evaluation(
            0.25 * jnp.sum(weights * residuals**2),
            0.25 * (gradient - gradient.T) * unit,
            curvature._replace(unit=unit),
        )

    def move(self, step: Array, rows: Array) -> Array:
        return cholesky_orthonormalize(rows + step @ rows)


def best_axes(matrices: Array, weights: Array, starts: Array, count: Array) -> Array:
    """Of the optima from `starts` (S, N, N), return that whose first `count` rows fit best."""
    criterion, dtype = _PartialFit(), matrices.dtype
    active = (jnp.arange(matrices.shape[-1]) < count).astype(dtype)
    weights = weights / jnp.sum(weights * jnp.mean(matrices**2, (1, 2))) / len(active)

    def descend(start: Array) -> tuple[Array, Array]:
        problem = _PartialSet(matrices, weights, start, active)
        limits = Limits(jnp.asarray(_tol(dtype), dtype), jnp.int32(_MAX_STEPS))
        rows = iterate(lbfgs.ITERATION, criterion, problem, limits).rows
        return rows, criterion.evaluate(rows, problem).value

    rows, losses = jax.vmap(descend)(starts)
    return rows[jnp.argmin(losses)]
