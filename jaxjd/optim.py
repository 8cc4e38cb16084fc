"""Optax transformations for orthogonal parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxjd._arguments import checks
from jaxjd._numerics.linalg import adjoint, full_precision, hermitian_part, reorthonormalize
from jaxjd.kernels import expm_skew

__all__ = ["exponential_update", "orthogonal", "project_gradient"]


def _check(parameter: Array) -> None:
    """Check one parameter: tall ones have orthonormal columns, the others orthonormal rows."""
    checks.require_axes("an orthogonal parameter", parameter, "rows", "columns", batch=True)
    along = "columns" if parameter.shape[-2] > parameter.shape[-1] else "rows"
    checks.require_orthonormal("an orthogonal parameter", parameter, along)


def _leafwise(function: Any) -> optax.GradientTransformation:
    """Return the stateless transformation that applies `function(update, rows)` to each leaf."""

    @jax.jit
    @full_precision
    def on_leaf(update: Array, parameter: Array) -> Array:
        if parameter.shape[-2] > parameter.shape[-1]:
            return adjoint(function(adjoint(update), adjoint(parameter)))
        return function(update, parameter)  # type: ignore[no-any-return]

    def init(parameters: Any) -> optax.EmptyState:
        jax.tree.map(_check, parameters)
        return optax.EmptyState()

    def update(updates: Any, state: optax.EmptyState, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError(
                "this transformation needs the parameters: update(updates, state, params)"
            )
        return jax.tree.map(on_leaf, updates, params), state

    return optax.GradientTransformation(init, update)


def _tangent(update: Array, rows: Array) -> Array:
    return update - hermitian_part(update @ adjoint(rows)) @ rows


def _exponential(update: Array, rows: Array) -> Array:
    half = adjoint(rows) @ (update - 0.5 * (update @ adjoint(rows)) @ rows)
    moved = rows @ expm_skew(half - adjoint(half)).astype(jnp.result_type(rows))
    # Without this correction rounding errors would add up from step to step.
    return reorthonormalize(moved) - rows


def project_gradient() -> optax.GradientTransformation:
    """Remove the part of each gradient that points off the orthogonal matrices.

    That part does not vanish at the optimum, so Adam's entrywise scaling would turn it into
    a bias. Put this first in a chain.
    """
    return _leafwise(_tangent)


def exponential_update() -> optax.GradientTransformation:
    """Turn each proposed update into a rotation. Put this last in a chain.

    For `B` with orthonormal rows the new update is `B exp(Ω) − B`, with the skew `Ω` for
    which `B Ω` is the tangent part of the proposal. `optax.apply_updates` then keeps `B`
    orthonormal to rounding error. Parameters are (..., M, N), real or complex, and tall
    ones keep orthonormal columns instead.
    """
    return _leafwise(_exponential)


def orthogonal(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Make `optimizer` keep its parameters orthogonal.

    This is `optax.chain(project_gradient(), optimizer, exponential_update())`. Use
    `optax.partition` when only some parameters are orthogonal. As everywhere in Optax,
    conjugate the result of `jax.grad` for complex parameters.

    Examples
    --------
    >>> import jax, jax.numpy as jnp, optax
    >>> optimizer = orthogonal(optax.adam(0.1))
    >>> rows = jnp.eye(3)
    >>> state = optimizer.init(rows)
    >>> updates, state = optimizer.update(jax.grad(lambda rows: rows[0, 1])(rows), state, rows)
    >>> rows = optax.apply_updates(rows, updates)
    >>> bool(jnp.allclose(rows @ rows.T, jnp.eye(3), atol=1e-6)), bool(rows[0, 1] < 0)
    (True, True)
    """
    return optax.chain(project_gradient(), optimizer, exponential_update())
