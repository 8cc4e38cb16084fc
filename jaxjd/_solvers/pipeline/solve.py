"""A whole solve in JAX: status, scale, rank, the search, and the order of the rows.

A solve has two halves. `_search` finds the solution and is never differentiated.
`_finish` rebuilds the result around that solution from the input, and is the one place
where derivatives enter.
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
    divide_by_real,
    epsilon,
    fix_phases,
    magnitude,
    orthonormality_error,
    polar_factor,
    power_of_two,
    right_inverse,
    unit_rows,
)
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import over_batch
from jaxjd._solution import Solution, Status, has_result
from jaxjd._solvers.contracts import Findings, Inputs, Limits, Method, Outcome, Problem, Search
from jaxjd._solvers.pipeline.entry_scan import scan_entries


class _Setting(NamedTuple):
    """What is known of a problem before the search. `passed` holds the checks, in their order."""

    scale: Array
    problem: Problem
    subspace: Spectrum | None
    basis: Array | None
    findings: Findings
    passed: dict[Status, Array]


def _normalize(method: Method, inputs: Inputs, scale: Array) -> Problem:
    """Return the problem in the unit `scale`."""
    weights = inputs.weights / magnitude(inputs.weights)
    matrices = inputs.matrices
    if method.kind.hermitian:
        matrices = 0.5 * matrices + 0.5 * adjoint(matrices)
    # XLA would repeat the transposition for each reader, but it never repeats a division.
    return Problem(
        divide_by_real(matrices, scale), weights / jnp.sum(weights), inputs.regularization
    )


def _examine(method: Method, inputs: Inputs) -> _Setting:
    kind = method.kind
    scan = scan_entries(inputs.matrices, kind.hermitian)
    # Any other scale would round the input once more, which ill-conditioned matrices feel.
    scale = power_of_two(magnitude(jnp.where(inputs.weights > 0, scan.largest, 0)))
    problem = _normalize(method, inputs, scale)
    subspace, basis = None, None
    if method.n_components < problem.matrices.shape[-1]:
        subspace = kind.subspace_spectrum(problem)
        basis = subspace.vectors[:, : method.n_components]
    findings = kind.examine(problem, basis)
    options = jnp.stack([inputs.tol, inputs.max_steps.astype(scale.dtype), inputs.regularization])
    passed = {
        Status.BAD_OPTION: jnp.all(jnp.isfinite(options) & (options >= 0)),
        Status.NOT_FINITE: jnp.all(jnp.isfinite(scan.largest)),
        Status.BAD_WEIGHTS: jnp.all(inputs.weights >= 0) & jnp.all(jnp.isfinite(problem.weights)),
        Status.NOT_SYMMETRIC: jnp.all(scan.hermitian | (problem.weights == 0)),
        Status.NOT_DEFINITE: jnp.all(findings.usable | (problem.weights == 0)),
    }
    return _Setting(scale, problem, subspace, basis, findings, passed)


def _start_from(init: Array, basis: Array | None, orthogonal: bool) -> tuple[Array, Array]:
    """Return the user's start within `basis`, and whether it is a valid one."""
    finite = jnp.all(jnp.isfinite(init))
    init = jnp.where(finite, init, 0)
    rows = unit_rows(init) if basis is None else unit_rows(init) @ basis
    # Columns may differ in scale as much as the channels do.
    balanced = unit_rows(rows * (1 / magnitude(rows, 0))) if basis is None else rows
    singular = jnp.linalg.svd(jnp.nan_to_num(balanced), compute_uv=False)
    valid = finite & (singular[-1] > len(rows) * epsilon(rows.dtype))
    if orthogonal:
        valid &= orthonormality_error(init) <= ORTHONORMAL_TOLERANCE
        rows = polar_factor(jnp.nan_to_num(rows))
    return rows, valid


