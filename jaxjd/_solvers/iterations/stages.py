"""Running an iteration from a start, with its early steps in single precision."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import cholesky_orthonormalize, to_precision
from jaxjd._solution import Status
from jaxjd._solvers.contracts import Iteration, Limits, MatrixSet, Outcome

#: The error at which the precise stage takes over, if rounding has not stopped the rough one.
_ROUGH_TOL = 2e-7
#: The multiplications in `B @ C` from which a problem counts as large.
_LEAST_ROUGH_WORK = 2_000


def in_one_stage(
    iterate: Iteration, criterion: Any, matrices: MatrixSet, start: Array, limits: Limits
) -> Outcome:
    """Iterate from the rows `start`."""
    outcome = iterate(criterion, matrices.transform(start), limits)
    return outcome._replace(rows=outcome.rows @ start)


def in_two_stages(
    iterate: Iteration, criterion: Any, matrices: MatrixSet, start: Array, limits: Limits
) -> Outcome:
    """Iterate on the rough criterion in single precision, and then on the precise one.

    The second stage transforms the input anew. So the rounding errors of the first, however
    many steps it took, have no say in the result or in whether it has converged.

    A small problem in double precision has no first stage. That would save less than it takes to
    compile, and would let the order of the matrices change the result at the level of `tol`.
    """
    work = len(start) * matrices[0].size
    if jnp.finfo(start.dtype).bits == 64 and work < _LEAST_ROUGH_WORK:
        return in_one_stage(iterate, criterion, matrices, start, limits)
    loose = limits._replace(tol=jnp.maximum(limits.tol, _ROUGH_TOL))
    early = iterate(
        criterion.roughly(), *to_precision((matrices.transform(start), loose), jnp.float32)
    )
    usable = (early.status != Status.BREAKDOWN.value) & jnp.all(jnp.isfinite(early.rows))
    start = jnp.where(usable, early.rows.astype(start.dtype) @ start, start)
    start = cholesky_orthonormalize(start) if criterion.orthogonal else start
    return in_one_stage(
        iterate, criterion, matrices, start, limits._replace(steps_taken=early.num_steps)
    )
