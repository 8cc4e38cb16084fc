"""Searching again from a nudged point, for as long as the result may be a saddle.

An iteration stops wherever the gradient vanishes, and a symmetric set can hold it on a saddle.
Most saddles show in a single pair. The others are mostly the start itself, or have components that
mirror each other. So a search that ends almost at once, or with such twins, is nudged too. A new
result replaces the old one only if it is better, so a start at a true minimum stays where it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import cholesky_orthonormalize, epsilon, unit_rows
from jaxjd._solution import Status, has_result
from jaxjd._solvers.contracts import Method, Problem, Resumption, Search

#: A log-det loss is known to this many epsilons for each component, however small it is.
_LOSS_EPSILONS = 8


class Measured(NamedTuple):
    """An `Outcome` with rows of unit norm, and what `InputKind.measure` returns for them."""

    rows: Array
    num_steps: Array
    status: Array
    diagonals: Array
    loss: Array


class _State(NamedTuple):
    best: Measured
    attempts: Array
    goes_on: Array
    nudged: Array


def _is_lower(method: Method, loss: Array, best: Array, blur: Array) -> Array:
    """Return whether a loss is below the `best` by more than two results at one minimum differ."""
    rounding = _LOSS_EPSILONS * method.n_components * epsilon(loss.dtype)
    return loss < best - blur * jnp.abs(best) - (0 if method.kind.loss_degree else rounding)


def search_past_saddles(method: Method, search: Search, problem: Problem) -> Measured:
    """Return the result of the search. `problem` is in the coordinates of the rows that it finds.

    Only the steps that led to the result are counted.
    """
    kind, rule, limits, size = (
        method.kind,
        method.iteration.rule,
        search.limits,
        method.n_components,
    )
    blur = size * jnp.maximum(limits.tol, rule.resolution(limits.tol.dtype))

    def allowed(rows: Array) -> Array:
        return cholesky_orthonormalize(rows) if kind.criterion.orthogonal else rows

    def attempt(state: _State) -> _State:
        best, first = state.best, state.attempts == 0
        # Under `vmap`, an element that is done goes through the attempts of the others.
        steps_left = jnp.where(state.goes_on, limits.max_steps - best.num_steps, 0)
        rows, num_steps, status = kind.search(
            method.iteration,
            search._replace(
                limits=limits._replace(max_steps=steps_left),
                resumption=Resumption(~first, state.nudged),
            ),
        )
        rows = unit_rows(allowed(rows))
        diagonals, loss = kind.measure(rows, problem, search.findings)
        doubts = kind.doubts(rows, problem, search.findings, blur)

        converged = status == Status.CONVERGED.value
        # Where a slack may have ended the search, the point is not even stationary.
        stationary = converged & (num_steps <= rule.cheap_steps(size) if rule.slack else True)
        saddle = stationary & doubts.saddle
        # Leaving the saddle of two weak components may not show in the loss.
        escaped = (best.status == Status.SADDLE.value) & converged & ~saddle
        better = first | escaped | (has_result(status) & _is_lower(method, loss, best.loss, blur))
        # Two components are one pair, which the test has covered.
        unproven = (num_steps <= int(rule.few_steps)) | doubts.symmetric
        unproven &= first & doubts.inexact & (size > 2)
        goes_on = better & stationary & (doubts.suspect | unproven)
        goes_on &= (state.attempts < int(rule.most_nudges)) & (num_steps < steps_left)

        status = jnp.where(saddle, Status.SADDLE.value, status)
        found = Measured(rows, best.num_steps + num_steps, status, diagonals, loss)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)
        return _State(best, state.attempts + 1, goes_on, allowed(doubts.nudged))

    count, _, width = problem.matrices.shape
    rows, zero = jnp.zeros((size, width), problem.matrices.dtype), jnp.int32(0)
    diagonals = jnp.zeros((count, size), limits.tol.dtype if kind.hermitian else rows.dtype)
    blank = Measured(rows, zero, zero, diagonals, jnp.zeros_like(limits.tol))
    start = _State(blank, zero, jnp.bool_(True), rows)
    return loops.while_loop(lambda state: state.goes_on, attempt, start).best
