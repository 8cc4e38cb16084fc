"""Round-robin sweeps of 2×2 transforms, on matrices stored as (N, N, K)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd import _schedule
from jaxjd._criteria.objectives import Criterion
from jaxjd._criteria.sets import DenseSet
from jaxjd._linalg import cholesky_orthonormalize, to_precision
from jaxjd._solvers.batching import Loop
from jaxjd._solvers.stopping import (
    Limits,
    Outcome,
    Progress,
    has_work_left,
    starts_in_single_precision,
)

#: The error at which double precision takes over, before rounding in the stack adds up to it.
_SINGLE_PRECISION_TOL = 3e-6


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
    seats = _schedule.next_seats(size)
    partners = _schedule.partners(size)[seats]
    resting = jnp.ones(size % 2, stack.dtype)

    def play_round(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        stack, rows = carry
        first_diagonal, second_diagonal, cross = stack.reshape(size * size, -1)[block_entries]
        pair = rule(first_diagonal.real, second_diagonal.real, cross, weights)
        own = jnp.concatenate([pair.first_own, pair.second_own, resting])[seats, None]
        other = jnp.concatenate([pair.first_other, pair.second_other, 0 * resting])[seats, None]
        # The barrier stops XLA from recomputing the coefficients for every entry.
        own, other = lax.optimization_barrier((own, other))
        stack = own[:, None] * stack[seats] + other[:, None] * stack[partners]
        stack = own.conj() * stack[:, seats] + other.conj() * stack[:, partners]
        return (stack, own * rows[seats] + other * rows[partners]), None

    return lax.scan(play_round, (stack, rows), length=_schedule.num_rounds(size))[0]


class _State(NamedTuple):
    stack: Array
    rows: Array
    progress: Progress


def _sweep_on(
    rule: PairRule,
    criterion: Criterion,
    matrices: DenseSet,
    limits: Limits,
    num_steps: Array,
    rough: bool,
) -> tuple[Array, Progress]:
    """Sweep from the identity, counting on from `num_steps`."""

    def advance(weights: Array, limits: Limits, state: _State) -> _State:
        stack, rows, progress = state
        stack, rows = sweep(rule, stack, rows, weights)
        index = np.arange(len(stack))
        diagonals = stack[index, index].real
        value, slopes = criterion.terms(diagonals, weights)
        gradient = criterion.tangent(jnp.einsum("ik,ijk->ij", slopes.astype(stack.dtype), stack))
        error = criterion.curvature(diagonals, weights).error(gradient)
        # Every pair transform has unit determinant, so `value` is the whole objective.
        return _State(stack, rows, progress.update(error, value, limits.tol, rough))

    progress = Progress.start(matrices.matrices)._replace(num_steps=num_steps)
    start = _State(jnp.moveaxis(matrices.matrices, 0, -1), matrices.origin(), progress)
    loop = Loop(has_work_left, advance, lambda state: (state.rows, state.progress))
    return loop.run(matrices.weights, limits, start)


def iterate(rule: PairRule, criterion: Criterion, matrices: DenseSet, limits: Limits) -> Outcome:
    """Sweep from the identity until `criterion` is stationary.

    A sweep is bound by memory, so a large problem takes its early sweeps in single precision.
    """
    start, num_steps = matrices.origin(), jnp.int32(0)
    if starts_in_single_precision(matrices.matrices, len(start)):
        loose = limits._replace(tol=jnp.maximum(limits.tol, _SINGLE_PRECISION_TOL))
        single = to_precision((matrices, loose), jnp.float32)
        rows, early = _sweep_on(rule, criterion, *single, num_steps, rough=True)
        start = jnp.where(jnp.isfinite(early.error), rows.astype(start.dtype), start)
        start = cholesky_orthonormalize(start) if criterion.orthogonal else start
        matrices, num_steps = matrices.transform(start), early.num_steps
    rows, progress = _sweep_on(rule, criterion, matrices, limits, num_steps, rough=False)
    return progress.outcome(rows @ start)
