"""Minimizing a criterion for fixed blocks by L-BFGS, and the derivative of that minimum."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import Secants, either, namespace, repeat_while
from jaxjd._blocks.criteria import Criterion, Slope, squares
from jaxjd._numerics.linalg import adjoint, generic_matrix
from jaxjd._numerics.settings import own_settings
from jaxjd._solution import Status
from jaxjd._solvers.problems.derivative import newton_step
from jaxjd._solvers.stopping_rule import StoppingRule

#: More secants than this save few steps, and each is compiled on its own.
_MEMORY = 7
#: A step of this Frobenius norm cannot make the rows dependent.
_LONGEST_STEP = 0.5
#: A start may be a saddle point by symmetry. A nudge of this size leaves it, and is soon undone.
_LARGEST_NUDGE = 0.01
_RULE = StoppingRule()


class _State(NamedTuple):
    rows: AnyArray
    slope: Slope
    secants: Secants
    step: AnyArray
    num_steps: AnyArray
    #: The lowest loss and error so far, and the number of steps since either fell.
    lows: tuple[AnyArray, AnyArray]
    idle: AnyArray


def _inner(left: AnyArray, right: AnyArray) -> AnyArray:
    return (left.conj() * right).real.sum()


def _downhill(slope: Slope, secants: Secants) -> AnyArray:
    step = -secants.solve(slope.gradient, slope.curvature.pseudo_solve, _inner)
    return step / namespace(step).maximum(_inner(step, step) ** 0.5 / _LONGEST_STEP, 1)


def _nudged(criterion: Criterion, rows: AnyArray, same: AnyArray) -> AnyArray:
    """Move the rows a little, and by less the closer they are to an exact solution."""
    xp, powers = namespace(rows), criterion.mean(squares(criterion.comparable(rows)))
    size = xp.sqrt((powers * ~same).sum() / xp.maximum(powers.sum(), xp.finfo(powers.dtype).tiny))
    step: AnyArray = generic_matrix(len(rows), len(rows), rows.dtype)
    step = step + 1j * step[::-1] if rows.dtype.kind == "c" else step
    step = step - adjoint(step) if criterion.orthogonal else step
    return criterion.moved(rows, xp.minimum(size, _LARGEST_NUDGE) * step * ~same / len(rows) ** 0.5)


def descend(
    criterion: Criterion, rows: AnyArray, same: AnyArray, tol: AnyArray, max_steps: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return the rows at a local minimum, and the status."""
    xp = namespace(rows)

    def running(state: _State) -> AnyArray:
        slowness = xp.maximum(state.num_steps / _RULE.brisk_steps, 1).astype(tol.dtype)
        target = xp.maximum(tol / slowness, xp.minimum(tol, _RULE.finest_target))
        going = (state.num_steps < max_steps) & (state.idle < _RULE.patience)
        return going & (state.slope.error > target)

    def advance(state: _State) -> _State:
        old, rows = state.slope, criterion.moved(state.rows, state.step)
        new = criterion.slope(rows, same)
        # The slopes at both ends still tell a change that rounding hides in the loss.
        by_slopes = _inner(old.gradient + new.gradient, state.step) / 2
        change = xp.where(abs(new.loss - old.loss) < old.blur, by_slopes, new.loss - old.loss)

        def accepted() -> _State:
            secants = state.secants.after(state.step, new.gradient - old.gradient, _inner)
            loss, error = state.lows
            lower = new.loss < loss - old.blur
            gained = lower | (new.error < _RULE.least_gain * error)
            lows = xp.where(lower, new.loss, loss), xp.where(gained, new.error, error)
            idle = xp.where(gained, 0, state.idle + 1 / _RULE.downhill_patience)
            return _State(rows, new, secants, _downhill(new, secants), state.num_steps, lows, idle)

        def shortened() -> _State:
            return state._replace(step=state.step / 3, idle=state.idle + 1)

        return either(change < 0, accepted, shortened)._replace(num_steps=state.num_steps + 1)  # type: ignore[no-any-return]

    rows = _nudged(criterion, rows, same)
    slope, secants = criterion.slope(rows, same), Secants.empty(_MEMORY, rows)
    lows, idle = (slope.loss, slope.error), xp.zeros_like(slope.loss)
    start = _State(rows, slope, secants, _downhill(slope, secants), xp.int32(0), lows, idle)
    end = repeat_while(running, advance, start)
    short = xp.where(end.num_steps < max_steps, Status.STALLED.value, Status.MAX_STEPS.value)
    return end.rows, xp.where(end.slope.error <= tol, Status.CONVERGED.value, short).astype(
        np.int32
    )


@jax.custom_jvp
def following(criterion: Criterion, rows: AnyArray, same: AnyArray, tol: AnyArray) -> AnyArray:
    """Return rows that are a minimum, with the derivative that keeps their gradient at zero."""
    return rows


def _curved(criterion: Criterion, rows: AnyArray, same: AnyArray, step: AnyArray) -> AnyArray:
    """Return the Hessian times a step."""
    return jax.jvp(lambda rows: criterion.slope(rows, same).gradient, (rows,), (step @ rows,))[1]


@following.defjvp
@own_settings
def _following_jvp(primals: Any, tangents: Any) -> tuple[AnyArray, AnyArray]:
    (criterion, _, same, tol), rows = primals, following(*primals)
    slope, change = jax.jvp(lambda given: given.slope(rows, same), (criterion,), tangents[:1])
    hessian = jax.tree_util.Partial(own_settings(_curved), criterion, rows, same)
    return rows, newton_step(hessian, slope.curvature, change.gradient, tol) @ rows
