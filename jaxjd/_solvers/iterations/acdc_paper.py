"""Alternating columns and diagonal centres (Yeredor, 2002)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import weighted_sum
from jaxjd._solvers.iterations.loop import Loop
from jaxjd._solvers.iterations.stopping import Limits, Outcome, Progress, has_work_left
from jaxjd._solvers.problems.pattern_fit import Fit, PatternSet


class _State(NamedTuple):
    patterns: Array
    diagonals: Array
    progress: Progress


def _sweep_columns(matrices: PatternSet, patterns: Array, diagonals: Array) -> Array:
    """Fit each pattern in turn to what the others leave: it is a leading eigenvector."""
    slopes = matrices.weights * diagonals
    couplings = slopes @ diagonals.T

    def refit(index: Array, patterns: Array) -> Array:
        others = couplings[index].at[index].set(0)
        left = (
            weighted_sum(slopes[index], matrices.matrices) - (patterns.T * others) @ patterns.conj()
        )
        values, vectors = jnp.linalg.eigh(left)
        length = jnp.sqrt(values[-1] / couplings[index, index])
        return patterns.at[index].set(
            jnp.where(length > 0, length * vectors[:, -1], patterns[index])
        )

    return lax.fori_loop(0, len(patterns), refit, patterns)


def iterate(criterion: Fit, matrices: PatternSet, limits: Limits) -> Outcome:
    """Alternate a sweep over the patterns with the best diagonals. The loss never rises."""

    def advance(matrices: PatternSet, limits: Limits, state: _State) -> _State:
        patterns = _sweep_columns(matrices, state.patterns, state.diagonals)
        value, gradient, diagonals = criterion.evaluate(patterns, matrices)
        error = criterion.curvature_at(patterns, diagonals, matrices.weights).error(gradient)
        return _State(patterns, diagonals, state.progress.update(error, value, limits.tol))

    start = matrices.origin()
    state = _State(start, criterion.evaluate(start, matrices).diagonals, Progress.start(start))
    loop = Loop(has_work_left, advance, lambda state: (state.patterns, state.progress))
    patterns, progress = loop.run(matrices, limits, state)
    return progress.outcome(patterns)
