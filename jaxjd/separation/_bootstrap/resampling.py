"""The parts of a block bootstrap: the length of a block, and the resampled rows."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import namespace, reciprocal

#: The autocorrelations are estimated from no more samples than this.
_MOST_SAMPLES = 2**17
#: An autocorrelation has died away after this many insignificant lags in a row.
_QUIET_LAGS = 5
#: A stretch is made of at least this many blocks.
_FEWEST_BLOCKS = 8


def _memory(series: AnyArray, power: int) -> AnyArray:
    """Return the largest mean lag `Σ |k| c(k) / Σ c(k)` of `c = |ρ|^power`, over the columns."""
    xp, count = namespace(series), len(series)
    spectra = abs(xp.fft.fft(series - series.mean(0), 2 ** math.ceil(math.log2(1.25 * count)), 0))
    covariances = abs(xp.fft.ifft(spectra**2, axis=0)[: count // 4 + _QUIET_LAGS])
    correlations = covariances * reciprocal(covariances[0])
    # The noise of an autocorrelation grows with the dependence itself.
    noise = 4 * math.log10(count) / count * (2 * xp.cumsum(correlations**2, 0) - 1)
    loud = xp.cumsum(correlations**2 > noise, 0)
    quiet = xp.cumsum(loud[_QUIET_LAGS:] == loud[:-_QUIET_LAGS], 0)
    terms = xp.where(quiet[:-1] == 0, correlations[1 : len(quiet)] ** power, 0)
    lags = np.arange(1, len(quiet), dtype=terms.dtype)
    return (2 * lags @ terms / (1 + 2 * terms.sum(0))).max()


def best_block_length(sources: AnyArray, strata: int) -> AnyArray:
    """Return the block length of Politis and White (2004) for products of the sources (n, M).

    The autocovariance of the product of two independent sources is the product of theirs, so the
    slowest source decides. Changes of power count too, unless strata keep them in place.
    """
    xp, stretch = namespace(sources), len(sources) // strata
    sources = sources[:_MOST_SAMPLES]
    memory = _memory(sources, 2)
    if strata == 1:
        memory = xp.maximum(memory, _memory(abs(sources) ** 2, 1))
    length = xp.nan_to_num(1.5 * memory**2 * stretch) ** (1 / 3)
    return xp.clip(xp.ceil(length), 1, max(stretch // _FEWEST_BLOCKS, 1)).astype("int32")


class Design(NamedTuple):
    """How to draw `n_samples` in blocks, each from the stratum that it goes into."""

    n_samples: int
    strata: int
    block_length: AnyArray

    def rows(self, randomness: AnyArray) -> AnyArray:
        """Return the rows of one draw, from a key or on the host from a NumPy generator.

        A block that passes the end of its stratum goes on at the start.
        """
        stretch = self.n_samples // self.strata
        stratum, place = np.divmod(np.arange(stretch * self.strata, dtype=np.int32), stretch)
        starts: AnyArray
        if isinstance(randomness, np.random.Generator):
            starts = randomness.integers(
                stretch, size=(self.strata, place[-1] // self.block_length + 1)
            )
        else:
            starts = jax.random.randint(
                randomness, (self.strata, place[-1] + 1), 0, stretch, np.int32
            )
        block, offset = place // self.block_length, place % self.block_length
        return stratum * stretch + (starts[stratum, block] + offset) % stretch
