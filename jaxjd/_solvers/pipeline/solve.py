"""A whole solve in JAX: status, scale, rank, the search, and the order of the rows.

`_search` finds the filters and is never differentiated, and `_finish` builds the result around
them. For the problems that `tangents` does not cover, `rebuild` first makes the filters a
differentiable function of the input, and then finishes again.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.eigenspace import Spectrum, leading_basis
from jaxjd._numerics.linalg import (
    ORTHONORMAL_TOLERANCE,
    adjoint,
    cholesky_orthonormalize,
    epsilon,
    fix_phases,
    hermitian_part,
    magnitude,
    nearest_orthonormal,
    orthonormality_error,
    right_inverse,
    unit_rows,
)
from jaxjd._numerics.settings import own_settings
from jaxjd._numerics.units import are_weights, in_unit, shares_of, units_of
from jaxjd._parallel.batch_axes import over_batch
from jaxjd._parallel.devices import Device
from jaxjd._solution import Solution, Status, has_result
from jaxjd._solvers.contracts import Findings, Inputs, Limits, Method, Outcome, Problem, Search
from jaxjd._solvers.pipeline.entry_scan import scan_entries
from jaxjd._solvers.pipeline.order import continuing_order, references_of

#: A solve holds up to this many arrays of the size of its set, counted with two more matrices for
#: the rows and the history of the steps.
_WORKING_COPIES = 27


class _Setting(NamedTuple):
    """What is known of a problem before the search. `passed` holds the checks, in their order."""

    scale: Array
    units: Array
    problem: Problem
    subspace: Spectrum | None
    basis: Array | None
    findings: Findings
    passed: dict[Status, Array]


def _normalize(method: Method, inputs: Inputs, units: Array) -> Problem:
    """Return the problem with its matrices in their `units`."""
    given = in_unit(inputs.matrices, units[:, None, None])
    matrices = hermitian_part(given) if method.kind.hermitian else given
    return Problem(matrices, shares_of(inputs.weights), inputs.regularization, given)


def _examine(method: Method, inputs: Inputs) -> _Setting:
    kind, shares = method.kind, shares_of(inputs.weights)
    scan, limits = scan_entries(inputs.matrices, kind.hermitian), jnp.finfo(shares.dtype)
    scale, units = units_of(scan.largest, shares)
    used, problem = (shares > 0) & (scan.largest > 0), _normalize(method, inputs, units)
    subspace, basis = None, None
    if method.n_components < problem.matrices.shape[-1]:
        subspace = kind.subspace_spectrum(problem, method.n_components)
        basis = subspace.vectors[:, : method.n_components]
    findings = kind.examine(problem, basis)
    options = jnp.stack([inputs.tol, inputs.max_steps.astype(scale.dtype), inputs.regularization])
    passed = {
        Status.BAD_OPTION: jnp.all(jnp.isfinite(options) & (options >= 0)),
        Status.NOT_FINITE: jnp.all(jnp.isfinite(scan.largest)),
        Status.BAD_WEIGHTS: are_weights(inputs.weights, shares),
        Status.OUT_OF_RANGE: jnp.all(~used | (scan.largest / scale >= limits.tiny / limits.eps)),
        Status.NOT_SYMMETRIC: jnp.all(scan.hermitian | (problem.weights == 0)),
        Status.NOT_DEFINITE: jnp.all(findings.usable | (problem.weights == 0)),
    }
    return _Setting(scale, units, problem, subspace, basis, findings, passed)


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


def _search(method: Method, device: Device, inputs: Inputs, setting: _Setting) -> Outcome:
    orthogonal, passed, init = method.kind.criterion.orthogonal, dict(setting.passed), None
    if inputs.init is not None:
        init, passed[Status.BAD_INIT] = _start_from(inputs.init, setting.basis, orthogonal)
    valid = jnp.all(jnp.stack(list(passed.values())))
    max_steps = jnp.where(valid, inputs.max_steps, 0)
    limits = Limits(inputs.tol, max_steps, ticket=inputs.ticket, device=device)
    search = Search(setting.problem, setting.basis, setting.findings, init, limits, inputs.turn)
    rows, num_steps, status = method.kind.search(method.iterate, search)
    rows = cholesky_orthonormalize(rows) if orthogonal else rows
    passed[Status.BREAKDOWN] = jnp.all(jnp.isfinite(rows))
    for failure, success in reversed(passed.items()):
        status = jnp.where(success, status, failure.value)
    return Outcome(rows, num_steps, status)


def _tracked(
    method: Method, inputs: Inputs, setting: _Setting, found: Outcome
) -> tuple[_Setting, Outcome]:
    """Return the setting and the filters that were `found`, as functions of `inputs`."""
    kind, solved = method.kind, has_result(found.status)
    # The derivatives of a failed problem are NaN. They stop here, short of shared parameters.
    inputs = jax.tree.map(lambda array: jnp.where(solved, array, lax.stop_gradient(array)), inputs)
    problem, basis, rows = _normalize(method, inputs, setting.units), None, found.rows
    if setting.subspace is not None and kind.confined:
        basis = leading_basis(method.n_components, kind.subspace_matrix(problem), setting.subspace)
        rows = rows @ lax.stop_gradient(basis)
    rows = kind.track(rows, problem.restrict(basis), setting.findings, solved, inputs.tol)
    return setting._replace(problem=problem, basis=basis), found._replace(rows=rows)


def _finish(
    method: Method, init: Array | None, setting: _Setting, outcome: Outcome
) -> tuple[Solution, Array]:
    """Return the solution, and its loss without the unit of the matrices."""
    kind, (rows, num_steps, status) = method.kind, outcome
    solved, scale, basis = (
        has_result(status),
        setting.scale,
        setting.basis if kind.confined else None,
    )
    problem, rows = setting.problem.restrict(basis), unit_rows(rows)
    diagonals, relative_loss = kind.measure(rows, problem, setting.findings)
    loss = relative_loss
    for _ in range(kind.loss_degree):
        loss = loss * scale

    def mixing_of(filters: Array) -> Array:
        if kind.criterion.orthogonal:
            return adjoint(filters)
        return right_inverse(filters) if basis is None else basis @ right_inverse(filters @ basis)

    filters, references = rows if basis is None else rows @ adjoint(basis), None
    if method.follows_init:
        references = references_of(init)  # type: ignore[arg-type]
        order = continuing_order(references, mixing_of(filters))
    else:
        order = jnp.argsort(-kind.prominence(*lax.stop_gradient((diagonals, problem.weights))))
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
        setting = _examine(method, inputs)
        return _finish(method, inputs.init, setting, _search(method, device, inputs, setting))

    count, size, _ = inputs.matrices.shape[-3:]
    member_bytes = _WORKING_COPIES * (count + 2) * size**2 * inputs.matrices.dtype.itemsize
    widest = max(device.working_bytes // member_bytes, 1)
    return over_batch(solve_one, inputs, inputs.own_axes(), widest)


@own_settings
def rebuild(method: Method, found: Outcome, inputs: Inputs) -> Solution:
    """Return solutions whose filters were found elsewhere, as a function of `inputs`."""

    def rebuild_one(arguments: tuple[Inputs, Outcome]) -> Solution:
        inputs, found = arguments
        setting = _examine(method, lax.stop_gradient(inputs))
        return _finish(method, inputs.init, *_tracked(method, inputs, setting, found))[0]

    return over_batch(rebuild_one, (inputs, found), (inputs.own_axes(), Outcome(2, 0, 0)))  # type: ignore[arg-type]
