"""Dealing rows into blocks of given sizes, so that little coupling is left between the blocks."""

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import fold, map_items, namespace, repeat_while
from jaxjd._numerics.linalg import epsilon, first_largest

#: Of two closed blocks the tighter one wins, since loose rows can fill any other place. With more
#: weight than this, a tight part of a larger block would win too.
_TIGHTNESS = 0.1
#: Squared couplings below this share of their mean count as equal, so rounding decides nothing.
_FAINT = 1e-6


def _best_block(pairs: AnyArray, free: AnyArray, size: AnyArray) -> AnyArray:
    """Grow a block from each free row, and return the one that is most nearly closed."""
    xp, index = namespace(pairs), np.arange(len(pairs))
    pairs = pairs * free * free[:, None]
    degrees = pairs.sum(1) + xp.finfo(pairs.dtype).tiny

    def grow(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        members, links, count = state
        newest = first_largest(xp.where(free & ~members, links / degrees, -1), 1)
        return members | (index == newest), links + pairs[newest[:, 0]], count + 1

    start = xp.eye(len(pairs), dtype=bool), pairs, xp.int32(1)
    members, links, _ = repeat_while(lambda state: state[2] < size, grow, start)
    leaks = (links * ~members).sum(1) / (_TIGHTNESS * (links * members).sum(1) + degrees.mean())
    return members[first_largest(xp.where(free, -leaks, -np.inf), 0)[0]]


def _swapped(pairs: AnyArray, labels: AnyArray) -> AnyArray:
    """Swap two rows for as long as that lowers the coupling between the blocks."""
    xp, size = namespace(pairs), len(pairs)

    def swap(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        labels, _, count = state
        same = labels == labels[:, None]
        links = pairs @ same.astype(pairs.dtype)
        moves = links - xp.linalg.diagonal(links)[:, None] - pairs
        gains = xp.where(same, 0, moves + moves.T - size * epsilon(pairs.dtype) * (links + links.T))
        one, other = divmod(first_largest(gains.ravel(), 0)[0], size)
        index, gained = np.arange(size), gains[one, other] > 0
        exchanged = labels[xp.where(index == one, other, xp.where(index == other, one, index))]
        return xp.where(gained, exchanged, labels), gained, count + 1

    start = labels, xp.asarray(True), xp.int32(0)
    return repeat_while(lambda state: state[1] & (state[2] < size**2), swap, start)[0]


def assign(pairs: AnyArray, sizes: tuple[int, ...]) -> AnyArray:
    """Return a label for each row, given the squared couplings (N, N) with a zero diagonal.

    If the sizes are true, the smallest blocks should choose first, because a large one could be
    filled with several of them. If they join true blocks, the other order may pack those better.
    """
    xp = namespace(pairs)
    pairs = pairs + _FAINT * pairs.mean() * (pairs > 0)

    def dealt(way: tuple[AnyArray, AnyArray]) -> AnyArray:
        weights, turns = way

        def place(labels: AnyArray, size: AnyArray) -> AnyArray:
            return xp.where(_best_block(weights, labels < 0, size), labels.max() + 1, labels)

        return _swapped(pairs, fold(place, xp.full(len(pairs), -1, np.int32), turns))

    # Squaring once more keeps many weak couplings of noise from outweighing a true one.
    weights, rising = xp.stack([pairs, pairs**2, pairs]), sorted(sizes)
    options = map_items(dealt, (weights, xp.asarray([rising, rising, rising[::-1]], np.int32)))
    left = (pairs * (options[:, None] != options[:, :, None])).sum((1, 2))
    return options[first_largest(-left, 0)[0]]
