"""Algorithm 1 of the JADOC paper in plain NumPy: a baseline, and a reference for the tests."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import expm


def golden_section(function: Callable[[float], float], width: float = 1e-8) -> float:
    """Minimize `function` on [0, 1]."""
    ratio = (np.sqrt(5) - 1) / 2
    low, left, right, high = 0.0, 1 - ratio, ratio, 1.0
    at_left, at_right = function(left), function(right)
    while high - low > width:
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = high - ratio * (high - low)
            at_left = function(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + ratio * (high - low)
            at_right = function(right)
    return (low + high) / 2


def steps(matrices: np.ndarray, rank: int | None = None) -> Iterator[np.ndarray]:
    """Yield `B` after each step, with `λ0` equal to the mean eigenvalue."""
    count, size, _ = matrices.shape
    rank = rank or -(-size // count)
    values, vectors = np.linalg.eigh(matrices)
    factors = vectors[:, :, -rank:] * np.sqrt(values[:, None, -rank:])
    ridge = values.mean() + values[:, :-rank].sum() / (size * count)
    rows = np.eye(size, dtype=matrices.dtype)
    for step in range(1, 101):
        diagonals = ridge + np.sum(np.abs(factors) ** 2, 2)
        flat, scaled = np.hstack(factors), np.hstack(factors / diagonals[:, :, None])
        moment = scaled @ flat.conj().T / count
        gradient = np.tril(moment - moment.conj().T, -1)
        rms = np.sqrt(np.sum(np.abs(gradient) ** 2) / (size * (size - 1) / 2))
        if rms < 1e-4 and step > 10:
            return
        ratios = (1 / diagonals).T @ diagonals / count
        update = -gradient / np.maximum(ratios + ratios.T - 2, 0.01)
        generator = update - update.conj().T
        change = expm(generator) @ factors - factors
        linear = 2 * np.sum((change * factors.conj()).real, 2) / diagonals
        quadratic = np.sum(np.abs(change) ** 2, 2) / diagonals

        def rise(
            alpha: float, linear: np.ndarray = linear, quadratic: np.ndarray = quadratic
        ) -> float:
            return np.log1p(alpha * linear + alpha**2 * quadratic).sum()

        rotation = expm(np.log(1 + golden_section(rise) * (np.e - 1)) * generator)
        rows, factors = rotation @ rows, rotation @ factors
        yield rows


def jadoc(matrices: np.ndarray) -> np.ndarray:
    """Return the last `B`."""
    for rows in steps(matrices):  # noqa: B007
        pass
    return rows
