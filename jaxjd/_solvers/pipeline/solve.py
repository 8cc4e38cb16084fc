"""Everything that surrounds an iteration: status, scale, rank, batches and the order of rows.

A solve has two halves. `_search` finds the solution and is never differentiated.
`_finish` rebuilds the result around that solution from the input, and is the one place
where derivatives enter.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding

from jaxjd._numerics.eigenspace import Spectrum, leading_basis
from jaxjd._numerics.linalg import (
    ORTHONORMAL_TOLERANCE,
    adjoint,
    cholesky_orthonormalize,
    divide_by_real,
    epsilon,
    fix_phases,
    full_precision,
    magnitude,
    orthonormality_error,
    polar_factor,
    right_inverse,
    to_precision,
    unit_rows,
)
from jaxjd._parallel.batch_axes import over_batch
from jaxjd._parallel.sharding import across_devices
from jaxjd._solution import Solution, Status
from jaxjd._solvers.iterations.stopping import Iteration, Limits, Outcome, default_tol
from jaxjd._solvers.pipeline.entries import scan_entries
from jaxjd._solvers.problems.kind import Data, Family, Survey, Whole


class Shortcuts(NamedTuple):
    """What a solve may leave undone, unless it is being differentiated.

    `slack` is that of `Limits`. A `rough_iteration` replaces the method's own. The whole
    search then runs in float32, on a rough survey.
    """

    slack: float
    rough_iteration: Iteration | None


@dataclasses.dataclass(frozen=True)
class Method:
    """The choices that are fixed at compile time."""

    family: Family
    iterate: Iteration
    n_components: int
    identity_start: bool = False
    shortcuts: Shortcuts | None = None


class Inputs(NamedTuple):
    """The arrays of a call."""

    matrices: Array
    weights: Array
    init: Array | None

    def own_axes(self) -> Any:
        """Return the number of trailing axes of each array that are no batch axes."""
        return Inputs(3, 1, None if self.init is None else 2)  # type: ignore[arg-type]


class _Found(NamedTuple):
    outcome: Outcome
    subspace: Spectrum | None
    survey: Survey
    scale: Array


def _normalize(family: Family, inputs: Inputs, regularization: Array, scale: Array) -> Data:
    """Return the problem in the unit `scale`."""
    weights = inputs.weights / magnitude(inputs.weights)
    matrices = inputs.matrices
    if family.hermitian:
        matrices = 0.5 * matrices + 0.5 * adjoint(matrices)
    # XLA would repeat the transposition for each reader, but it never repeats a division.
    return Data(divide_by_real(matrices, scale), weights / jnp.sum(weights), regularization)


def _start_from(init: Array, basis: Array | None, orthogonal: bool) -> tuple[Array, Array]:
    """Return the user's start within `basis`, and whether it is a valid one."""
    finite = jnp.all(jnp.isfinite(init))
    init = jnp.where(finite, init, 0)
    rows = unit_rows(init) if basis is None else unit_rows(init) @ basis
    # Columns may differ in scale as much as the channels do.
    balanced = unit_rows(rows / magnitude(rows, 0)) if basis is None else rows
    singular = jnp.linalg.svd(jnp.nan_to_num(balanced), compute_uv=False)
    valid = finite & (singular[-1] > len(rows) * epsilon(rows.dtype))
    if orthogonal:
        valid &= orthonormality_error(init) <= ORTHONORMAL_TOLERANCE
        rows = polar_factor(jnp.nan_to_num(rows))
    return rows, valid


