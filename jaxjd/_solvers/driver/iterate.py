"""The one driver, which runs any `Iteration` from its start until its rule stops it."""

from typing import Any

import jax.numpy as jnp

from jaxjd._solvers.contracts import Iteration, Limits, MatrixSet, Outcome
from jaxjd._solvers.driver.loop import Loop
from jaxjd._solvers.driver.stopping import Judge, Progress, has_work_left

_Carry = tuple[Any, Progress]


def iterate(iteration: Iteration, criterion: Any, matrices: MatrixSet, limits: Limits) -> Outcome:
    """Move from `matrices.origin()` to where the `Criterion` is stationary."""
    rule = iteration.rule
    if criterion.rough:
        limits = limits._replace(
            max_steps=jnp.minimum(limits.max_steps, int(rule.most_rough_steps))
        )
        if iteration.kernel and (outcome := iteration.kernel(criterion, matrices, limits)):
            return outcome
    if rule.slack:
        limits = limits._replace(zero_of_loss=0.5 * matrices.mean_logdet())
    constants, state, reading = iteration.start(criterion, matrices)
    judge, progress = Judge(rule, criterion.rough, state.rows.shape[-2]), Progress.start(limits)
    if reading is not None:
        progress = judge.update(limits, progress, reading)

    def advance(constants: Any, limits: Limits, carry: _Carry) -> _Carry:
        state, progress = carry
        state, reading = iteration.step(criterion, constants, state, judge.target(limits, progress))
        return state, judge.update(limits, progress, reading)

    loop: Loop[_Carry, Outcome] = Loop(
        lambda limits, carry: has_work_left(limits, carry[1]),
        advance,
        lambda carry: judge.outcome(carry[1], carry[0].rows),
    )
    return loop.run(constants, limits, (state, progress))
