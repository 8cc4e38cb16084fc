"""Reading the segments of a recording: NumPy streams them in pieces, and JAX traces a loop."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import on_host
from jaxjd._numerics import loops

#: Segments (n_i, N), each with its centre.
Segments = Sequence[tuple[AnyArray, AnyArray]]


def gaps_in(run: np.ndarray) -> np.ndarray:
    """Return which rows hold NaN, without a copy of the run."""
    return np.isnan(run.sum(1, dtype=np.promote_types(run.dtype, float)))  # type: ignore[no-any-return]


def between_gaps(run: AnyArray) -> list[AnyArray]:
    """Return the stretches of a run that have no NaN. Only the host knows of gaps."""
    if not on_host(run) or not np.isnan(run.sum(dtype=np.promote_types(run.dtype, float))):
        return [run]
    edges = np.flatnonzero(np.diff(gaps_in(run), prepend=True, append=True))
    return [run[first:last] for first, last in edges.reshape(-1, 2)]


def _windows(segments: Segments, reach: int, width: int) -> Iterator[np.ndarray]:
    """Cut long segments, and pack short ones into one window with zeros between them."""
    packed: list[np.ndarray] = []
    for segment, centre in segments:
        for first in range(0, len(segment), width):
            part = segment[first : first + width + reach] - centre
            if missing := min(width, len(segment) - first) + reach - len(part):
                part = np.concatenate([part, np.zeros((missing, part.shape[1]), part.dtype)])
            if first + width < len(segment):
                yield part
                continue
            packed.append(part)
            if sum(map(len, packed)) >= width:
                yield np.concatenate(packed)
                packed = []
    if packed:
        yield np.concatenate(packed)


def sum_windows(term: Callable, segments: Segments, reach: int, width: int) -> Any:
    """Sum `term` over centred windows of `width` rows, each with the `reach` rows that follow."""
    if on_host(segments[0]):
        terms = map(term, _windows(segments, reach, width))
        return functools.reduce(functools.partial(jax.tree.map, operator.iadd), terms)
    # Zeros keep a lag from reaching into the next segment.
    parts = [jnp.pad(segment - centre, ((0, reach), (0, 0))) for segment, centre in segments]
    signals, centre = segments[0] if len(parts) == 1 else (jnp.concatenate(parts), 0)
    count, width = len(signals), min(len(signals), width)

    @jax.checkpoint
    def term_at(first: Any) -> Any:
        index = first + jnp.arange(width + reach, dtype=jnp.int32)
        centred = jnp.take(signals, index, 0, mode="clip") - centre
        return term(jnp.where(index[:, None] < count, centred, 0))

    firsts = jnp.arange(0, count, width, dtype=jnp.int32)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term_at, firsts[0]))
    return loops.scan(
        lambda total, first: (jax.tree.map(jnp.add, total, term_at(first)), None), zeros, firsts
    )[0]


def map_stretches(term: Callable, segments: Segments, number: int, length: int) -> AnyArray:
    """Stack `term` of the first `number` centred stretches of this length, across the joins."""
    if not on_host(segments[0]):
        signals = jnp.concatenate([segment - centre for segment, centre in segments])
        return jax.vmap(term)(signals[: number * length].reshape(number, length, -1))
    starts = np.cumsum([0, *(len(segment) for segment, _ in segments)])

    def stretch(first: int) -> np.ndarray:
        after = np.searchsorted(starts, first, "right") - 1
        parts = [
            segments[index][0][max(first - starts[index], 0) : first + length - starts[index]]
            - segments[index][1]
            for index in range(after, np.searchsorted(starts, first + length))
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)  # type: ignore[no-any-return]

    return np.stack([term(stretch(index * length)) for index in range(number)])
