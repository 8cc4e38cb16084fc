"""L-BFGS on the relative gradient, preconditioned by the criterion's Hessian approximation.

The line search is folded into the loop: each pass evaluates one trial point, and a
rejected trial only shortens the next step. The first pass evaluates the start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import epsilon, inner
from jaxjd._solvers.contracts import Criterion, Evaluation, Limits, MatrixSet, Outcome
from jaxjd._solvers.iterations.lbfgs_history import History
from jaxjd._solvers.iterations.loop import Loop
from jaxjd._solvers.iterations.stopping import Progress, has_work_left

#: The number of past steps kept.
_MEMORY = 8
#: The longest step, as the largest norm of a row of `E`. Longer non-orthogonal steps
#: end in worse local minima more often.
_MAX_STEP, _MAX_ROTATION = 0.3, 1.0
_SUFFICIENT_DECREASE = 1e-4
_BACKTRACK = 0.4
#: After this many rejected trials in a row the history is taken to mislead.
_MAX_REJECTIONS = 3
#: Steps times N³ that take a few milliseconds, and are spent whatever the slack.
_CHEAP_WORK = 10_000_000


class _State(NamedTuple):
    rows: Array
    point: Evaluation
    step: Array
    length: Array
    rejections: Array
    history: History
    progress: Progress


def _is_better(old: Evaluation, new: Evaluation, slope: Array, new_slope: Array) -> Array:
    """Armijo's test, or the trapezoid rule on the slopes where rounding hides the decrease."""
    rise = new.value - old.value
    noise = epsilon(rise.dtype) ** 0.5 * (1 + jnp.abs(old.value))
    estimate = 0.5 * (slope + new_slope)
    sufficient = _SUFFICIENT_DECREASE * slope
    trusted = (jnp.abs(slope) <= noise) & (rise <= noise)
    return jnp.isfinite(new.value) & (jnp.where(trusted, estimate, rise) <= sufficient)


def _within_slack(
    limits: Limits, error: Array, loss: Array, size: int, num_steps: Array
) -> Array | bool:
    """Return whether the cheap steps are used up and the next promises little of the loss."""
    if limits.slack is None:
        return False
    promised = 0.5 * size * (size - 1) * error**2
    return (num_steps >= _CHEAP_WORK // size**3) & (promised < limits.slack * loss)


def iterate(criterion: Criterion, matrices: MatrixSet, limits: Limits) -> Outcome:
    """Minimize `criterion` from the origin of the set."""
    # Its shapes are needed before the loop, and `jit` saves tracing it twice.
    evaluate = jax.jit(criterion.evaluate, inline=True)

    def advance(constants: tuple[MatrixSet, Array], limits: Limits, state: _State) -> _State:
        matrices, least_value = constants
        trial_rows = criterion.move(state.step, state.rows)
        trial = evaluate(trial_rows, matrices)
        first = jnp.isinf(state.progress.error)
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
        enough = _within_slack(
            limits, error, value - least_value, len(rows), state.progress.num_steps
        )
        downhill = accepted & (not criterion.rough)
        progress = state.progress.update(
            error, value, limits.tol, criterion.rough, enough, downhill
        )

        # A rejected trial still measures the curvature along the step.
        history = history.measure(slopes, valid=~first, moved=accepted)
        history = history.forget(progress.met | (state.rejections >= _MAX_REJECTIONS))
        change = history.kept(trial.gradient - state.point.gradient)
        direction = history.direction(change, gradient, curvature, curvature.floor(gradient))

        length = curvature.length(direction)
        cap = _MAX_ROTATION if criterion.orthogonal else _MAX_STEP
        longest = jnp.where(accepted, cap, _BACKTRACK * state.length)
        step = direction * jnp.where(length > longest, longest / length, 1)
        history = history.record(change, step, inner(gradient, step))
        rejections = jnp.where(accepted, 0, state.rejections + 1)
        return _State(
            rows, point, step, jnp.minimum(length, longest), rejections, history, progress
        )

    rows, zero = matrices.origin(), jnp.zeros_like(limits.tol)
    least_value = zero if limits.slack is None else 0.5 * matrices.mean_logdet()
    matrices = matrices.for_loop() if criterion.rough else matrices
    shapes = jax.eval_shape(evaluate, rows, matrices)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    history, progress = History.empty(blank.gradient, _MEMORY), Progress.start(limits)
    state = _State(rows, blank, blank.gradient, zero, jnp.int32(0), history, progress)
    loop = Loop(has_work_left, advance, lambda end: end.progress.outcome(end.rows, criterion.rough))
    return loop.run((matrices, least_value), limits, state)
