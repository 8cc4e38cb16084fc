"""The ranks of draws, by the way that is fast in NumPy and by the one that is fast in JAX.

A doubled rank is the number of values below one, plus the number that are not above it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxjd._arguments.arrays import AnyArray


def _of_sorted(ordered: NDArray) -> NDArray:
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1])).astype(np.int32)
    ends = np.append(starts[1:], np.int32(len(ordered)))
    return np.repeat(starts + ends, ends - starts)


def _by_indices(values: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    order, count = np.argsort(values), len(values)
    ordered, (own, folded) = values[order], np.empty((2, count), np.int32)
    distances = np.maximum(ordered[count // 2] - ordered, ordered - ordered[(count - 1) // 2])
    # They fall and then rise, so a merge sorts them in one pass.
    outward = np.argsort(distances, kind="stable")
    own[order], folded[order[outward]] = _of_sorted(ordered), _of_sorted(distances[outward])
    return ordered, own, folded


def _by_search(values: Array) -> tuple[Array, Array, Array]:
    """XLA sorts values far faster without an index, and their places can then be looked up."""
    count, ordered = len(values), lax.sort(values, is_stable=False)
    places = jnp.arange(count, dtype=jnp.int32)
    last_of_run = jnp.append(ordered[1:] != ordered[:-1], True)
    run_ends = lax.cummin(jnp.where(last_of_run, places + 1, count), reverse=True)

    def rank_of(queries: Array) -> Array:
        below = jnp.zeros_like(places)
        for power in reversed(range(count.bit_length())):
            trial = jnp.minimum(below + 2**power, count)
            below = jnp.where(ordered.at[trial - 1].get(mode="clip") < queries, trial, below)
        nearest = jnp.minimum(below, count - 1)
        return below + jnp.where(ordered[nearest] == queries, run_ends[nearest], below)

    lower, upper = ordered[(count - 1) // 2], ordered[count // 2]
    own, mirrored = rank_of(values), rank_of(lower + (upper - values))
    # Values at the median are their own mirror images, and share the lowest ranks.
    at_median = own == mirrored
    return ordered, own, jnp.where(at_median, at_median.sum(dtype=own.dtype), abs(own - mirrored))


def doubled_ranks(values: AnyArray) -> tuple[AnyArray, ...]:
    """Return each row sorted, its doubled ranks, and those of its distances to the median."""
    if isinstance(values, np.ndarray):
        return tuple(map(np.stack, zip(*map(_by_indices, values), strict=True)))
    return jax.vmap(_by_search)(values)
