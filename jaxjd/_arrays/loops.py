"""Loops that Python runs over NumPy's arrays, and that JAX traces."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays.dispatch import on_host
from jaxjd._failures import shielded
from jaxjd._numerics import loops
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import batch_shape, over_batch

#: A change below this is about the last digit of a result in single precision.
_NEGLIGIBLE_CHANGE = 1e-8
#: An array of this many entries stays in the cache, with several more that are made of it.
_CACHED_ENTRIES = 2**17
#: This many keep an accelerator busy, and leave room for some dozens of copies.
_TRACED_ENTRIES = 2**21


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@own_settings
def _compiled_each(
    function: Callable, choices: Any, own_axes: tuple[int, ...], arguments: Any
) -> Any:
    axes = jax.tree.unflatten(jax.tree.structure(arguments), own_axes)
    # In a `shard_map`, `shielded` makes the change of each argument vary as the results do.
    of_one = functools.partial(shielded, functools.partial(function, choices))
    return over_batch(of_one, loops.vary_together(arguments), axes)


def for_each(
    function: Callable[[Any, Any], Any], choices: Any, arguments: Any, own_axes: Any
) -> Any:
    """Call `function(choices, element)` for each element of a batch, and stack the results.

    The first of the `arguments` decides where all are computed. `choices` must be hashable.
    """
    if not on_host(jax.tree.leaves(arguments)[0]):
        return _compiled_each(function, choices, tuple(jax.tree.leaves(own_axes)), arguments)
    arguments = jax.tree.map(np.asarray, arguments)
    batch = batch_shape(arguments, own_axes)

    def element(index: tuple[int, ...], array: np.ndarray, own: int) -> np.ndarray:
        return np.broadcast_to(array, batch + array.shape[array.ndim - own :])[index]

    # An element of too low a rank gives NaN, as in JAX, and is reported afterwards.
    with np.errstate(invalid="ignore", divide="ignore"):
        results = [
            function(choices, jax.tree.map(functools.partial(element, index), arguments, own_axes))
            for index in np.ndindex(batch)
        ]
    if not batch:
        return results[0]
    return jax.tree.map(lambda *parts: np.reshape(parts, batch + np.shape(parts[0])), *results)


def map_items(function: Callable[[Any], Any], items: Any) -> Any:
    """Stack `function(item)` along the first axis of a pytree."""
    if not on_host(items):
        return lax.map(function, items)
    leaves, tree = jax.tree.flatten(items)
    results = [function(jax.tree.unflatten(tree, item)) for item in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def fold(step: Callable[[Any, Any], Any], state: Any, items: AnyArray) -> Any:
    """Return the state after `step(state, item)` for each item in turn."""
    if on_host(state):
        return functools.reduce(step, items, state)
    return loops.scan(lambda state, item: (step(state, item), None), state, items)[0]


def settle(step: Callable[[Any], tuple[Any, Any]], state: Any, most: int) -> Any:
    """Repeat a step that also returns its change. The host stops once that is negligible."""
    if not on_host(state):
        return loops.scan(lambda state, _: (step(state)[0], None), state, length=most)[0]
    for _ in range(most):
        state, change = step(state)
        if not change > _NEGLIGIBLE_CHANGE:
            break
    return state


def repeat_while(running: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    """Return the first state that is not `running`."""
    if not on_host(state):
        return loops.while_loop(running, step, state)
    while running(state):
        state = step(state)
    return state


def either(condition: AnyArray, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """Return the result of one of two functions."""
    if not on_host(condition):
        return loops.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def cache_groups(like: AnyArray, count: int, size: int) -> list[slice]:
    """Return the groups in which to take items, of which `size` fit in the cache."""
    if not on_host(like):
        return [slice(None)]
    return [slice(first, first + max(size, 1)) for first in range(0, count, max(size, 1))]


def sum_groups(term: Callable[[Any], Any], items: Any) -> Any:
    """Add up `term` over groups of the items along the first axis of a pytree.

    The first leaf sets their size, which on the host fits in the cache.
    """
    first = jax.tree.leaves(items)[0]
    if not on_host(first):
        terms = lax.map(
            lambda item: term(jax.tree.map(operator.itemgetter(None), item)),
            items,
            batch_size=min(max(_TRACED_ENTRIES // first[0].size, 1), len(first)),
        )
        return jax.tree.map(lambda parts: parts.sum(0), terms)
    groups = cache_groups(first, len(first), _CACHED_ENTRIES // first[0].size)
    terms = (term(jax.tree.map(operator.itemgetter(group), items)) for group in groups)
    return functools.reduce(functools.partial(jax.tree.map, operator.add), terms)


def slice_rows(array: AnyArray, first: Any, count: int) -> AnyArray:
    """Return `count` rows from an index that a loop gives."""
    if on_host(array):
        return array[first : first + count]
    return lax.dynamic_slice_in_dim(array, first, count)
