"""The derivative of a solution of whole matrices, straight from `D_k = B C_k B*`.

A relative step `dB = E B` and the change of the input give `dD = E D + D E* + B dC B*`. `E` follows
from the implicit function theorem, and every field of the solution from `E` and `dD`. So nothing
of the forward solve is repeated but one congruence. Other problems go through `solve.rebuild`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.compensated import careful_congruence
from jaxjd._numerics.linalg import adjoint, congruence, diagonal, identity_like, largest_entries
from jaxjd._numerics.settings import own_settings
from jaxjd._numerics.units import shares_of, units_of
from jaxjd._parallel.batch_axes import over_batch
from jaxjd._solution import Solution, has_result
from jaxjd._solvers.contracts import Inputs, Method
from jaxjd._solvers.pipeline.order import references_of
from jaxjd._solvers.problems.criteria import DiagonalCriterion
from jaxjd._solvers.problems.derivative import newton_step
from jaxjd._solvers.problems.kind import DenseKind


class Point(NamedTuple):
    """A problem and its solution. It has an `init` only if the rows follow that."""

    matrices: Array
    weights: Array
    init: Array | None
    tol: Array
    diagonalizer: Array
    mixing: Array
    status: Array

    @classmethod
    def of(cls, method: Method, inputs: Inputs, solution: Solution) -> "Point":
        found = solution.diagonalizer, solution.mixing, solution.status
        init = inputs.init if method.follows_init else None
        return cls(inputs.matrices, inputs.weights, init, inputs.tol, *found)

    def own_axes(self) -> Any:
        """Return the number of trailing axes of each array that are no batch axes."""
        return Point(3, 1, None if self.init is None else 2, 0, 2, 2, 0)  # type: ignore[arg-type]


class Changes(NamedTuple):
    """The changes of the inputs. None stands for no change."""

    matrices: Array | None = None
    weights: Array | None = None


class Tangents(NamedTuple):
    """The changes of the fields of a solution."""

    diagonalizer: Array
    diagonals: Array
    mixing: Array
    loss: Array


def is_direct(method: Method, inputs: Inputs) -> bool:
    """Return whether `direct_tangents` applies."""
    whole = isinstance(method.kind, DenseKind) and method.kind.confined
    by_diagonals = isinstance(method.kind.criterion, DiagonalCriterion)
    return whole and by_diagonals and method.n_components == inputs.matrices.shape[-1]


def _keeping_the_form(step: Array, rows: Array, references: Array) -> Array:
    """Add the diagonal that keeps each row at unit norm, and in phase with its reference."""
    moved = step @ rows
    growth = jnp.sum((moved * rows.conj()).real, 1)
    if jnp.iscomplexobj(rows):
        moved, overlap = (jnp.sum(part * references.conj(), 1) for part in (moved, rows))
        growth = lax.complex(
            growth, moved.imag / jnp.where(overlap.real > 0, overlap.real, jnp.inf)
        )
    return step - growth * identity_like(step)


def _of_one(kind: DenseKind, point: Point, changes: Changes) -> Tangents:
    solved, identity = has_result(point.status), identity_like(point.mixing)
    # A failed batch element stands still at the identity, so no NaN reaches what it shares with
    # others.
    rows = jnp.where(solved, point.diagonalizer, identity)
    given = jnp.where(solved, point.matrices, identity)
    weights = jnp.where(solved, point.weights, 1)
    change, weight_change = (None if one is None else jnp.where(solved, one, 0) for one in changes)
    if weight_change is None:
        weights = shares_of(weights)
    else:
        weights, weight_change = jax.jvp(shares_of, (weights,), (weight_change,))
    unit, units = units_of(jnp.max(jnp.abs(lax.stop_gradient(given)), (1, 2)), weights)
    to_units = (1 / units)[:, None, None]
    matrices = given * to_units
    stack = careful_congruence(rows, kind.without_levels(matrices)[0])
    change = jnp.zeros_like(stack) if change is None else congruence(rows, change) * to_units

    hessian, drift = kind.linearize(rows, matrices, (stack, change), (weights, weight_change))
    step = newton_step(hessian, hessian.curvature, drift, point.tol)
    references = largest_entries(rows) if point.init is None else references_of(point.init)
    step = _keeping_the_form(step, rows, jnp.where(solved, references, identity))

    diagonals = diagonal(change) + jnp.sum(step * stack.mT + step.conj() * stack, 2)
    # A loss that is minimized does not change along a step.
    if kind.criterion.skew_sign < 0:
        change = change + step @ stack + stack @ adjoint(step)
    if weight_change is None:
        loss = jax.jvp(lambda stack: kind.loss(stack, weights), (stack,), (change,))[1]
    else:
        loss = jax.jvp(kind.loss, (stack, weights), (change, weight_change))[1]
    for _ in range(kind.loss_degree):
        loss = loss * unit
    mixing = -jnp.where(solved, point.mixing, identity) @ step
    return Tangents(
        step @ rows,
        (diagonals.real if kind.hermitian else diagonals) * units[:, None],
        mixing,
        loss,
    )


@own_settings
def direct_tangents(method: Method, point: Point, changes: Changes) -> Tangents:
    """Return the derivatives of a batch of solutions. They are differentiable in turn."""
    kind: Any = method.kind
    own = point.own_axes()
    change_axes = Changes(
        *(None if one is None else axes for one, axes in zip(changes, own, strict=False))
    )
    return over_batch(lambda given: _of_one(kind, *given), (point, changes), (own, change_axes))
