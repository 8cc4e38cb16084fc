"""The covariances of short blocks and of time-frequency cells, which are `adaptive`'s first stage.

Blocks tell sources apart by their changing power and their heavy tails, and cells by their spectra.
"""

import math

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.memory import require_memory
from jaxjd._arrays import namespace, stop_gradient
from jaxjd._recordings.adaptive.bad_stretches import usable_blocks
from jaxjd._recordings.recording import Recording

#: A block has about this many samples, or two for each component if that is more.
BLOCK_LENGTH = 64
#: A short recording gets shorter blocks, so that there are still 8 bands. A long one gets longer
#: blocks, so that the matrices have at most this many entries, or else are 256.
_FEWEST_BLOCKS, _MOST_ENTRIES = 32, 2**20
#: All matrices weigh the same, so the spectra get a fifth of the weight. With more, the sources of
#: EEG become less independent, and with less, coloured sources come apart less well.
_BLOCKS_PER_CELL, _MOST_BANDS = 4, 32
#: Each covariance is shrunk toward the mean of its kind, as if by this many further samples.
_BLOCK_PRIOR, _CELL_PRIOR = 32, 8
#: Either stage holds about this many copies of the whitened signals at once.
_COPIES = 4


def count_blocks(n_samples: int, size: int) -> int:
    """Return a power of two, because the solver is compiled anew for each number of matrices."""
    number = min(n_samples / max(BLOCK_LENGTH, 2 * size), max(_MOST_ENTRIES / size**2, 256))
    return min(2 ** round(math.log2(max(number, _FEWEST_BLOCKS))), 1 << n_samples.bit_length() - 1)


def _stretches(signals: AnyArray, number: int) -> AnyArray:
    """Cut signals (M, n) into (number, M, length). A rest is left out."""
    size, length = len(signals), signals.shape[1] // number
    return signals[:, : number * length].reshape(size, number, length).swapaxes(0, 1)


def heard_signals(white: Recording) -> tuple[AnyArray, AnyArray]:
    """Return the signals (M, n), and which samples lie outside silence and loud noise.

    Those have the mean zero and unit power, and the others are zero.
    """
    require_memory(
        f"{white.count} samples of {white.size} components",
        _COPIES * white.count * white.size * white.peaks.dtype.itemsize,
        "lower n_components or the sampling rate, or use sobi, which holds no copy of them",
    )
    xp, signals = white.xp, white.whole().T
    number = count_blocks(white.count, white.size)
    owners = np.minimum(np.arange(white.count) // (white.count // number), number - 1)
    heard = usable_blocks(stop_gradient(_stretches(signals, number)))[owners].astype(signals.dtype)
    signals -= (signals @ heard)[:, None] / heard.sum()
    signals *= heard[None]
    signals *= (xp.vecdot(signals, signals).mean() / heard.sum()) ** -0.5
    return signals, heard > 0


def _cosine_transform(stretches: AnyArray) -> AnyArray:
    """Return the DCT-II of the last axis, through which far less leaks than through the DFT."""
    xp, length = namespace(stretches), stretches.shape[-1]
    spectra = xp.fft.rfft(
        xp.concatenate([stretches[..., ::2], stretches[..., 1::2][..., ::-1]], -1)
    )
    turns = np.exp(-0.5j * np.pi * np.arange(spectra.shape[-1]) / length) * (2 / length) ** 0.5
    spectra = spectra * turns.astype(spectra.dtype)
    return xp.concatenate([spectra.real, -spectra.imag[..., (length - 1) // 2 : 0 : -1]], -1)


def _shrunk(stretches: AnyArray, prior: int) -> AnyArray:
    """Return the covariances of (n, ..., M, length), shrunk toward their mean over the n."""
    length = stretches.shape[-1]
    covariances, share = stretches @ stretches.mT / length, prior / (prior + length)
    return (1 - share) * covariances + share * covariances.mean(0)


def cell_covariances(signals: AnyArray) -> AnyArray:
    """Return the covariances of the blocks of signals (M, n), and then those of the cells."""
    xp, (size, count) = namespace(signals), signals.shape
    number = count_blocks(count, size)
    n_cells = max(number // _BLOCKS_PER_CELL, 1)
    n_bands = min(n_cells, _MOST_BANDS)
    spectra = _cosine_transform(_stretches(signals, n_cells // n_bands))
    width = spectra.shape[-1] // n_bands
    cells = spectra[..., : n_bands * width].reshape(-1, size, n_bands, width).swapaxes(1, 2)
    blocks = _shrunk(_stretches(signals, number), _BLOCK_PRIOR)
    return xp.concatenate([blocks, _shrunk(cells, _CELL_PRIOR).reshape(-1, size, size)])
