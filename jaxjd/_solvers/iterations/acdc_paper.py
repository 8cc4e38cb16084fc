"""Alternating columns and diagonal centres, step for step as in Yeredor (2002).

Only `acdc(accelerate=False)` runs this. The default runs `lbfgs` on the same criterion.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import weighted_sum
from jaxjd._solvers.contracts import Criterion, Limits, Outcome
from jaxjd._solvers.iterations.loop import Loop
from jaxjd._solvers.iterations.stopping import Progress, has_work_left
from jaxjd._solvers.problems.pattern_fit import Fit, PatternSet


class _State(NamedTuple):
    patterns: Array
    progress: Progress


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


def iterate(criterion: Criterion, matrices: PatternSet, limits: Limits) -> Outcome:
    """Alternate a sweep over the patterns with the best diagonals. The loss never rises."""

    def advance(matrices: PatternSet, limits: Limits, state: _State) -> _State:
        patterns = _sweep_columns(matrices, state.patterns)
        value, gradient, curvature = criterion.evaluate(patterns[None], matrices)
        error = curvature.error(gradient)
        return _State(patterns, state.progress.update(error, value, limits.tol, rough=False))

    state = _State(matrices.start, Progress.start(limits)._replace(num_steps=jnp.int32(0)))
    loop = Loop(has_work_left, advance, lambda end: end.progress.outcome(end.patterns[None], False))
    return loop.run(matrices, limits, state)
