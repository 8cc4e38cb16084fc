"""Undoing the order and the signs of the components, which the posterior leaves free."""

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import namespace, settle
from jaxjd._numerics.linalg import leading_signs, polar_factor
from jaxjd._numerics.matching import match_greedily
from jaxjd.bayes._posterior import mean_of_draws

_MOST_PASSES = 3


def _matched(rows: AnyArray, reference: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return which row of each draw goes with each row of `reference`, and with which sign."""
    xp = namespace(rows)
    overlaps = xp.tensordot(rows, reference, (-1, -1)).mT
    orders = match_greedily(abs(overlaps))
    chosen = xp.take_along_axis(overlaps, orders[..., None], -1)
    return orders, 1 - 2 * (chosen < 0).astype(rows.dtype)


def matched_to(rows: AnyArray, reference: AnyArray) -> AnyArray:
    """Return matrices (..., M, N) with their rows in the order and the signs of `reference`."""
    orders, signs = _matched(rows, reference)
    return signs * namespace(rows).take_along_axis(rows, orders[..., None], -2)


def _in_order(rows: AnyArray, orders: AnyArray) -> AnyArray:
    """Reorder the third axis of draws. NumPy moves whole rows far faster than single entries."""
    chains, draws, _ = np.indices(orders.shape, np.int32, sparse=True)
    return rows[chains, draws, orders]


def align(rows: AnyArray, diagonals: AnyArray, reference: AnyArray) -> tuple[AnyArray, ...]:
    """Return the draws (chain, draw, ...) aligned, and the orthonormal mean of `rows`.

    The mean replaces `reference` after each pass. It ends in the form of a `Solution`:
    sorted by falling mean diagonal, with the largest entry of each row positive.
    """
    xp = namespace(rows)

    def refine(state: tuple[AnyArray, ...]) -> tuple[tuple[AnyArray, ...], AnyArray]:
        orders, signs = _matched(rows, state[0])
        mean = polar_factor(mean_of_draws(signs * _in_order(rows, orders)))
        return (mean, orders, signs), (orders != state[1]).any() | (signs != state[2]).any()

    start = reference, xp.zeros(rows.shape[:3], np.int32), xp.zeros_like(rows[..., :1])
    mean, orders, signs = settle(refine, start, _MOST_PASSES)
    ranking = xp.argsort(-mean_of_draws(_in_order(diagonals.mean(2), orders)))
    flips = leading_signs(mean)
    orders, signs = orders[..., ranking], (flips * signs)[:, :, ranking]
    rows, diagonals = signs * _in_order(rows, orders), _in_order(diagonals.mT, orders).mT
    return rows, diagonals, (flips * mean)[ranking]