def _search(method: Method, inputs: Inputs, setting: _Setting) -> Outcome:
    orthogonal, passed, init = method.kind.criterion.orthogonal, dict(setting.passed), None
    if inputs.init is not None:
        init, passed[Status.BAD_INIT] = _start_from(inputs.init, setting.basis, orthogonal)
    valid = jnp.all(jnp.stack(list(passed.values())))
    limits = Limits(inputs.tol, jnp.where(valid, inputs.max_steps, 0))
    rows, num_steps, status = method.kind.search(
        method.iterate, Search(setting.problem, setting.basis, setting.findings, init, limits)
    )
    rows = cholesky_orthonormalize(rows) if orthogonal else rows
    passed[Status.BREAKDOWN] = jnp.all(jnp.isfinite(rows))
    for failure, success in reversed(passed.items()):
        status = jnp.where(success, status, failure.value)
    return Outcome(rows, num_steps, status)


def _finish(method: Method, inputs: Inputs, setting: _Setting, outcome: Outcome) -> Solution:
    kind, (rows, num_steps, status) = method.kind, outcome
    solved, scale = has_result(status), setting.scale
    # The derivatives of a failed problem are NaN. They stop here, short of shared parameters.
    inputs = jax.tree.map(lambda array: jnp.where(solved, array, lax.stop_gradient(array)), inputs)
    problem, basis = _normalize(method, inputs, scale), None
    if setting.subspace is not None and kind.confined:
        basis = leading_basis(method.n_components, kind.subspace_matrix(problem), setting.subspace)
        problem = problem.restrict(basis)

    rows = unit_rows(kind.track(rows, problem, setting.findings, solved, inputs.tol))
    diagonals, loss = kind.measure(rows, problem, setting.findings)
    for _ in range(kind.loss_degree):
        loss = loss * scale
    order = jnp.argsort(-kind.prominence(*lax.stop_gradient((diagonals, problem.weights))))

    filters = fix_phases(rows[order] if basis is None else rows[order] @ adjoint(basis))
    if kind.criterion.orthogonal:
        mixing = adjoint(filters)
    else:
        mixing = right_inverse(filters) if basis is None else basis @ right_inverse(filters @ basis)
    results = filters, diagonals[:, order] * scale, mixing, loss
    filters, diagonals, mixing, loss = (jnp.where(solved, part, jnp.nan) for part in results)
    return Solution(filters, diagonals, mixing, loss, num_steps, status)


@own_settings
def solve_as_given(method: Method, inputs: Inputs) -> Solution:
    """Solve a batch of problems, with any shortcuts that the method has."""

    def solve_one(inputs: Inputs) -> Solution:
        constant = lax.stop_gradient(inputs)
        setting = _examine(method, constant)
        return _finish(method, inputs, setting, _search(method, constant, setting))

    return over_batch(solve_one, inputs, inputs.own_axes())


@own_settings
def rebuild(method: Method, found: Outcome, inputs: Inputs) -> Solution:
    """Return solutions whose filters were found elsewhere, as a function of `inputs`."""

    def rebuild_one(arguments: tuple[Inputs, Outcome]) -> Solution:
        inputs, found = arguments
        setting = _examine(method, lax.stop_gradient(inputs))
        if setting.basis is not None:
            found = found._replace(rows=found.rows @ setting.basis)
        return _finish(method, inputs, setting, found)

    return over_batch(rebuild_one, (inputs, found), (inputs.own_axes(), Outcome(2, 0, 0)))  # type: ignore[arg-type]


_solve_with_shortcuts = jax.custom_jvp(solve_as_given, nondiff_argnums=(0,))


@_solve_with_shortcuts.defjvp
def _solve_in_full(
    method: Method, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[Solution, Solution]:
    return jax.jvp(functools.partial(solve_as_given, method.in_full()), primals, tangents)


def solve_in_jax(method: Method, inputs: Inputs) -> Solution:
    """Solve a batch of problems. A call that is being differentiated takes no shortcuts."""
    return (solve_as_given if method == method.in_full() else _solve_with_shortcuts)(method, inputs)
