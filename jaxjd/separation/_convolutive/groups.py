"""Building large arrays a few items at a time, so that the host holds each of them only once."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import cache_groups


def joined_groups(
    function: Callable[[slice], Any], like: AnyArray, count: int, size: int, axis: int = 0
) -> Any:
    """Join the pytrees `function(group)` along an axis, for the `cache_groups` of `count` items."""
    groups = cache_groups(like, count, size)
    first = function(groups[0])
    if len(groups) == 1:
        return first
    wholes = jax.tree.map(
        lambda part: np.empty((*part.shape[:axis], count, *part.shape[axis + 1 :]), part.dtype),
        first,
    )
    for index, group in enumerate(groups):
        parts = jax.tree.leaves(function(group) if index else first)
        for whole, part in zip(jax.tree.leaves(wholes), parts, strict=True):
            whole.swapaxes(0, axis)[group] = part.swapaxes(0, axis)
    return wholes
