"""The derivative of a solution, by the implicit function theorem.

A change of the input moves the gradient of the criterion by a drift `G`. The step `E` that keeps
it at zero solves `H E = −G`, and the change of every field of the solution follows from `E`.
The kind of input supplies `H` and `G`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.eigenspace import leading_basis
from jaxjd._numerics.linalg import adjoint, identity_like, largest_entries
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import over_batch
from jaxjd._solution import Solution, has_result
from jaxjd._solvers.contracts import InputKind, Inputs, Method, Problem, Solved
from jaxjd._solvers.pipeline.order import references_of
from jaxjd._solvers.pipeline.setting import Given, Setting, examine, normalize
from jaxjd._solvers.problems.derivative import along, newton_step


class Point(NamedTuple):
    """A problem and its solution. It has an `init` only if the rows follow that."""

    matrices: Array
    weights: Array
    init: Array | None
    tol: Array
    regularization: Array
    diagonalizer: Array
    mixing: Array
    status: Array

    @classmethod
    def of(cls, method: Method, inputs: Inputs, solution: Solution) -> "Point":
        found = solution.diagonalizer, solution.mixing, solution.status
        init = inputs.init if method.follows_init else None
        return cls(inputs.matrices, inputs.weights, init, inputs.tol, inputs.regularization, *found)

    def own_axes(self) -> Any:
        """Return the number of trailing axes of each array that are no batch axes."""
        return Point(3, 1, None if self.init is None else 2, 0, 0, 2, 2, 0)  # type: ignore[arg-type]


class Tangents(NamedTuple):
    """The changes of the fields of a solution."""

    diagonalizer: Array
    diagonals: Array
    mixing: Array
    loss: Array


def _with_stand_in(point: Point) -> Point:
    """Let the identity stand in for a problem that has failed."""
    rows = identity_like(point.matrices)[: len(point.diagonalizer)]
    init = None if point.init is None else rows
    stand_in = Point(identity_like(point.matrices), 1, init, 1, 1, rows, rows.T, point.status)  # type: ignore[arg-type]
    return jax.tree.map(functools.partial(jnp.where, has_result(point.status)), point, stand_in)  # type: ignore[no-any-return]


def _in_subspace(method: Method, setting: Setting, given: Given) -> tuple[Problem, Array | None]:
    """Return the problem within the subspace that confines its solution, and a basis of that."""
    problem, basis = normalize(method, given, setting.units), None
    if setting.subspace is not None and method.kind.confined:
        matrix = method.kind.subspace_matrix(problem)
        basis = leading_basis(method.n_components, matrix, setting.subspace)
    return problem.restrict(basis), basis


def _respond(kind: InputKind, solved: Solved, change: Problem, tol: Array) -> Tangents:
    """Return the changes of a solution whose rows keep their norms."""
    local, rows = kind.linearize(solved, change), solved.rows
    step = newton_step(local.hessian, local.curvature, local.drift, tol)
    of_rows, of_columns = local.motion(step)
    growth = jnp.sum((of_rows * rows.conj()).real, 1)
    of_rows, of_columns = of_rows - growth[:, None] * rows, of_columns + solved.columns * growth
    if local.measure is not None:
        diagonals, loss = local.measure(step - growth * identity_like(step))
    else:
        measure = functools.partial(kind.measure, findings=solved.findings)
        changes = along(lambda both: measure(*both), (rows, solved.problem), (of_rows, change))
        diagonals, loss = changes[1]
    return Tangents(of_rows, diagonals, of_columns, loss)


def _keeping_phases(point: Point, tangents: Tangents) -> Tangents:
    """Keep each complex row in phase with its reference."""
    rows = point.diagonalizer
    if not jnp.iscomplexobj(rows):
        return tangents
    references = largest_entries(rows) if point.init is None else references_of(point.init)
    moved, overlap = (jnp.sum(one * references.conj(), 1) for one in (tangents.diagonalizer, rows))
    spin = 1j * moved.imag / jnp.where(overlap.real > 0, overlap.real, jnp.inf)
    return tangents._replace(
        diagonalizer=tangents.diagonalizer - spin[:, None] * rows,
        mixing=tangents.mixing + point.mixing * spin,
    )


def _of_one(method: Method, point: Point, changes: Given) -> Tangents:
    # A failed batch element stands still, so no NaN reaches what it shares with others.
    def if_solved(change: Any) -> Any:
        return jax.tree.map(lambda one: jnp.where(has_result(point.status), one, 0), change)

    point = _with_stand_in(point)
    given = Given(point.matrices, point.weights, point.regularization)
    setting = examine(method, lax.stop_gradient(given))
    (problem, basis), (change, of_basis) = along(
        functools.partial(_in_subspace, method, setting), given, if_solved(changes)
    )
    unchanged = [name for name in ("weights", "regularization") if getattr(changes, name) is None]
    change = change._replace(**dict.fromkeys(unchanged))

    rows, columns = point.diagonalizer, point.mixing
    if basis is not None:
        rows, columns = rows @ basis, adjoint(basis) @ columns
    solved = Solved(problem, setting.findings, rows, columns)
    of_rows, diagonals, of_columns, loss = _respond(method.kind, solved, change, point.tol)
    if basis is not None:
        of_rows = of_rows @ adjoint(basis) + rows @ adjoint(of_basis)
        of_columns = basis @ of_columns + of_basis @ columns
    for _ in range(method.kind.loss_degree):
        loss = loss * setting.scale
    tangents = Tangents(of_rows, diagonals * setting.units[:, None], of_columns, loss)
    return if_solved(_keeping_phases(point, tangents))  # type: ignore[no-any-return]


@own_settings
def tangents_in_jax(method: Method, point: Point, changes: Given) -> Tangents:
    """Return the derivatives of a batch of solutions. They are differentiable in turn."""
    own = point.own_axes()
    change_axes = Given(
        **{name: getattr(own, name) for name, one in changes._asdict().items() if one is not None}
    )
    return over_batch(lambda both: _of_one(method, *both), (point, changes), (own, change_axes))
