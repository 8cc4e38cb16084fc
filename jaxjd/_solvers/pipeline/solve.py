"""A whole solve in JAX: its status, the search, and the result. None of it is differentiated."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import (
    ORTHONORMAL_TOLERANCE,
    adjoint,
    epsilon,
    fix_phases,
    magnitude,
    nearest_orthonormal,
    orthonormality_error,
    right_inverse,
    unit_rows,
)
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import over_batch
from jaxjd._parallel.devices import Device
from jaxjd._solution import Solution, Status, has_result
from jaxjd._solvers.contracts import Inputs, Limits, Method, Search
from jaxjd._solvers.pipeline.escape import Measured, search_past_saddles
from jaxjd._solvers.pipeline.order import continuing_order, references_of
from jaxjd._solvers.pipeline.setting import Given, Setting, examine

#: A solve holds up to this many arrays of the size of its set, counted with two more matrices for
#: the rows and the history of the steps.
_WORKING_COPIES = 27


def _start_from(init: Array, basis: Array | None, orthogonal: bool) -> tuple[Array, Array]:
    """Return the user's start within `basis`, and whether it is a valid one."""
    finite = jnp.all(jnp.isfinite(init))
    init = jnp.where(finite, init, 0)
    rows = unit_rows(init) if basis is None else unit_rows(init) @ basis
    # Columns may differ in scale as much as the channels do.
    balanced = unit_rows(rows * (1 / magnitude(rows, 0))) if basis is None else rows
    # The norm of the inverse is one over the least singular value, if that is small.
    inverse_norm = jnp.linalg.norm(jnp.linalg.inv(balanced))
    valid = finite & (inverse_norm * len(rows) * epsilon(rows.dtype) < 1)
    if orthogonal:
        valid &= orthonormality_error(init) <= ORTHONORMAL_TOLERANCE
        rows = nearest_orthonormal(jnp.nan_to_num(rows))
    return rows, valid


def _search(method: Method, device: Device, inputs: Inputs, setting: Setting) -> Measured:
    options = jnp.stack(
        [inputs.tol, inputs.max_steps.astype(inputs.tol.dtype), inputs.regularization]
    )
    passed = {Status.BAD_OPTION: jnp.all(jnp.isfinite(options) & (options >= 0)), **setting.passed}
    orthogonal, init = method.kind.criterion.orthogonal, None
    if inputs.init is not None:
        init, passed[Status.BAD_INIT] = _start_from(inputs.init, setting.basis, orthogonal)
    valid = jnp.all(jnp.stack(list(passed.values())))
    max_steps = jnp.where(valid, inputs.max_steps, 0)
    limits = Limits(inputs.tol, max_steps, ticket=inputs.ticket, device=device)
    search = Search(setting.problem, setting.basis, setting.findings, init, limits, inputs.turn)
    basis = setting.basis if method.kind.confined else None
    found = search_past_saddles(method, search, setting.problem.restrict(basis))
    passed[Status.BREAKDOWN], status = jnp.all(jnp.isfinite(found.rows)), found.status
    for failure, success in reversed(passed.items()):
        status = jnp.where(success, status, failure.value)
    return found._replace(status=status)


def _finish(
    method: Method, init: Array | None, setting: Setting, found: Measured
) -> tuple[Solution, Array]:
    """Return the solution, and its loss without the unit of the matrices."""
    kind, (rows, num_steps, status, diagonals, relative_loss) = method.kind, found
    solved, basis = has_result(status), setting.basis if kind.confined else None
    loss = relative_loss
    for _ in range(kind.loss_degree):
        loss = loss * setting.scale

    def mixing_of(filters: Array) -> Array:
        if kind.criterion.orthogonal:
            return adjoint(filters)
        return right_inverse(filters) if basis is None else basis @ right_inverse(filters @ basis)

    filters, references = rows if basis is None else rows @ adjoint(basis), None
    if method.follows_init:
        references = references_of(init)  # type: ignore[arg-type]
        order = continuing_order(references, mixing_of(filters))
    else:
        order = jnp.argsort(-kind.prominence(diagonals, setting.problem.weights))
    filters = fix_phases(filters[order], references)
    results = filters, diagonals[:, order] * setting.units[:, None], mixing_of(filters), loss
    *fields, relative_loss = (jnp.where(solved, one, jnp.nan) for one in (*results, relative_loss))
    return Solution(*fields, num_steps, status), relative_loss  # type: ignore[call-arg]


# Every program that holds a solve lowers it anew, and `jit` lets them share one trace.
@functools.partial(jax.jit, static_argnums=0)
@own_settings
def solve_in_jax(method: Method, device: Device, inputs: Inputs) -> tuple[Solution, Array]:
    """Return the solutions of a batch, without a derivative, and their losses without units."""

    def solve_one(inputs: Inputs) -> tuple[Solution, Array]:
        setting = examine(method, Given(inputs.matrices, inputs.weights, inputs.regularization))
        return _finish(method, inputs.init, setting, _search(method, device, inputs, setting))

    count, size, _ = inputs.matrices.shape[-3:]
    member_bytes = _WORKING_COPIES * (count + 2) * size**2 * inputs.matrices.dtype.itemsize
    widest = max(device.working_bytes // member_bytes, 1)
    return over_batch(solve_one, inputs, inputs.own_axes(), widest)
