"""The map of nonlinearity as a NumPy loop of `eigh` over pixels."""

import numpy as np


def leading(matrix: np.ndarray, rank: int) -> np.ndarray:
    return np.linalg.eigh(matrix)[1][:, -rank:]


def nonlinearity_map(pixels: np.ndarray, rank: int, n_neighbors: int, eta: float) -> np.ndarray:
    pixels = pixels - pixels.mean(0)
    prior, norms = leading(pixels.T @ pixels, rank), np.sum(pixels**2, 1)
    pull, distances = eta * prior @ prior.T, []
    for pixel in pixels:
        local = pixels[np.argsort(norms - 2 * pixels @ pixel)[: n_neighbors + 1]]
        distances.append(
            2 * (rank - np.sum((prior.T @ leading(pull + local.T @ local, rank)) ** 2))
        )
    return np.array(distances)
