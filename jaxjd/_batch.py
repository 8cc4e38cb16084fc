"""Leading batch axes."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

_Result = TypeVar("_Result")


def over_batch(function: Callable[[Any], _Result], arguments: Any, own_axes: Any) -> _Result:
    """Apply a function of one problem to a pytree of arrays whose batch axes broadcast.

    `own_axes` is the same pytree with the number of trailing axes that are no batch axes.
    """
    leaves, counts = jax.tree.leaves(arguments), jax.tree.leaves(own_axes)
    batch = jnp.broadcast_shapes(
        *(leaf.shape[: leaf.ndim - count] for leaf, count in zip(leaves, counts, strict=True))
    )
    if not batch:
        return function(arguments)

    def flatten(array: Array, count: int) -> Array:
        member = array.shape[array.ndim - count :]
        return jnp.broadcast_to(array, batch + member).reshape(math.prod(batch), *member)

    result = jax.vmap(function)(jax.tree.map(flatten, arguments, own_axes))
    return jax.tree.map(lambda array: array.reshape(batch + array.shape[1:]), result)  # type: ignore[no-any-return]
