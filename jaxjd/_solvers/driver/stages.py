"""Running an iteration from a start, with its early steps in single precision."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import cholesky_orthonormalize, is_single, to_precision
from jaxjd._solution import Status
from jaxjd._solvers.contracts import Iteration, Limits, MatrixSet, Outcome
from jaxjd._solvers.driver.iterate import iterate
from jaxjd._solvers.iterations import lbfgs

#: The multiplications in `B @ C` from which a problem counts as large.
_LEAST_ROUGH_WORK = 2_000
#: A row that rotates by less than this, about 1°, has held under 1e-3 of the power of any other.
_SETTLED_COSINE = 0.9998
#: Each transform resolves components about 1e7 times weaker, so three span the float range.
_MOST_TRANSFORMS = 3


#: Maps rows `B` to the set of `B C_k B*`.
Transform = Callable[[Array], MatrixSet]


def in_one_stage(
    iteration: Iteration, criterion: Any, transform: Transform, start: Array, limits: Limits
) -> Outcome:
    """Iterate from the rows `start`."""
    outcome = iterate(iteration, criterion, transform(start), limits)
    return outcome._replace(rows=outcome.rows @ start)


def _until_settled(
    iteration: Iteration, criterion: Any, transform: Transform, start: Array, limits: Limits
) -> Outcome:
    """Iterate from nearly orthonormal rows, and again from a new transform while they rotate far.

    Where the start mixes a weak component with stronger ones, it is rounded at their size.
    """
    Carry = tuple[Array, Array, Outcome]

    def again(carry: Carry) -> Carry:
        rows = cholesky_orthonormalize(carry[2].rows)
        outcome = iterate(
            iteration, criterion, transform(rows), limits._replace(steps_taken=carry[2].num_steps)
        )
        turned = jnp.min(jnp.abs(jnp.diagonal(outcome.rows))) < _SETTLED_COSINE
        unsettled = turned & (outcome.num_steps < limits.max_steps)
        return carry[0] + 1, unsettled, outcome._replace(rows=outcome.rows @ rows)

    carry = jnp.int32(0), jnp.bool_(True), Outcome(start, limits.steps_taken, jnp.int32(0))  # type: ignore[arg-type]
    return loops.while_loop(lambda carry: carry[1] & (carry[0] < _MOST_TRANSFORMS), again, carry)[2]


def in_two_stages(
    iteration: Iteration,
    criterion: Any,
    matrices: MatrixSet,
    precisely: Transform,
    start: Array,
    limits: Limits,
) -> Outcome:
    """Iterate on the rough criterion in single precision, and then on the precise one.

    The second stage transforms the input anew, `precisely`. So the rounding errors of the first,
    however many steps it took, have no say in the result or in whether it has converged.

    A small problem in double precision has no first stage. That would save less than it takes to
    compile, and would let the order of the matrices change the result at the level of `tol`.
    """
    if not is_single(start.dtype) and len(start) * matrices[0].size < _LEAST_ROUGH_WORK:
        return in_one_stage(iteration, criterion, precisely, start, limits)
    rough, single = to_precision((matrices.transform(start), limits), jnp.float32)
    rows, num_steps, status = iterate(iteration, criterion.roughly(), rough, single)
    if not criterion.orthogonal:
        # At one power, two close components have nearly equal diagonals, which subtract exactly.
        rows = rows * lax.rsqrt(jnp.abs(rough.project(rows)[0]) @ rough.weights)[:, None]
    usable = (status != Status.BREAKDOWN.value) & jnp.all(jnp.isfinite(rows))
    start = jnp.where(usable, rows.astype(start.dtype) @ start, start)
    limits = limits._replace(steps_taken=num_steps)
    if iteration.in_place and is_single(start.dtype):
        # Rounding the set at each step would blur the close components, which alone are left.
        iteration = lbfgs.ITERATION._replace(rule=iteration.rule)
    if criterion.orthogonal and is_single(start.dtype):
        return _until_settled(iteration, criterion, precisely, start, limits)
    start = cholesky_orthonormalize(start) if criterion.orthogonal else start
    return in_one_stage(iteration, criterion, precisely, start, limits)
