"""L-BFGS on the relative gradient, preconditioned by the criterion's Hessian approximation.

The line search is folded into the loop: each pass evaluates one trial point, and a
rejected trial only shortens the next step. The first pass evaluates the start.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import epsilon, inner, to_precision
from jaxjd._solvers.iterations.lbfgs_history import History
from jaxjd._solvers.iterations.loop import Loop
from jaxjd._solvers.iterations.stopping import (
    Limits,
    Outcome,
    Progress,
    has_work_left,
    starts_in_single_precision,
)
from jaxjd._solvers.problems.criteria import Criterion, Evaluation
from jaxjd._solvers.problems.sets import FactoredSet, MatrixSet, Projectable

#: The number of past steps kept. Keeping more pays once a gradient is much dearer than that.
_SHORT_MEMORY, _LONG_MEMORY, _LONG_MEMORY_RANK = 4, 12, 16
#: The longest step, as the largest norm of a row of `E`. Longer non-orthogonal steps
#: end in worse local minima more often.
_MAX_STEP, _MAX_ROTATION = 0.3, 1.0
_SUFFICIENT_DECREASE = 1e-4
_BACKTRACK = 0.4
#: After this many rejected trials in a row the history is taken to mislead.
_MAX_REJECTIONS = 3
#: The error at which double precision takes over.
_SINGLE_PRECISION_TOL = 8e-8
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


def _descend(
    criterion: Criterion,
    matrices: Projectable,
    limits: Limits,
    rows: Array,
    history: History,
    progress: Progress,
    move: Callable[[Array, Array], Array],
    rough: bool = False,
) -> tuple[Array, Progress, History | None]:
    """Run the loop from `rows`, counting on from the steps of `progress`."""

    def advance(constants: tuple[Projectable, Array], limits: Limits, state: _State) -> _State:
        matrices, baseline = constants
        trial_rows = move(state.step, state.rows)
        trial = criterion.evaluate(trial_rows, matrices)
        first = jnp.isinf(state.progress.error)
        history, slopes = state.history, state.history.slopes_of(trial.gradient)
        slope, new_slope = history.newest(history.slopes), history.newest(slopes)
        accepted = first | _is_better(state.point, trial, slope, new_slope)
        rows, point = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            (trial_rows, trial),
            (state.rows, state.point),
        )
        curvature = criterion.curvature_at(rows, point.diagonals, matrices.weights)
        error = jnp.where(jnp.isfinite(point.value), curvature.error(point.gradient), jnp.nan)
        enough = _within_slack(
            limits, error, point.value - baseline, len(rows), state.progress.num_steps
        )
        progress = state.progress.update(error, point.value, limits.tol, rough, enough)

        # A rejected trial still measures the curvature along the step.
        history = history.measure(slopes, valid=~first, moved=accepted)
        history = history.forget(progress.met | (state.rejections >= _MAX_REJECTIONS))
        change = history.kept(trial.gradient - state.point.gradient)
        direction = history.direction(change, point.gradient, curvature, curvature.floor(error))

        length = curvature.length(direction)
        cap = _MAX_ROTATION if criterion.orthogonal else _MAX_STEP
        longest = jnp.where(accepted, cap, _BACKTRACK * state.length)
        step = direction * jnp.where(length > longest, longest / length, 1)
        history = history.record(change, step, inner(point.gradient, step))
        rejections = jnp.where(accepted, 0, state.rejections + 1)
        return _State(
            rows, point, step, jnp.minimum(length, longest), rejections, history, progress
        )

    blank, zero = jnp.zeros_like(rows), jnp.zeros_like(progress.error)
    point = Evaluation(
        zero + jnp.inf, blank, jnp.ones((len(rows), len(matrices.weights)), zero.dtype)
    )
    progress = progress._replace(num_steps=progress.num_steps - 1)
    state = _State(rows, point, blank, zero, jnp.int32(0), history, progress)

    def collect(state: _State) -> tuple[Array, Progress, History | None]:
        return state.rows, state.progress, state.history if rough else None

    factored = isinstance(matrices, FactoredSet)
    baseline = 0.5 * matrices.mean_logdet() if factored else zero  # type: ignore[union-attr]
    return Loop(has_work_left, advance, collect).run((matrices, baseline), limits, state)


def iterate(criterion: Criterion, matrices: MatrixSet, limits: Limits) -> Outcome:
    """Minimize `criterion` from the identity.

    A large problem in double precision takes its early steps in single precision, where a
    matmul is twice as fast. Whether it has converged is decided in double precision.
    """
    rows, laid_out = matrices.origin(), matrices.for_loop()
    memory = _LONG_MEMORY if matrices[0].size >= _LONG_MEMORY_RANK * rows.size else _SHORT_MEMORY
    history, progress = History.empty(rows, memory), Progress.start(rows)
    if starts_in_single_precision(matrices[0], len(rows)):
        loose = limits._replace(tol=jnp.maximum(limits.tol, _SINGLE_PRECISION_TOL))
        single = to_precision((laid_out, loose, rows, history, progress), jnp.float32)
        early_rows, early, early_history = _descend(
            criterion, *single, criterion.rough_move, rough=True
        )
        rows, history = jax.tree.map(
            lambda new, old: jnp.where(jnp.isfinite(early.error), new, old),
            to_precision((early_rows, early_history), jnp.float64),
            (rows, history),
        )
        progress = progress._replace(num_steps=early.num_steps)
    rows, progress, _ = _descend(
        criterion, laid_out, limits, rows, history, progress, criterion.move
    )
    return progress.outcome(rows)


def iterate_roughly(criterion: Criterion, matrices: MatrixSet, limits: Limits) -> Outcome:
    """Minimize `criterion` by rough moves alone, which leave `B` only nearly orthogonal."""
    rows = matrices.origin()
    start = rows, History.empty(rows, _SHORT_MEMORY), Progress.start(rows)
    rows, progress, _ = _descend(
        criterion, matrices.for_loop(), limits, *start, criterion.rough_move
    )
    return progress.outcome(rows)
