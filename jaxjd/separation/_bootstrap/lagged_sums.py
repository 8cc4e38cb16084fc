"""SOBI's bootstrap from sums over blocks, which reads the recording once for many draws.

A draw counts each block a random number of times. A product `x(t + τ) x(t)*` belongs to the block
of `t`, so no lag crosses an artificial join.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxjd._recordings.channels import Channels, from_moments
from jaxjd._recordings.contrasts import Lags
from jaxjd._recordings.fit import solve_set
from jaxjd._recordings.whitening import whitening_rows

#: The entries of the sums of blocks that are held at once.
_ENTRIES_AT_ONCE = 2**22


class Blocks(NamedTuple):
    """Consecutive blocks of standardized segments.

    Attributes
    ----------
    samples : (n_blocks, length + longest lag, N)
        Each block with the samples that follow it, which past the end of its segment are zero.
    pairs : (n_blocks, 1 + n_lags)
        The number of its products at lag zero and at each lag.
    owners : (n_blocks,)
        Its segment.
    """

    samples: NDArray
    pairs: NDArray
    owners: NDArray

    @classmethod
    def of(cls, segments: Sequence[NDArray], length: int, lags: tuple[int, ...]) -> "Blocks":
        def cut(owner: int, segment: NDArray) -> tuple[NDArray, ...]:
            starts, width = np.arange(0, len(segment), length), length + max(lags)
            padded = np.pad(segment, ((0, starts[-1] + width - len(segment)), (0, 0)))
            pairs = np.clip(len(segment) - starts[:, None] - np.array((0, *lags)), 0, length)
            windows = np.lib.stride_tricks.sliding_window_view(padded, (width, padded.shape[1]))
            return windows[::length, 0], pairs, np.full(len(starts), owner)

        parts = [cut(*numbered) for numbered in enumerate(segments)]
        return cls(
            *(parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True)))
        )


def _weighted_products(blocks: NDArray, lags: tuple[int, ...], counts: NDArray) -> NDArray:
    """Return the sums (draws, lags, N, N), with each block taken as often as `counts` says."""
    length, size = blocks.shape[1] - max(lags), blocks.shape[2]
    totals = np.zeros((len(counts), len(lags), size * size), blocks.dtype)
    group = max(_ENTRIES_AT_ONCE // size**2, 1)
    for first in range(0, len(blocks), group):
        shares, some = counts[:, first : first + group], blocks[first : first + group]
        now = some[:, :length].conj()
        for index, lag in enumerate(lags):
            later = some[:, lag : lag + length]
            totals[:, index] += shares.astype(float) @ (later.mT @ now).reshape(len(now), -1)
    return totals.reshape(*totals.shape[:2], size, size)


def sobi_draws(
    original: Channels,
    blocks: Blocks,
    counts: NDArray,
    *,
    lags: tuple[int, ...],
    n_components: int,
    standardize: bool = True,
    **limits: Any,
) -> tuple[Any, Any]:
    """Return the unmixing and the mixing of draws, each with its own whitening.

    Each of the `blocks` is taken as often as `counts` (draws, blocks) says.
    """
    sums, count = _weighted_products(blocks.samples, (0, *lags), counts), blocks.pairs[:, 0].sum()
    sums /= np.maximum(counts @ blocks.pairs, 1)[..., None, None]

    whiteners, dewhiteners, sets = [], [], []
    for covariance, lagged in zip(sums[:, 0], sums[:, 1:], strict=True):
        channels = from_moments(covariance, None, original.scales, 0 * original.scales, count)
        if channels.rank < n_components:
            raise ValueError(
                f"a resampled recording has rank {channels.rank}, so some component lives in only "
                "a few blocks; lower n_components"
            )
        rows = whitening_rows(channels, n_components, standardize)
        whiteners.append(rows * channels.gains)
        dewhiteners.append(channels.scales[:, None] * (channels.correlation @ rows.conj().T))
        within = whiteners[-1] * original.scales
        sets.append(within @ lagged @ within.conj().T)
    solution = solve_set(Lags(lags), np.array(sets), count, **limits)
    return solution.diagonalizer @ np.array(whiteners), np.array(dewhiteners) @ solution.mixing
