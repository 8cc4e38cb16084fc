"""The stopping rule that the iterations share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxjd._numerics.linalg import epsilon
from jaxjd._solution import Status

#: A step that cuts the error by this factor is converging quadratically.
_QUADRATIC_GAIN = 0.02
#: An error counts as a new low below this fraction of the last one.
_LEAST_GAIN = 0.9
#: The multiplications in `B @ C` from which a problem counts as large.
_SINGLE_PRECISION_WORK = 1_000_000
#: Steps without progress after which rounding is taken to have stopped the solver.
_PATIENCE, _ROUGH_PATIENCE = 30, 8


def default_tol(dtype: DTypeLike) -> float:
    """Return the default of `tol` for a real or complex dtype."""
    return 1e-7 if jnp.finfo(dtype).bits == 64 else 1e-5


def starts_in_single_precision(matrices: Array, size: int) -> bool:
    """Return whether early steps in float32 save more than their second compile costs."""
    return bool(
        jnp.finfo(matrices.dtype).bits == 64 and size * matrices.size >= _SINGLE_PRECISION_WORK
    )


def resolution(dtype: DTypeLike) -> float:
    """Return the error up to which a solver that rounding has stopped counts as converged."""
    return 2e-6 if jnp.finfo(dtype).bits == 64 else 4e-4


class Limits(NamedTuple):
    """When to stop: the user's `tol` and `max_steps`, and the allowance of JADOC's default.

    With a `slack`, a costly problem also stops once the decrease that the Hessian
    approximation still predicts is below that fraction of the loss.
    """

    tol: Array
    max_steps: Array
    slack: Array | None = None


class Outcome(NamedTuple):
    """What an iteration hands back: the transform it found from the identity, and how."""

    rows: Array
    num_steps: Array
    status: Array


#: Solves a criterion on a set, from the set's origin.
Iteration = Callable[[Any, Any, Limits], Outcome]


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
    def start(cls, like: Array) -> "Progress":
        """Return the progress before any evaluation, in the real dtype of `like`."""
        infinity = jnp.full((), jnp.inf, like.real.dtype)
        zero, no = jnp.int32(0), jnp.bool_(False)
        return cls(zero, infinity, infinity, infinity, zero, no, no)

    def restart(self) -> "Progress":
        """Return a start that counts on from these steps."""
        return Progress.start(self.error)._replace(num_steps=self.num_steps)

    def update(
        self,
        error: Array,
        value: Array,
        tol: Array,
        rough: bool = False,
        enough: Array | bool = False,
    ) -> "Progress":
        """Record a step that ended with the objective at `value`.

        A `rough` run, which a finer one will follow, does not polish and gives up sooner.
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

    def outcome(self, rows: Array) -> Outcome:
        """Return the result of an iteration that ended at `rows`."""
        # A tolerance below what the dtype can resolve is met by reaching that resolution.
        stalled = self.idle_steps >= _PATIENCE
        resolved = stalled & (self.error <= resolution(self.error.dtype))
        status = jnp.where(stalled, Status.STALLED.value, Status.MAX_STEPS.value)
        status = jnp.where(self.met | resolved, Status.CONVERGED.value, status)
        status = jnp.where(jnp.isnan(self.error), Status.BREAKDOWN.value, status)
        return Outcome(rows, self.num_steps, status.astype(jnp.int32))


def has_work_left(limits: Limits, state: Any) -> Array:
    """Return whether a state that has a `progress` should take another step."""
    progress: Progress = state.progress
    return ~progress.done & (progress.num_steps < limits.max_steps)
