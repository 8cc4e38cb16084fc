"""Mixtures of each kind of independent source, and two measures of a separation."""

import numpy as np
from scipy.signal import lfilter
from scipy.stats import differential_entropy


def _resonance(rng: np.random.Generator, count: int) -> np.ndarray:
    pole = 0.9 * np.exp(1j * rng.uniform(0.1, 3))
    return lfilter([1], np.poly([pole, pole.conjugate()]), rng.normal(size=count))


def _swelling(rng: np.random.Generator, count: int) -> np.ndarray:
    levels = np.exp(0.5 * rng.normal(size=20))
    return levels[np.arange(count) * len(levels) // count] * rng.normal(size=count)


_SOURCES = {
    "heavy tails": lambda rng, count: rng.laplace(size=count),
    "light tails": lambda rng, count: rng.uniform(size=count),
    "coloured": _resonance,
    "changing power": _swelling,
}
KINDS = *_SOURCES, "one of each"


def mixed(sources: np.ndarray, noise: float = 0, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return a random mixture of the standardized sources, and its mixing."""
    rng = np.random.default_rng([seed, 1])
    mixing = rng.normal(size=(sources.shape[1],) * 2)
    data = (sources - sources.mean(0)) / sources.std(0) @ mixing.T
    return data + noise * data.std(0) * rng.normal(size=data.shape), mixing


def simulated(
    kind: str, size: int = 12, count: int = 10_000, noise: float = 0, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return `mixed` sources of one of the `KINDS`."""
    rng = np.random.default_rng(seed)
    draws = [_SOURCES[kind]] if kind in _SOURCES else list(_SOURCES.values())
    sources = [draws[index % len(draws)](rng, count) for index in range(size)]
    return mixed(np.transpose(sources), noise, seed)


def amari(unmixing: np.ndarray, mixing: np.ndarray) -> float:
    """Return the Amari index between 0 and 1, for filters whose outputs have unit variance."""
    product = np.abs(np.asarray(unmixing, float) @ mixing)
    product /= np.linalg.norm(product, axis=1, keepdims=True)
    leaks = sum((product.sum(axis) / product.max(axis) - 1).sum() for axis in (0, 1))
    return leaks / (2 * len(mixing) * (len(mixing) - 1))


def information_removed(unmixing: np.ndarray, data: np.ndarray) -> float:
    """Return how much less mutual information the sources have than the channels, in bits."""
    rows = np.asarray(unmixing, float)
    before, after = (differential_entropy(one, method="vasicek") for one in (data, data @ rows.T))
    return (before.sum() - after.sum() + np.linalg.slogdet(rows)[1]) / np.log(2)
