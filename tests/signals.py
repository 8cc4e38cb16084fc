"""Recordings with known sources."""

import numpy as np
from scipy.signal import lfilter


def mixture(count=4000, size=3, noise=0.0, seed=0):
    """Return data, sources and mixing. The sources differ in spectrum, kurtosis and envelope."""
    rng = np.random.default_rng(seed)
    envelopes = 1.1 + np.sin(np.outer(np.arange(count), [0.004, 0.007, 0.0105]))
    shocks = (envelopes * rng.laplace(size=(count, 3))).T
    sources = np.transpose(
        [lfilter([1], [1, -pole], one) for pole, one in zip((0.9, 0.4, -0.7), shocks, strict=True)]
    )
    sources = (sources - sources.mean(0)) / sources.std(0)
    mixing = np.eye(size, 3) + 0.4 * rng.normal(size=(size, 3))
    return (
        sources @ mixing.T + noise * rng.normal(size=(count, size)) + np.arange(size),
        sources,
        mixing,
    )


def labelled_epochs(n_classes=2, size=5, seed=0):
    """Return epochs, labels and mixing. Class c has extra power in source c."""
    rng = np.random.default_rng(seed)
    labels, mixing = np.arange(60) % n_classes, rng.normal(size=(size, size))
    gains = 1 + (np.arange(size) == labels[:, None]) * (1 + 0.3 * np.arange(size))
    return mixing @ (gains[..., None] * rng.normal(size=(60, size, 100))), labels, mixing


def least_correlation(found, truth):
    """Return how well the worst recovered of the true sources is recovered."""
    count = truth.shape[1]
    return np.abs(np.corrcoef(np.transpose(found), truth.T)[:-count, -count:]).max(0).min()


def autoregressive(rng, count, size):
    """Return Gaussian sources (count, size) of unit variance, each with its own spectrum."""
    poles = np.linspace(-0.8, 0.9, size)
    return np.transpose(
        [lfilter([(1 - p * p) ** 0.5], [1, -p], rng.normal(size=count)) for p in poles]
    )
