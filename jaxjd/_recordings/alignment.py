"""Comparing a separation with another one of the same sources."""

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import constant_scale, namespace, reciprocal, stop_gradient
from jaxjd._numerics.matching import match_greedily


def _paired(unmixing: AnyArray, mixing: AnyArray, overlap: AnyArray) -> tuple[AnyArray, ...]:
    """Return the components that continue earlier ones, with their signs, and their indices.

    Row i of `overlap` says how much earlier component i holds of each of these, which may be more.
    """
    xp, (count, size) = namespace(unmixing), overlap.shape
    closeness = xp.pad(abs(stop_gradient(overlap)), ((0, size - count), (0, 0)))
    order = match_greedily(closeness)[:count]
    links = xp.diagonal(overlap[:, order])
    phases = xp.where(links == 0, 1, links * reciprocal(abs(links)))
    return phases[:, None] * unmixing[order], mixing[:, order] * phases.conj(), order


def unit_length(rows: AnyArray) -> AnyArray:
    """Return the rows, each divided by its norm."""
    rows = rows / constant_scale(rows, 1)
    return rows * reciprocal(namespace(rows).linalg.norm(rows, axis=1, keepdims=True))


def align(unmixing: AnyArray, mixing: AnyArray, reference: AnyArray) -> tuple[AnyArray, ...]:
    """Put a separation in the order and the signs of the one whose mixing is `reference`."""
    return _paired(unmixing, mixing, unit_length(unmixing @ reference).conj().T)[:2]


def follow(unmixing: AnyArray, mixing: AnyArray, filters: AnyArray) -> tuple[AnyArray, ...]:
    """Return the components that best correlate with the outputs of `filters`, and the indices."""
    return _paired(unmixing, mixing, unit_length(stop_gradient(filters) @ mixing))


def purities(overlaps: AnyArray) -> AnyArray:
    """Return how much more of a source's partner it holds than of each other source.

    `overlaps` (..., M, M) holds the sources of aligned draws in terms of those of the estimate. Two
    sources that are rotated by θ have `cos 2θ`, which at random averages 0.64.
    """
    xp, powers = namespace(overlaps), abs(overlaps) ** 2
    own = xp.linalg.diagonal(powers)[..., None]
    others = xp.where(np.eye(powers.shape[-1], dtype=bool), 0, powers)
    return xp.maximum(own - others, 0) * reciprocal(own + others)
