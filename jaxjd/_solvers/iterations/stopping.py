"""The stopping rule that the iterations share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxjd._numerics.linalg import epsilon
from jaxjd._solution import Status
from jaxjd._solvers.contracts import Limits, Outcome

#: A step that cuts the error by this factor is converging quadratically.
_QUADRATIC_GAIN = 0.02
#: An error counts as a new low below this fraction of the last one.
_LEAST_GAIN = 0.9
#: Steps without progress after which rounding is taken to have stopped the solver.
_PATIENCE, _ROUGH_PATIENCE = 30, 8


def default_tol(dtype: DTypeLike) -> float:
    """Return the default of `tol` for a real or complex dtype."""
    return 1e-7 if jnp.finfo(dtype).bits == 64 else 1e-5


def resolution(dtype: DTypeLike) -> float:
    """Return the error up to which a solver that rounding has stopped counts as converged."""
    return 2e-6 if jnp.finfo(dtype).bits == 64 else 4e-5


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
    ) -> "Progress":
        """Record a step that ended with the objective at `value`.

        A `rough` run does not polish and gives up sooner.
        `enough` ends the run as converged, whatever the error.
        """
        rounding = 4 * epsilon(error.dtype)
        met = error <= tol
        gaining = (error < _QUADRATIC_GAIN * self.error) | ~self.met
        polishing = gaining & (error > rounding) & (not rough)
        improved = error < _LEAST_GAIN * self.least_error
        descended = value < self.least_value - rounding * (1 + jnp.abs(value))
        idle_steps = jnp.where(descended | improved, 0, self.idle_steps + 1)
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
        resolved = stalled & (self.error <= resolution(self.error.dtype))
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
    return ~progress.done & (progress.num_steps < limits.max_steps)
