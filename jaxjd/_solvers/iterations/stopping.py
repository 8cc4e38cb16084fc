"""The stopping rule that the iterations share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxjd._numerics.linalg import epsilon, is_single
from jaxjd._progress import note_steps
from jaxjd._solution import Status
from jaxjd._solvers.contracts import Limits, Outcome

#: A step that cuts the error by this factor is converging quadratically.
_QUADRATIC_GAIN = 0.02
#: An error counts as a new low below this fraction of the last one.
_LEAST_GAIN = 0.9
#: Steps without progress after which rounding is taken to have stopped the solver.
_PATIENCE, _ROUGH_PATIENCE = 30, 8
#: Weak components can take this many times longer to pass a saddle, unseen in the objective.
_DOWNHILL_PATIENCE = 8
#: An iteration whose curvature is right meets a default `tol` in about this many steps.
_BRISK_STEPS = 10


def default_tol(dtype: DTypeLike) -> float:
    """Return the default of `tol` for a real or complex dtype."""
    return 1e-5 if is_single(dtype) else 1e-7


def resolution(dtype: DTypeLike) -> float:
    """Return the error up to which a solver that rounding has stopped counts as converged."""
    return 4e-5 if is_single(dtype) else 2e-6


def _target(tol: Array, num_steps: Array, brisk_steps: int = _BRISK_STEPS) -> Array:
    """Return the error at which `tol` is met.

    The error is what one step would remove. A slow iteration is in a valley that is flatter than
    its curvature says, and has proportionally further to go. The default of double precision has
    that margin already.
    """
    slowness = jnp.maximum(num_steps.astype(tol.dtype) / brisk_steps, 1)
    return jnp.maximum(tol / slowness, jnp.minimum(tol, default_tol(jnp.float64)))


class Progress(NamedTuple):
    """The error so far, and whether to go on.

    A solver that meets `tol` goes on for as long as it converges quadratically. That
    takes an exactly diagonalizable set to rounding error for one or two more steps.
    """

    num_steps: Array
    error: Array
    least_error: Array
    least_value: Array
    idle_steps: Array
    met: Array
    done: Array

    @classmethod
    def start(cls, limits: Limits) -> "Progress":
        """Return the progress before the first pass, which evaluates the start and is no step."""
        infinity, zero, no = jnp.full_like(limits.tol, jnp.inf), jnp.int32(0), jnp.bool_(False)
        taken = zero if limits.steps_taken is None else limits.steps_taken
        return cls(taken - 1, infinity, infinity, infinity, zero, no, no)

    def update(
        self,
        error: Array,
        value: Array,
        tol: Array,
        rough: bool,
        enough: Array | bool = False,
        downhill: Array | bool = False,
        brisk_steps: int = _BRISK_STEPS,
    ) -> "Progress":
        """Record a step that ended with the objective at `value`.

        A `rough` run does not polish and gives up sooner.
        `enough` ends the run as converged, whatever the error. A step is `downhill` if its
        slopes say so, although it may be too small to change `value`. A run is slow once it has
        taken more than `brisk_steps`.
        """
        rounding = 4 * epsilon(error.dtype)
        met = error <= _target(tol, self.num_steps + 1, brisk_steps)
        gaining = (error < _QUADRATIC_GAIN * self.error) | ~self.met
        polishing = gaining & (error > rounding) & (not rough)
        improved = error < _LEAST_GAIN * self.least_error
        descended = value < self.least_value - rounding * (1 + jnp.abs(value))
        excused = downhill & (self.num_steps % _DOWNHILL_PATIENCE != 0)
        idle_steps = jnp.where(descended | improved, 0, self.idle_steps + ~excused)
        stalled = idle_steps >= (_ROUGH_PATIENCE if rough else _PATIENCE)
        return Progress(
            self.num_steps + 1,
            error,
            jnp.where(improved | met, error, self.least_error),
            jnp.where(descended, value, self.least_value),
            idle_steps,
            met | enough,
            (met & ~polishing) | enough | stalled | jnp.isnan(error),
        )

    def outcome(self, rows: Array, rough: bool) -> Outcome:
        """Return the result of an iteration that ended at `rows`."""
        # A tolerance below what the dtype can resolve is met by reaching that resolution.
        stalled = self.idle_steps >= (_ROUGH_PATIENCE if rough else _PATIENCE)
        limit = jnp.full_like(self.error, resolution(self.error.dtype))
        if is_single(limit.dtype) and not rough:
            limit = _target(limit, self.num_steps)
        resolved = stalled & (self.error <= limit)
        status = jnp.where(stalled, Status.STALLED.value, Status.MAX_STEPS.value)
        status = jnp.where(self.met | resolved, Status.CONVERGED.value, status)
        status = jnp.where(jnp.isnan(self.error), Status.BREAKDOWN.value, status)
        return Outcome(rows, self.num_steps, status.astype(jnp.int32))


def stalled_if(unresolved: Array, outcome: Outcome) -> Outcome:
    """Take back `CONVERGED` where the precision cannot resolve the answer."""
    wrong = unresolved & (outcome.status == Status.CONVERGED.value)
    return outcome._replace(status=jnp.where(wrong, Status.STALLED.value, outcome.status))


def has_work_left(limits: Limits, state: Any) -> Array:
    """Return whether a state that has a `progress` should take another step."""
    progress: Progress = state.progress
    return ~progress.done & may_go_on(limits, progress.num_steps, progress.error)


def may_go_on(limits: Limits, num_steps: Array, error: Array) -> Array:
    """Return whether the limits allow another step. A call that is watched asks the host too."""
    allowed = num_steps < limits.max_steps
    if limits.ticket is None:
        return allowed
    answer, notes = jax.ShapeDtypeStruct((), bool), lax.stop_gradient((num_steps, error))
    return allowed & jax.pure_callback(  # type: ignore[no-any-return]
        note_steps, answer, limits.ticket, *notes, vmap_method="broadcast_all"
    )