def _search(method: Method, limits: Limits, regularization: Array, inputs: Inputs) -> _Found:
    family, criterion = method.family, method.family.criterion
    entries = scan_entries(inputs.matrices, family.hermitian)
    scale = magnitude(jnp.where(inputs.weights > 0, entries.largest, 0))
    data = _normalize(family, inputs, regularization, scale)
    options = jnp.stack([limits.tol, limits.max_steps.astype(limits.tol.dtype), regularization])
    passed = {
        Status.BAD_OPTION: jnp.all(jnp.isfinite(options) & (options >= 0)),
        Status.NOT_FINITE: jnp.all(jnp.isfinite(entries.largest)),
        Status.BAD_WEIGHTS: jnp.all(inputs.weights >= 0) & jnp.all(jnp.isfinite(data.weights)),
        Status.NOT_SYMMETRIC: jnp.all(entries.hermitian | (data.weights == 0)),
    }

    subspace, basis = None, None
    if method.n_components < data.matrices.shape[-1]:
        subspace = family.subspace_spectrum(data)
        basis = subspace.vectors[:, : method.n_components]
    examine, iterate = family.survey, method.iterate
    if method.shortcuts is not None:
        limits = limits._replace(slack=jnp.full_like(limits.tol, method.shortcuts.slack))
        if method.shortcuts.rough_iteration is not None:
            limits = limits._replace(tol=jnp.full_like(limits.tol, default_tol(jnp.float32)))
            data, basis, limits, inputs = to_precision((data, basis, limits, inputs), jnp.float32)
            examine, iterate = family.rough_survey, method.shortcuts.rough_iteration
    survey = examine(data, basis)
    passed[Status.NOT_DEFINITE] = jnp.all(survey.usable | (data.weights == 0))
    matrices = family.search_set(data.restrict(basis), survey)

    if inputs.init is not None:
        start, passed[Status.BAD_INIT] = _start_from(inputs.init, basis, criterion.orthogonal)
        if not criterion.orthogonal:
            start = start * lax.rsqrt(magnitude(matrices.project(start)[0], 1))
    else:
        start = matrices.origin() if method.identity_start else family.start(matrices, survey)

    valid = jnp.all(jnp.stack(list(passed.values())))
    limits = limits._replace(max_steps=jnp.where(valid, limits.max_steps, 0))
    whole = Whole(data, basis, inputs.init is not None)
    rows, num_steps, status = family.search(iterate, matrices, start, limits, whole)
    rows, survey = to_precision((rows, survey), scale.dtype)
    rows = cholesky_orthonormalize(rows) if criterion.orthogonal else rows
    passed[Status.BREAKDOWN] = jnp.all(jnp.isfinite(rows))
    for failure, success in reversed(passed.items()):
        status = jnp.where(success, status, failure.value)
    return _Found(
        Outcome(rows, num_steps, status), subspace if family.confined else None, survey, scale
    )


def _finish(
    method: Method, tol: Array, regularization: Array, inputs: Inputs, found: _Found
) -> Solution:
    family, (rows, num_steps, status) = method.family, found.outcome
    solved = status <= Status.STALLED.value
    # The derivatives of a failed problem are NaN. They stop here, short of shared parameters.
    inputs, regularization = jax.tree.map(
        lambda array: jnp.where(solved, array, lax.stop_gradient(array)), (inputs, regularization)
    )
    scale = found.scale
    data = _normalize(family, inputs, regularization, scale)
    basis = None
    if found.subspace is not None:
        basis = leading_basis(method.n_components, family.subspace_matrix(data), found.subspace)
        data = data.restrict(basis)

    rows = unit_rows(family.track(rows, data, found.survey, solved, tol))
    diagonals, loss = family.measure(rows, data, found.survey)
    for _ in range(family.loss_degree):
        loss = loss * scale
    order = jnp.argsort(-lax.stop_gradient(data.weights @ diagonals.real))

    filters = fix_phases(rows[order] if basis is None else rows[order] @ adjoint(basis))
    if family.criterion.orthogonal:
        mixing = adjoint(filters)
    else:
        mixing = right_inverse(filters) if basis is None else basis @ right_inverse(filters @ basis)
    results = filters, diagonals[:, order] * scale, mixing, loss
    filters, diagonals, mixing, loss = (jnp.where(solved, part, jnp.nan) for part in results)
    return Solution(filters, diagonals, mixing, loss, num_steps, status)


@full_precision
def _solve(method: Method, inputs: Inputs, limits: Limits, regularization: Array) -> Solution:
    def solve_one(inputs: Inputs) -> Solution:
        found = _search(method, *lax.stop_gradient((limits, regularization, inputs)))
        return _finish(method, limits.tol, regularization, inputs, found)

    return over_batch(solve_one, inputs, inputs.own_axes())


_solve_with_shortcuts = jax.custom_jvp(_solve, nondiff_argnums=(0,))


@_solve_with_shortcuts.defjvp
def _solve_in_full(method: Method, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """Drop the shortcuts: the implicit derivative holds only at a stationary point."""
    in_full = functools.partial(_solve, dataclasses.replace(method, shortcuts=None))
    return jax.jvp(in_full, primals, tangents)


@functools.partial(jax.jit, static_argnums=(0, 1))
def solve(
    method: Method,
    sharding: NamedSharding | None,
    inputs: Inputs,
    limits: Limits,
    regularization: Array,
) -> Solution:
    """Solve problems whose arrays have the right dtypes and broadcastable batch axes."""
    run = _solve if method.shortcuts is None else _solve_with_shortcuts
    return across_devices(  # type: ignore[no-any-return]
        lambda inputs, options: run(method, inputs, *options),
        sharding,
        inputs,
        inputs.own_axes(),
        (limits, regularization),
    )
