"""Applying a `StoppingRule` to the readings of a run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import epsilon, is_single
from jaxjd._progress import note_steps
from jaxjd._solution import Status
from jaxjd._solvers.contracts import Limits, Outcome, Reading
from jaxjd._solvers.stopping_rule import StoppingRule

#: The rounding error of an objective or of an error of size 1.
_ROUNDING_EPSILONS = 4
#: A run that seems to diverge can still turn back. After this many steps, about one in 25 does.
_DIVERGING_STEPS = 500


class Progress(NamedTuple):
    """The readings of a run so far, and whether it has met `tol` and is done."""

    num_steps: Array
    error: Array
    least_error: Array
    least_value: Array
    idle_steps: Array
    met: Array
    done: Array

    @classmethod
    def start(cls, limits: Limits) -> "Progress":
        """Return the progress before the first reading, which is of the start and no step."""
        infinity, no = jnp.full_like(limits.tol, jnp.inf), jnp.bool_(False)
        num_steps, idle_steps = jnp.int32(-1) + _steps_taken(limits), jnp.zeros_like(infinity)
        return cls(num_steps, infinity, infinity, infinity, idle_steps, no, no)


def _steps_taken(limits: Limits) -> Array | int:
    return 0 if limits.steps_taken is None else limits.steps_taken


def _tightened(rule: StoppingRule, tol: Array, num_steps: Array) -> Array:
    slowness = jnp.maximum(num_steps.astype(tol.dtype) / rule.brisk_steps, 1)
    return jnp.maximum(tol / slowness, jnp.minimum(tol, rule.finest_target))


def has_work_left(limits: Limits, progress: Progress) -> Array:
    """Return whether to take another step. A call that is watched asks the host too."""
    allowed = ~progress.done & (progress.num_steps < limits.max_steps)
    if limits.ticket is None:
        return allowed
    notes = lax.stop_gradient((progress.num_steps, progress.error))
    answer = jax.ShapeDtypeStruct((), bool)
    return allowed & jax.pure_callback(  # type: ignore[no-any-return]
        note_steps, answer, limits.ticket, *notes, vmap_method="broadcast_all"
    )


class Judge(NamedTuple):
    """A rule for one run on `size` components. A `rough` run does not polish."""

    rule: StoppingRule
    rough: bool
    size: int

    def target(self, limits: Limits, progress: Progress) -> Array:
        """Return the error at which the next reading meets `tol`."""
        rule, tol, num_steps = self.rule, limits.tol, progress.num_steps + 1
        if rule.early_steps:
            early = num_steps <= int(rule.early_steps)
            tol = jnp.where(early, jnp.minimum(tol, rule.early_tol), tol)
            num_steps = jnp.where(early, num_steps, num_steps - int(rule.early_steps))
        return _tightened(rule, jnp.maximum(tol, rule.rough_tol) if self.rough else tol, num_steps)

    def _is_stalled(self, idle_steps: Array) -> Array:
        return idle_steps >= (self.rule.rough_patience if self.rough else self.rule.patience)

    def _within_slack(self, limits: Limits, progress: Progress, reading: Reading) -> Array | bool:
        """Return whether the cheap steps are used up, and the next promises little of the loss."""
        if limits.zero_of_loss is None:
            return False
        promised = 0.5 * self.size * (self.size - 1) * reading.error**2
        costly = progress.num_steps >= self.rule.cheap_steps(self.size)
        return costly & (promised < self.rule.slack * (reading.value - limits.zero_of_loss))

    def update(self, limits: Limits, progress: Progress, reading: Reading) -> Progress:
        """Take in the next reading."""
        rule, (value, error, downhill, newton, diverges) = self.rule, reading
        rounding, num_steps = _ROUNDING_EPSILONS * epsilon(error.dtype), progress.num_steps + 1
        meets = error <= self.target(limits, progress)
        # Only a plain Newton step shows whether convergence is quadratic, as the first step of a
        # run is. After any other step that meets `tol`, one more is taken to find out.
        telling = progress.met | newton | (progress.num_steps == _steps_taken(limits))
        gaining = (error < rule.quadratic_gain * progress.error) | ~telling
        polishing = gaining & (error > rounding) & (not self.rough) & (rule.quadratic_gain > 0)

        improved = error < rule.least_gain * progress.least_error
        descended = value < progress.least_value - rounding * (1 + jnp.abs(value))
        far = (error > rule.resolution(error.dtype)) & (not rule.descends)
        downhill &= (error > rounding) & (not self.rough)
        idle = jnp.where(downhill, 1 / rule.downhill_patience, 1)
        idle_steps = jnp.where(descended | improved | far, 0, progress.idle_steps + idle)

        enough = self._within_slack(limits, progress, reading)
        converged = (meets & ~polishing) | enough
        converged &= num_steps >= int(rule.least_steps)
        done = converged | self._is_stalled(idle_steps) | jnp.isnan(error)
        if diverges is not None:
            done |= diverges & (num_steps >= _DIVERGING_STEPS)
        return Progress(
            num_steps,
            error,
            jnp.where(improved | meets, error, progress.least_error),
            jnp.where(descended, value, progress.least_value),
            idle_steps,
            meets | enough,
            done,
        )

    def outcome(self, progress: Progress, rows: Array) -> Outcome:
        """Return the result of a run that ended at `rows`."""
        stalled, error = self._is_stalled(progress.idle_steps), progress.error
        # A tolerance below what the dtype can resolve is met by reaching that resolution. In single
        # precision that has no margin for a slow run, so it shrinks as a default `tol` does.
        resolution = jnp.full_like(error, self.rule.resolution(error.dtype))
        if is_single(error.dtype) and not self.rough:
            resolution = _tightened(StoppingRule(), resolution, progress.num_steps)
        converged = progress.met | (stalled & (error <= resolution))
        status = jnp.where(stalled, Status.STALLED.value, Status.MAX_STEPS.value)
        status = jnp.where(converged, Status.CONVERGED.value, status)
        status = jnp.where(jnp.isnan(error), Status.BREAKDOWN.value, status)
        return Outcome(rows, progress.num_steps, status.astype(jnp.int32))
