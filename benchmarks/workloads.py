"""The sets that the solvers are timed on, one for each seed, and measures of a result."""

import jax
import numpy as np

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


def logdet(matrices: np.ndarray, rows: np.ndarray) -> float:
    return float(metrics.logdet_loss(matrices, rows).mean())


def off_diagonal(matrices: np.ndarray, rows: np.ndarray) -> float:
    return float(metrics.off_diagonal_rms(matrices, rows) / metrics.off_diagonal_rms(matrices))


def whitened_off_diagonal(matrices: np.ndarray, rows: np.ndarray) -> float:
    """Solvers scale their rows differently, so give each component unit mean power."""
    rows = rows / np.sqrt(np.einsum("in,nm,im->i", rows, matrices.mean(0), rows))[:, None]
    return float(metrics.off_diagonal_rms(matrices, rows))
