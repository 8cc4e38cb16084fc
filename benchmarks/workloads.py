"""The sets that the solvers are timed on, one for each seed, and measures of a result."""

import os
import sys
from collections.abc import Iterator

import jax
import numpy as np
from scipy import ndimage
from scipy.signal import hilbert, lfilter

from benchmarks.timing import KEYS, recording
from jaxjd import metrics, simulate


def mixed(count: int, size: int) -> list[np.ndarray]:
    return [np.array(simulate.mixed(key, count, size).matrices) for key in KEYS]


def mixed_batches(members: int, count: int, size: int, dtype: type = float) -> list[np.ndarray]:
    draw = jax.vmap(lambda key: simulate.mixed(key, count, size, dtype=dtype).matrices)
    return [np.array(draw(jax.random.split(key, members))) for key in KEYS]


def rotated(count: int, size: int, alpha: float) -> list[np.ndarray]:
    return [np.array(simulate.rotated(key, count, size, alpha).matrices) for key in KEYS]


def eeg_blocks() -> list[np.ndarray]:
    if (signal := recording("eeg")) is None:
        return []
    return [np.array([np.cov(block.T) for block in signal.reshape(60, 256, 32)])]


def eeg_likeness() -> np.ndarray:
    """Return two minutes of 32 simulated channels whose sets are about as hard as those of EEG.

    There are more sources than channels, each with its own colour and a slowly changing power.
    """
    rng, n_samples, n_sources = np.random.default_rng(0), 15_360, 96
    poles, noise = rng.uniform(0.7, 0.97, n_sources), rng.normal(size=(2, n_sources, n_samples))
    sources = np.array(
        [lfilter([1], [1, -pole], one) for pole, one in zip(poles, noise[0], strict=True)]
    )
    swell = ndimage.gaussian_filter1d(noise[1], 128)
    sources *= np.exp(0.4 * swell / swell.std())
    return sources.T @ (rng.normal(size=(n_sources, 32)) / np.arange(1, n_sources + 1)[:, None])


def eeg_or_likeness() -> np.ndarray:
    if os.environ.get("JAXJD_DATA_DIR"):
        return np.asarray(recording("eeg"), float)
    print("(JAXJD_DATA_DIR is not set, so a simulation stands in for the EEG)", file=sys.stderr)
    return eeg_likeness()


def excerpts(signal: np.ndarray, batch: int, n_samples: int, size: int) -> Iterator[np.ndarray]:
    """Yield pieces (n_samples, size) of a recording, at random times and on random channels."""
    rng = np.random.default_rng(0)
    for start in rng.integers(len(signal) - n_samples, size=batch):
        yield signal[start : start + n_samples, rng.permutation(signal.shape[1])[:size]]


def covariance_sets(
    signal: np.ndarray, batch: int, count: int, size: int, dtype: str = "f4"
) -> np.ndarray:
    """Return the covariances of `count` consecutive blocks of each of the `excerpts`.

    A block has 256 samples. Complex sets are those of the analytic signal.
    """
    length, signal = 256, hilbert(signal, axis=0) if np.dtype(dtype).kind == "c" else signal
    sets = np.empty((batch, count, size, size), dtype)
    for member, piece in enumerate(excerpts(signal, batch, count * length, size)):
        blocks = piece.reshape(count, length, size)
        blocks = blocks - blocks.mean(1, keepdims=True)
        sets[member] = blocks.mT @ blocks.conj() / length
    return sets


def logdet(matrices: np.ndarray, rows: np.ndarray) -> float:
    return float(metrics.logdet_loss(matrices, rows).mean())


def off_diagonal(matrices: np.ndarray, rows: np.ndarray) -> float:
    return float(metrics.off_diagonal_rms(matrices, rows) / metrics.off_diagonal_rms(matrices))


def whitened_off_diagonal(matrices: np.ndarray, rows: np.ndarray) -> float:
    """Solvers scale their rows differently, so give each component unit mean power."""
    rows = rows / np.sqrt(np.einsum("in,nm,im->i", rows, matrices.mean(0), rows))[:, None]
    return float(metrics.off_diagonal_rms(matrices, rows))
