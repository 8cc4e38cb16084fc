"""The derivative of a solution of whole matrices, straight from `D_k = B C_k B*`.

A relative step `dB = E B` and the change of the input give `dD = E D + D E* + B dC B*`. `E` follows
from the implicit function theorem, and every field of the solution from `E` and `dD`. So nothing
of the forward solve is repeated but one congruence. Other problems go through `solve.rebuild`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.compensated import careful_congruence
from jaxjd._numerics.linalg import adjoint, congruence, diagonal, identity_like, squared
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import over_batch
from jaxjd._solution import Solution, has_result
from jaxjd._solvers.contracts import Inputs, Method
from jaxjd._solvers.pipeline.units import shares_of, units_of
from jaxjd._solvers.problems.derivative import newton_step
from jaxjd._solvers.problems.kind import DenseKind

#: The changes of the matrices and of the weights. None stands for no change.
Changes = tuple[Array | None, Array | None]
#: The changes of `diagonalizer`, `diagonals`, `mixing` and `loss`.
Tangents = tuple[Array, Array, Array, Array]


def is_direct(method: Method, inputs: Inputs) -> bool:
    """Return whether `direct_tangents` applies."""
    whole = isinstance(method.kind, DenseKind) and method.kind.confined
    return whole and method.n_components == inputs.matrices.shape[-1]


def _keeping_the_form(step: Array, rows: Array) -> Array:
    """Add the diagonal that keeps each row at unit norm, and its largest entry real."""
    moved = step @ rows
    growth = jnp.sum((moved * rows.conj()).real, 1)
    if jnp.iscomplexobj(rows):
        largest = jnp.argmax(squared(rows), 1, keepdims=True)
        moved, rows = (jnp.take_along_axis(part, largest, 1)[:, 0] for part in (moved, rows))
        growth = lax.complex(growth, moved.imag / rows.real)
    return step - growth * identity_like(step)


def _of_one(kind: DenseKind, solution: Solution, inputs: Inputs, changes: Changes) -> Tangents:
    solved, identity = has_result(solution.status), identity_like(solution.mixing)
    # A failed member stands still at the identity, so no NaN reaches what it shares with others.
    rows = jnp.where(solved, solution.diagonalizer, identity)
    given = jnp.where(solved, inputs.matrices, identity)
    weights = jnp.where(solved, inputs.weights, 1)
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
    step = newton_step(hessian, hessian.curvature, drift, inputs.tol)
    step = _keeping_the_form(step, rows)

    diagonals = diagonal(change) + jnp.sum(step * stack.mT + step.conj() * stack, 2)
    change = change + step @ stack + stack @ adjoint(step)
    if weight_change is None:
        loss = jax.jvp(lambda stack: kind.loss(stack, weights), (stack,), (change,))[1]
    else:
        loss = jax.jvp(kind.loss, (stack, weights), (change, weight_change))[1]
    for _ in range(kind.loss_degree):
        loss = loss * unit
    mixing = -jnp.where(solved, solution.mixing, identity) @ step
    return (
        step @ rows,
        (diagonals.real if kind.hermitian else diagonals) * units[:, None],
        mixing,
        loss,
    )


@own_settings
def direct_tangents(
    method: Method, solution: Solution, inputs: Inputs, changes: Changes
) -> Tangents:
    """Return the derivatives of a batch of solutions. They are differentiable in turn."""
    own = inputs.own_axes()
    change_axes = tuple(
        None if one is None else axes for one, axes in zip(changes, own, strict=False)
    )
    return over_batch(
        lambda given: _of_one(method.kind, given[1], given[0], given[2]),  # type: ignore[arg-type]
        (inputs, solution, changes),
        (own, Solution(2, 2, 2, 0, 0, 0), change_axes),  # type: ignore[arg-type]
    )
