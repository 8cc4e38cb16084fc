"""SOBI's bootstrap from sums over blocks, which reads the recording once for many draws.

A draw counts each block a random number of times. A product `x(t + τ) x(t)*` belongs to the block
of `t`, so no lag crosses an artificial join.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxjd._solvers.api import diagonalize
from jaxjd.separation._backends import OnHost
from jaxjd.separation._channels import examine, from_moments
from jaxjd.separation._contrasts import Lags
from jaxjd.separation._recording import Recording
from jaxjd.separation._whitening import whitening_rows

#: The entries of the sums of blocks that are held at once.
_ENTRIES_AT_ONCE = 2**22


def _weighted_products(
    signals: NDArray, lags: tuple[int, ...], length: int, counts: NDArray
) -> NDArray:
    """Return the sums (draws, lags, N, N), with each block taken as often as `counts` says."""
    size, blocks = signals.shape[1], counts.shape[1]
    padded = np.pad(signals, ((0, blocks * length + max(lags) - len(signals)), (0, 0)))
    totals = np.zeros((len(counts), len(lags), size * size), signals.dtype)
    group = max(_ENTRIES_AT_ONCE // size**2, 1)
    for first in range(0, blocks, group):
        shares = counts[:, first : first + group]
        start, stop = first * length, (first + shares.shape[1]) * length
        now = padded[start:stop].reshape(-1, length, size).conj()
        for index, lag in enumerate(lags):
            later = padded[start + lag : stop + lag].reshape(now.shape)
            totals[:, index] += shares @ (later.mT @ now).reshape(len(now), -1)
    return totals.reshape(*totals.shape[:2], size, size)


def sobi_draws(
    rng: np.random.Generator,
    samples: NDArray,
    number: int,
    length: int,
    *,
    lags: tuple[int, ...],
    n_components: int,
    standardize: bool = True,
    **limits: Any,
) -> tuple[Any, Any]:
    """Return the unmixing and the mixing of `number` draws, each with its own whitening."""
    recording, count = Recording.of(samples), len(samples)
    original, blocks = examine(recording), -(-count // length)
    counts = rng.multinomial(blocks, np.full(blocks, 1 / blocks), number).astype(float)
    sums = _weighted_products(recording.through(original.gains).whole(), (0, *lags), length, counts)
    sizes = counts @ np.minimum(count - length * np.arange(blocks), length)
    sums /= (sizes[:, None] * (1 - np.array((0, *lags)) / count))[..., None, None]

    whiteners, dewhiteners, sets = [], [], []
    for covariance, lagged in zip(sums[:, 0], sums[:, 1:], strict=True):
        channels = from_moments(covariance, None, original.scales, 0 * original.scales, count, 0)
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
    solution = OnHost.solve(diagonalize, np.array(sets), **Lags.solver, **limits)
    return solution.diagonalizer @ np.array(whiteners), np.array(dewhiteners) @ solution.mixing
