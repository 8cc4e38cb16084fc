"""Keeping the NaN of a failed batch element out of the gradients of the layers around it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._arguments.entry import entry_point
from jaxjd._numerics.settings import own_settings
from jaxjd._solution import has_result

_Result = TypeVar("_Result")

#: Fields that a layer may divide by, or take the logarithm of.
_POWERS = {"diagonals", "variances"}


@entry_point
@own_settings
def fill_failed(result: _Result) -> _Result:
    """Put finite stand-ins in place of the NaN of failed batch elements, for a layer that follows.

    Masking the loss is not enough there, because the gradient of that layer would still be zero
    times NaN. Fill the result, and then leave the failed batch elements out of the loss by
    `converged`.

    Parameters
    ----------
    result : Solution, BlockSolution, Separation, SpatialPatterns or CommonComponents
        Of one problem or of a batch.

    Returns
    -------
    Solution, BlockSolution, Separation, SpatialPatterns or CommonComponents
        A failed batch element has ones for its `diagonals` or `variances`, a part of the identity
        for any other matrix, and zeros for the rest. Its `status` stays, and other elements are
        unchanged.

    See Also
    --------
    jaxjd.Status : How a solve ended.

    Examples
    --------
    >>> import jax, jaxjd, numpy as np
    >>> failed = jaxjd.fill_failed(jax.jit(jaxjd.diagonalize)(np.zeros((3, 2, 2))))
    >>> failed.diagonalizer.tolist(), bool(failed.converged)
    ([[1.0, 0.0], [0.0, 1.0]], False)
    """
    given: Any = result
    if not hasattr(given, "status"):
        raise ValueError(f"result must have a status, which a {type(given).__name__} lacks")
    solved = jnp.asarray(has_result(given.status))

    def filled(path: tuple, field: Array) -> Array:
        if not jnp.issubdtype(field.dtype, jnp.inexact):
            return field
        stand_in: Any = int(path[0].name in _POWERS)
        if field.ndim - solved.ndim >= 2 and not stand_in:
            stand_in = jnp.eye(field.shape[-2], field.shape[-1], dtype=field.dtype)
        return jnp.where(jnp.expand_dims(solved, range(solved.ndim, field.ndim)), field, stand_in)

    return jax.tree.map_with_path(filled, result)  # type: ignore[no-any-return]


def _with_verdict(function: Callable[[Any], Any], arguments: Any) -> tuple[Any, Array]:
    results = function(arguments)
    finite = jnp.all(jnp.array([jnp.isfinite(one).all() for one in jax.tree.leaves(results)]))
    # Under `vmap` a result must be batched whenever its derivative is, which `finite` enters.
    return jax.tree.map(lambda one: jnp.where(finite, one, one), results), finite


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def shielded(function: Callable[[Any], Any], arguments: Any) -> Any:
    """Call a function of one batch element, whose gradient is zero where a result is not finite."""
    return _with_verdict(function, arguments)[0]


@shielded.defjvp
@own_settings
def _shielded_jvp(function: Callable[[Any], Any], primals: tuple[Any], tangents: tuple[Any]) -> Any:
    with_verdict = functools.partial(_with_verdict, function)
    results, linear, finite = jax.linearize(with_verdict, *primals, has_aux=True)

    def gated(change: Array) -> Array:
        return change if change.dtype == jax.dtypes.float0 else jnp.where(finite, change, 0)

    return results, linear(*jax.tree.map(gated, tangents))
