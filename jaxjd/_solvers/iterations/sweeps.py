"""Round-robin sweeps of 2×2 transforms, on matrices stored as (N, N, K)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._numerics import loops, round_robin
from jaxjd._numerics.linalg import squared
from jaxjd._solvers.contracts import Iteration, MatrixSet, Reading, Start
from jaxjd._solvers.problems.frame import Frame
from jaxjd._solvers.problems.pairs import evaluate_frame


class PairTransform(NamedTuple):
    """The entries of `T = [[first_own, first_other], [second_other, second_own]]`."""

    first_own: Array
    first_other: Array
    second_other: Array
    second_own: Array


#: Maps `D_k[i, i]`, `D_k[j, j]` and `D_k[i, j]`, each (pairs, K), and weights (K,) to `T`.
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
    (entries, rows), _ = loops.scan(play_round, start, length=round_robin.num_rounds(size))
    return entries.reshape(stack.shape), rows


class _State(NamedTuple):
    stack: Array
    rows: Array


#: The weights, and for a precise criterion the `error` of a `Frame`.
_Constants = tuple[Array, Array | None]


def _read(criterion: Any, constants: _Constants, state: _State) -> Reading:
    # Every pair transform has unit determinant, so `value` is the whole objective.
    (weights, errors), stack = constants, jnp.moveaxis(state.stack, -1, 0)
    if errors is None:
        value, gradient, curvature = criterion.evaluate_stack(stack, weights)
    else:
        frame = Frame.of(stack, errors @ squared(state.rows).T)
        value, gradient, curvature = evaluate_frame(criterion, frame, weights)
    return Reading(value, curvature.error(gradient), newton=True)


def _start(criterion: Any, matrices: MatrixSet) -> Start:
    constants = matrices.weights, None if criterion.rough else matrices.error
    state = _State(jnp.moveaxis(matrices.stack(), 0, -1), matrices.origin())
    return Start(constants, state, _read(criterion, constants, state))


def _step(
    rule: PairRule, criterion: Any, constants: _Constants, state: _State, _: Array
) -> tuple[_State, Reading]:
    stack, rows = sweep(rule, state.stack, state.rows, constants[0])
    # Rounding leaves a skew part, which no later transform would remove.
    state = _State(0.5 * (stack + jnp.swapaxes(stack, 0, 1).conj()), rows)
    return state, _read(criterion, constants, state)


def by_rule(rule: PairRule) -> Iteration:
    """Return the iteration that sweeps a set by this rule, for a `DiagonalCriterion`."""
    return Iteration(_start, functools.partial(_step, rule), in_place=True)
