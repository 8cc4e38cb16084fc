"""Leading batch axes."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxjd._parallel.sharding import Layout, across_devices

_Result = TypeVar("_Result")


def batch_shape(arguments: Any, own_axes: Any) -> tuple[int, ...]:
    """Return the shape to which the batch axes of a pytree of arrays broadcast.

    `own_axes` is the same pytree with the number of trailing axes that are no batch axes.
    """
    pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(own_axes), strict=True)
    return jnp.broadcast_shapes(*(leaf.shape[: leaf.ndim - count] for leaf, count in pairs))


def over_batch(
    function: Callable[[Any], _Result], arguments: Any, own_axes: Any, widest: int | None = None
) -> _Result:
    """Apply a function of one problem to each batch element of the `batch_shape`.

    If the explicit axes of a mesh split the batch of an array, they split the result too.
    A batch of more than `widest` elements is taken a part at a time, which bounds the memory.
    """
    layout = Layout.of(jax.tree.leaves(arguments))
    if layout is None or not any(layout.sharding.spec):
        # Picking out a part would gather a batch that the compiler has split.
        return _vectorized(function, arguments, own_axes, None if layout else widest)
    return across_devices(  # type: ignore[no-any-return]
        lambda part: _vectorized(function, part, own_axes, widest), layout, arguments, own_axes
    )


def _in_parts(
    function: Callable[[Any], _Result], arguments: Any, axes: Any, size: int, num_parts: int
) -> _Result:
    """Return `vmap(function)` of the arguments, one part of the batch after the other."""

    def solve_part(members: Array) -> _Result:
        part = jax.tree.map(
            lambda array, axis: array if axis is None else array[members], arguments, axes
        )
        return jax.vmap(function, (axes,))(part)  # type: ignore[no-any-return]

    parts = lax.map(solve_part, index_blocks(size, -(-size // num_parts)))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:size], parts)  # type: ignore[no-any-return]


def _vectorized(
    function: Callable[[Any], _Result], arguments: Any, own_axes: Any, widest: int | None
) -> _Result:
    batch = batch_shape(arguments, own_axes)
    if not batch:
        return function(arguments)

    def flatten(array: Array, count: int) -> Array:
        if array.ndim == count:
            return array
        member = array.shape[array.ndim - count :]
        return jnp.broadcast_to(array, batch + member).reshape(math.prod(batch), *member)

    axes = jax.tree.map(lambda array, count: 0 if array.ndim > count else None, arguments, own_axes)
    members, size = jax.tree.map(flatten, arguments, own_axes), math.prod(batch)
    # The size is no integer in an export for any size of batch.
    if widest is not None and isinstance(size, int) and size > widest:
        result = _in_parts(function, members, axes, size, -(-size // widest))
    else:
        result = jax.vmap(function, (axes,))(members)
    return jax.tree.map(lambda array: array.reshape(batch + array.shape[1:]), result)  # type: ignore[no-any-return]


def index_blocks(count: int, widest: int) -> NDArray[np.int32]:
    """Return `range(count)` in rows of equal length. The last row wraps round to the start."""
    width = min(count, widest)
    return np.resize(np.arange(count, dtype=np.int32), (-(-count // width), width))
