"""L-BFGS on the relative gradient, preconditioned by the criterion's Hessian approximation.

The line search is folded into the loop: each pass evaluates one trial point, and a
rejected trial only shortens the next step. The first pass evaluates the start.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import epsilon, inner
from jaxjd._solvers.contracts import Criterion, Evaluation, Iteration, MatrixSet, Reading, Start
from jaxjd._solvers.iterations.lbfgs_history import History

#: The number of past steps kept.
_MEMORY = 8
#: The longest step, as the largest norm of a row of `E`. Longer non-orthogonal steps
#: end in worse local minima more often.
_MAX_STEP, _MAX_ROTATION = 0.3, 1.0
_SUFFICIENT_DECREASE = 1e-4
_BACKTRACK = 0.4
#: After this many rejected trials in a row the history is taken to mislead.
_MAX_REJECTIONS = 3


class _State(NamedTuple):
    rows: Array
    point: Evaluation
    step: Array
    length: Array
    rejections: Array
    history: History


def _is_better(old: Evaluation, new: Evaluation, slope: Array, new_slope: Array) -> Array:
    """Armijo's test, or the trapezoid rule on the slopes where rounding hides the decrease."""
    rise = new.value - old.value
    noise = epsilon(rise.dtype) ** 0.5 * (1 + jnp.abs(old.value))
    estimate = 0.5 * (slope + new_slope)
    sufficient = _SUFFICIENT_DECREASE * slope
    trusted = (jnp.abs(slope) <= noise) & (rise <= noise)
    return jnp.isfinite(new.value) & (jnp.where(trusted, estimate, rise) <= sufficient)


# Its shapes are needed before the loop, and `jit` saves tracing it twice.
@functools.partial(jax.jit, static_argnums=0, inline=True)
def _evaluate(criterion: Criterion, rows: Array, matrices: MatrixSet) -> Evaluation:
    return criterion.evaluate(rows, matrices)


def _start(criterion: Criterion, matrices: MatrixSet) -> Start:
    rows = matrices.origin()
    matrices = matrices.for_loop() if criterion.rough else matrices
    shapes = jax.eval_shape(functools.partial(_evaluate, criterion), rows, matrices)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    unknown, history = (
        blank._replace(value=blank.value + jnp.inf),
        History.empty(blank.gradient, _MEMORY),
    )
    return Start(
        matrices, _State(rows, unknown, blank.gradient, blank.value, jnp.int32(0), history)
    )


def _step(
    criterion: Criterion, matrices: MatrixSet, state: _State, target: Array
) -> tuple[_State, Reading]:
    trial_rows = criterion.move(state.step, state.rows)
    trial = _evaluate(criterion, trial_rows, matrices)
    first = jnp.isinf(state.point.value)
    history, slopes = state.history, state.history.slopes_of(trial.gradient)
    slope, new_slope = history.newest(history.slopes), history.newest(slopes)
    accepted = first | _is_better(state.point, trial, slope, new_slope)
    rows, point = jax.tree.map(
        lambda new, old: jnp.where(accepted, new, old),
        (trial_rows, trial),
        (state.rows, state.point),
    )
    value, gradient, curvature = point
    error = jnp.where(jnp.isfinite(value), curvature.error(gradient), jnp.nan)

    # A rejected trial still measures the curvature along the step.
    history = history.measure(slopes, valid=~first, moved=accepted)
    # Beyond the target only plain Newton steps are of use.
    history = history.forget((error <= target) | (state.rejections >= _MAX_REJECTIONS))
    change = history.kept(trial.gradient - state.point.gradient)
    direction = history.direction(change, gradient, curvature, curvature.floor(gradient))

    length = curvature.length(direction)
    cap = _MAX_ROTATION if criterion.orthogonal else _MAX_STEP
    longest = jnp.where(accepted, cap, _BACKTRACK * state.length)
    step = direction * jnp.where(length > longest, longest / length, 1)
    history = history.record(change, step, inner(gradient, step))
    rejections = jnp.where(accepted, 0, state.rejections + 1)
    state = _State(rows, point, step, jnp.minimum(length, longest), rejections, history)
    return state, Reading(value, error, downhill=accepted)


ITERATION = Iteration(_start, _step)
