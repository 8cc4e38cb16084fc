"""L-BFGS on the relative gradient, preconditioned by the criterion's Hessian approximation.

The line search is folded into the loop: each pass evaluates one trial point, and a
rejected trial only shortens the next step. The first pass evaluates the start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._criteria.curvature import Curvature
from jaxjd._criteria.objectives import Criterion, Evaluation
from jaxjd._criteria.sets import FactoredSet, MatrixSet, Projectable
from jaxjd._linalg import epsilon, inner, to_precision
from jaxjd._solvers.batching import Loop
from jaxjd._solvers.stopping import (
    Limits,
    Outcome,
    Progress,
    has_work_left,
    starts_in_single_precision,
)

#: The number of past steps kept. Keeping more pays once a gradient is much dearer than that.
_SHORT_MEMORY, _LONG_MEMORY, _LONG_MEMORY_RANK = 4, 12, 16
#: The longest step, as the largest norm of a row of `E`. Longer non-orthogonal steps
#: end in worse local minima more often.
_MAX_STEP, _MAX_ROTATION = 0.3, 1.0
_IN_PLACE_ENTRIES = 1024
_SUFFICIENT_DECREASE = 1e-4
_BACKTRACK = 0.4
#: After this many rejected trials in a row the history is taken to mislead.
_MAX_REJECTIONS = 3
#: The error at which double precision takes over.
_SINGLE_PRECISION_TOL = 2e-7
#: Steps times N³ that take a few milliseconds, and are spent whatever the slack.
_CHEAP_WORK = 10_000_000


class _History(NamedTuple):
    """Recent steps `s` and gradient changes `y`, in the compact form of L-BFGS.

    `inverse` is the inverse of `R_ab = s_a·y_b` (zero where `a` is newer than `b`), which
    turns the two-loop recursion into a few matrix-vector products. Slots are used in a
    ring, and one whose row and column of `inverse` are zero is empty.
    """

    steps: Array
    changes: Array
    inverse: Array
    products: Array
    slot: Array

    @classmethod
    def empty(cls, rows: Array, memory: int) -> "_History":
        vectors = jnp.zeros((memory, rows.size), rows.dtype)
        inverse = jnp.zeros((memory, memory), rows.real.dtype)
        return cls(vectors, vectors, inverse, inverse[0], jnp.int32(0))

    def _store(self, vectors: Array, vector: Array) -> Array:
        """Write into the current slot: in place, or by a mask, which small batches prefer."""
        if len(vector) >= _IN_PLACE_ENTRIES:
            return jax.lax.dynamic_update_index_in_dim(vectors, vector, self.slot, 0)
        return jnp.where(jnp.arange(len(vectors))[:, None] == self.slot, vector, vectors)

    def append(self, step: Array, change: Array) -> "_History":
        """Replace the oldest pair, or just drop it if the new one lacks positive curvature."""
        product = inner(step, change)
        usable = product > 0
        change = jnp.where(usable, change, 0).ravel()
        here = jnp.arange(len(self.steps)) == self.slot
        steps = self._store(self.steps, jnp.where(usable, step, 0).ravel())
        inverse = jnp.where(here | here[:, None], 0, self.inverse)
        column = (here - inverse @ (steps @ change.conj()).real) / jnp.where(usable, product, 1)
        return _History(
            steps,
            self._store(self.changes, change),
            jnp.where(here & usable, column[:, None], inverse),
            jnp.where(here, jnp.where(usable, product, 0), self.products),
            (self.slot + 1) % len(self.steps),
        )

    def forget(self, condition: Array) -> "_History":
        return self._replace(inverse=jnp.where(condition, 0, self.inverse))

    def direction(self, gradient: Array, curvature: Curvature, floor: Array) -> Array:
        """Return minus the L-BFGS inverse Hessian times the gradient."""
        first = self.inverse @ (self.steps @ gradient.ravel().conj()).real
        reduced = gradient - (first @ self.changes).reshape(gradient.shape)
        scaled = curvature.solve(reduced, floor)
        second = self.products * first - (self.changes @ scaled.ravel().conj()).real
        return -(scaled + ((second @ self.inverse) @ self.steps).reshape(gradient.shape))


class _State(NamedTuple):
    rows: Array
    point: Evaluation
    step: Array
    length: Array
    rejections: Array
    history: _History
    progress: Progress


def _is_better(old: Evaluation, new: Evaluation, step: Array) -> Array:
    """Armijo's test, or the trapezoid rule on the slopes where rounding hides the decrease."""
    slope = inner(old.gradient, step)
    rise = new.value - old.value
    noise = epsilon(rise.dtype) ** 0.5 * (1 + jnp.abs(old.value))
    estimate = 0.5 * (slope + inner(new.gradient, step))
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
    history: _History,
    progress: Progress,
    rough: bool = False,
) -> tuple[Array, Progress, _History | None]:
    """Run the loop from `rows`, counting on from the steps of `progress`."""

    def advance(constants: tuple[Projectable, Array], limits: Limits, state: _State) -> _State:
        matrices, baseline = constants
        trial_rows = criterion.move(state.step, state.rows)
        trial = criterion.evaluate(trial_rows, matrices)
        first = jnp.isinf(state.progress.error)
        accepted = first | _is_better(state.point, trial, state.step)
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
        history = state.history.append(state.step, trial.gradient - state.point.gradient)
        history = history.forget(progress.met | (state.rejections >= _MAX_REJECTIONS))
        direction = history.direction(point.gradient, curvature, curvature.floor(error))

        length = curvature.length(direction)
        cap = _MAX_ROTATION if criterion.orthogonal else _MAX_STEP
        longest = jnp.where(accepted, cap, _BACKTRACK * state.length)
        step = direction * jnp.where(length > longest, longest / length, 1)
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

    def collect(state: _State) -> tuple[Array, Progress, _History | None]:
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
    history, progress = _History.empty(rows, memory), Progress.start(rows)
    if starts_in_single_precision(matrices[0], len(rows)):
        loose = limits._replace(tol=jnp.maximum(limits.tol, _SINGLE_PRECISION_TOL))
        single = to_precision((laid_out, loose, rows, history, progress), jnp.float32)
        early_rows, early, early_history = _descend(criterion, *single, rough=True)
        rows, history = jax.tree.map(
            lambda new, old: jnp.where(jnp.isfinite(early.error), new, old),
            to_precision((early_rows, early_history), jnp.float64),
            (rows, history),
        )
        progress = progress._replace(num_steps=early.num_steps)
    rows, progress, _ = _descend(criterion, laid_out, limits, rows, history, progress)
    return progress.outcome(rows)
