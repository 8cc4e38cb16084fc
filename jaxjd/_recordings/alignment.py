"""Comparing a separation with another one of the same sources."""

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import namespace, reciprocal, stop_gradient
from jaxjd._numerics.matching import match_greedily


def align(unmixing: AnyArray, mixing: AnyArray, reference: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Put a separation in the order and the signs of the one whose mixing is `reference`."""
    xp, overlap = namespace(unmixing), unmixing @ reference
    overlap = overlap * reciprocal(xp.linalg.norm(overlap, axis=1, keepdims=True))
    order = match_greedily(abs(stop_gradient(overlap.T)))
    links = xp.diagonal(overlap[order])
    phases = xp.where(links == 0, 1, links * reciprocal(abs(links)))
    return phases.conj()[:, None] * unmixing[order], mixing[:, order] * phases


def purities(overlaps: AnyArray) -> AnyArray:
    """Return how much more of a source's partner it holds than of each other source.

    `overlaps` (..., M, M) holds the sources of aligned draws in terms of those of the estimate. Two
    sources that are rotated by θ have `cos 2θ`, which at random averages 0.64.
    """
    xp, powers = namespace(overlaps), abs(overlaps) ** 2
    own = xp.linalg.diagonal(powers)[..., None]
    others = xp.where(np.eye(powers.shape[-1], dtype=bool), 0, powers)
    return xp.maximum(own - others, 0) * reciprocal(own + others)
