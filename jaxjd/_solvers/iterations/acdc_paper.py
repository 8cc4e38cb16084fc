"""Alternating columns and diagonal centres, step for step as in Yeredor (2002).

Only `acdc(accelerate=False)` runs this. The default runs `lbfgs` on the same criterion.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import weighted_sum
from jaxjd._solvers.contracts import Criterion, Iteration, Reading, Start
from jaxjd._solvers.problems.pattern_fit import Fit, PatternSet


class _State(NamedTuple):
    rows: Array


def _sweep_columns(matrices: PatternSet, patterns: Array) -> Array:
    """Fit each pattern in turn to what the others leave: it is a leading eigenvector."""
    diagonals = Fit.of(patterns[None], matrices).diagonals.T
    stack, slopes = matrices.stack(), matrices.weights * diagonals
    couplings = slopes @ diagonals.T

    def refit(index: Array, patterns: Array) -> Array:
        others = couplings[index].at[index].set(0)
        left = weighted_sum(slopes[index], stack) - (patterns.T * others) @ patterns.conj()
        values, vectors = jnp.linalg.eigh(left)
        length = jnp.sqrt(values[-1] / couplings[index, index])
        return patterns.at[index].set(
            jnp.where(length > 0, vectors[:, -1] * length, patterns[index])
        )

    return loops.fori_loop(0, len(patterns), refit, patterns)


def _start(_: Criterion, matrices: PatternSet) -> Start:
    # The paper sweeps before it tests, so the start is not evaluated.
    unknown = jnp.full((), jnp.inf, matrices.weights.dtype)
    return Start(matrices, _State(matrices.start[None]), Reading(unknown, unknown))


def _step(
    criterion: Criterion, matrices: PatternSet, state: _State, _: Array
) -> tuple[_State, Reading]:
    """Alternate a sweep over the patterns with the best diagonals. The loss never rises."""
    rows = _sweep_columns(matrices, state.rows[0])[None]
    value, gradient, curvature = criterion.evaluate(rows, matrices)
    return _State(rows), Reading(value, curvature.error(gradient))


ITERATION = Iteration(_start, _step)
