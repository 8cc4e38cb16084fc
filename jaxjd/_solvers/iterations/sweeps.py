"""Round-robin sweeps of 2×2 transforms, on matrices stored as (N, N, K)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import round_robin
from jaxjd._numerics.linalg import cholesky_orthonormalize, to_precision
from jaxjd._solvers.iterations.loop import Loop
from jaxjd._solvers.iterations.stopping import (
    Limits,
    Outcome,
    Progress,
    has_work_left,
    starts_in_single_precision,
)
from jaxjd._solvers.problems.criteria import Criterion
from jaxjd._solvers.problems.sets import DenseSet

#: The error at which a single-precision stack is made anew, before its rounding adds up to that.
_REFRESH_TOL = 1e-4
#: The least error that the fresh stack is taken to.
_SINGLE_PRECISION_TOL = 3e-8


class PairTransform(NamedTuple):
    """The entries of `T = [[first_own, first_other], [second_other, second_own]]`."""

    first_own: Array
    first_other: Array
    second_other: Array
    second_own: Array


#: Maps `D_k[i, i]`, `D_k[j, j]` and `D_k[i, j]`, each (pairs, K), and the weights to `T`.
PairRule = Callable[[Array, Array, Array, Array], PairTransform]


def sweep(rule: PairRule, stack: Array, rows: Array, weights: Array) -> tuple[Array, Array]:
    """Transform every pair once. Return the new `D_k`, as (N, N, K), and the new `B`."""
    size = len(stack)
    if size == 1:
        return stack, rows
    first = np.arange(size // 2)
    second = first + size // 2
    block_entries = np.stack([first * (size + 1), second * (size + 1), first * size + second])
    seats = round_robin.next_seats(size)
    partners = round_robin.partners(size)[seats]
    resting = jnp.ones(size % 2, stack.dtype)

    # As rows of a flat array, the entries keep one layout through the loop.
    def play_round(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        entries, rows = carry
        first_diagonal, second_diagonal, cross = entries[block_entries]
        pair = rule(first_diagonal.real, second_diagonal.real, cross, weights)
        own = jnp.concatenate([pair.first_own, pair.second_own, resting])[seats, None]
        other = jnp.concatenate([pair.first_other, pair.second_other, 0 * resting])[seats, None]
        half = entries.reshape(stack.shape)
        half = own[:, None] * half[seats] + other[:, None] * half[partners]
        full = own.conj() * half[:, seats] + other.conj() * half[:, partners]
        return (full.reshape(entries.shape), own * rows[seats] + other * rows[partners]), None

    start = stack.reshape(size * size, -1), rows
    (entries, rows), _ = lax.scan(play_round, start, length=round_robin.num_rounds(size))
    return entries.reshape(stack.shape), rows


class _State(NamedTuple):
    stack: Array
    rows: Array
    progress: Progress


def _sweep_on(
    rule: PairRule,
    criterion: Criterion,
    matrices: DenseSet,
    limits: Limits,
    progress: Progress,
    rough: bool,
) -> tuple[Array, Progress]:
    """Sweep from the identity, counting on from `progress`."""

    def advance(weights: Array, limits: Limits, state: _State) -> _State:
        stack, rows, progress = state
        stack, rows = sweep(rule, stack, rows, weights)
        diagonals = stack.reshape(-1, len(weights))[:: len(stack) + 1].real
        value, slopes = criterion.terms(diagonals, weights)
        gradient = criterion.tangent(jnp.einsum("ik,ijk->ij", slopes.astype(stack.dtype), stack))
        error = criterion.curvature(diagonals, weights).error(gradient)
        # Every pair transform has unit determinant, so `value` is the whole objective.
        return _State(stack, rows, progress.update(error, value, limits.tol, rough))

    start = _State(jnp.moveaxis(matrices.matrices, 0, -1), matrices.origin(), progress)
    loop = Loop(has_work_left, advance, lambda state: (state.rows, state.progress))
    return loop.run(matrices.weights, limits, start)


def iterate(rule: PairRule, criterion: Criterion, matrices: DenseSet, limits: Limits) -> Outcome:
    """Sweep from the identity until `criterion` is stationary.

    A sweep is bound by memory, so a large problem takes all but its last sweeps in single
    precision. Rounding is relative to each entry, so a stack that is made anew near the solution
    stays accurate under the small transforms that remain.
    """
    start, progress = matrices.origin(), Progress.start(matrices.matrices)

    def refine(carry: tuple[Array, DenseSet, Progress], tol: Array) -> tuple[Any, None]:
        start, current, progress = carry
        loose = limits._replace(tol=jnp.maximum(limits.tol, tol))
        single = to_precision((current, loose, progress.restart()), jnp.float32)
        rows, early = to_precision(_sweep_on(rule, criterion, *single, rough=True), jnp.float64)
        start = jnp.where(jnp.isfinite(early.error), rows @ start, start)
        start = cholesky_orthonormalize(start) if criterion.orthogonal else start
        return (start, matrices.transform(start), early), None

    if starts_in_single_precision(matrices.matrices, len(start)):
        stages = jnp.array([_REFRESH_TOL, _SINGLE_PRECISION_TOL])
        (start, matrices, early), _ = lax.scan(refine, (start, matrices, progress), stages)
        # Knowing the last error, one sweep tells whether convergence is quadratic.
        progress = early.restart()._replace(error=early.error, met=early.met)
    rows, progress = _sweep_on(rule, criterion, matrices, limits, progress, rough=False)
    return progress.outcome(rows @ start)
