"""The covariances of short blocks and of time-frequency cells, which are `adaptive`'s first stage.

Blocks tell sources apart by their changing power and their heavy tails, and cells by their spectra.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import constant_scale, namespace
from jaxjd._numerics.linalg import epsilon, singular_level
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
#: The usual level is the one that this share of the blocks stay below, since many may be pauses.
_USUAL_QUANTILE = 0.75
#: A block beyond this many times the usual level is turned down. The louder it is, the less it is
#: trusted, and from the square of this number on it counts as a usual block.
_LOUDEST = 16


def count_blocks(n_samples: int, size: int) -> int:
    """Return a power of two, because the solver is compiled anew for each number of matrices."""
    number = min(n_samples / max(BLOCK_LENGTH, 2 * size), max(_MOST_ENTRIES / size**2, 256))
    return min(2 ** round(math.log2(max(number, _FEWEST_BLOCKS))), 1 << n_samples.bit_length() - 1)


def _stretches(signals: AnyArray, number: int) -> AnyArray:
    """Cut signals (M, n) into (number, M, length). A rest is left out."""
    size, length = len(signals), signals.shape[1] // number
    return signals[:, : number * length].reshape(size, number, length).swapaxes(0, 1)


def _covariances(stretches: AnyArray) -> AnyArray:
    return stretches @ stretches.mT / stretches.shape[-1]


def _with_neighbours(extreme: Callable, values: AnyArray) -> AnyArray:
    padded = namespace(values).pad(values, 1, "edge")
    return extreme(extreme(padded[:-2], padded[2:]), values)


def _block_gains(blocks: AnyArray) -> AnyArray:
    """Return a factor for each block, which is zero in silence.

    The level of a block is the geometric mean of its principal variances. That does not depend on
    the mixing, and a burst of one source, such as a blink, hardly raises it. Noise or silence may
    reach partly into the next block, so that is treated alike.
    """
    xp, size, eps = namespace(blocks), blocks.shape[1], epsilon(blocks.dtype)
    covariances = _covariances(blocks - blocks.mean(-1, keepdims=True))
    powers = xp.trace(covariances, axis1=1, axis2=2) / size
    varies = powers > (size * eps * constant_scale(blocks[..., 0], 1)[:, 0]) ** 2
    ridges = xp.where(varies, size * singular_level(size, eps) * powers, 1)
    ridged = covariances + ridges[:, None, None] * xp.eye(size, dtype=blocks.dtype)
    pivots = xp.linalg.diagonal(xp.linalg.cholesky(xp.nan_to_num(ridged)))
    levels = xp.where(varies, xp.exp(2 * xp.log(pivots).mean(1)), 0)
    heard = _with_neighbours(xp.minimum, varies)
    # What is constant nearly throughout is no silence, but sources that move in steps.
    heard |= heard.sum() < _FEWEST_BLOCKS // _BLOCKS_PER_CELL
    rank = ((1 - _USUAL_QUANTILE) * varies.sum().astype(levels.dtype)).astype(np.int32)
    usual = xp.where(varies.any(), xp.sort(levels)[::-1][rank], 1)
    loudness = xp.maximum(_with_neighbours(xp.maximum, levels) / usual, _LOUDEST)
    return xp.where(heard, (xp.maximum(_LOUDEST**2 / loudness, 1) / loudness) ** 0.5, 0)


def levelled(white: Recording) -> tuple[AnyArray, AnyArray]:
    """Return the signals (M, n) with loud passages turned down, and the gain of each sample.

    A gain that all channels share leaves the mixing as it is. Silence becomes zero, and the rest
    has the mean zero and unit power.
    """
    xp, signals = white.xp, white.whole().T
    number = count_blocks(white.count, white.size)
    owners = np.minimum(np.arange(white.count) // (white.count // number), number - 1)
    gains = _block_gains(_stretches(signals, number))[owners]
    signals = (signals - (signals @ gains**2)[:, None] / (gains @ gains)) * gains
    power = xp.vecdot(signals, signals).mean() / (gains > 0).sum().astype(gains.dtype)
    signals *= power**-0.5
    return signals, gains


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
    covariances, share = _covariances(stretches), prior / (prior + stretches.shape[-1])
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
