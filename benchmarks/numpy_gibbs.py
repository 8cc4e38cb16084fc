"""Zhong and Girolami's column-wise sampler in plain NumPy, with their slice scheme.

It is the scheme with the most effective samples in their Table 2.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator
from scipy.linalg import null_space


def slice_step(
    rng: Generator, logdensity: Callable[[float], float], angle: float, end: float
) -> float:
    level, low, high = logdensity(angle) - rng.exponential(), 0.0, end
    while logdensity(trial := low + (high - low) * rng.random()) < level:
        low, high = (trial, high) if trial < angle else (low, trial)
    return trial


def vector_step(rng: Generator, matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    point, power = vector @ vectors, len(vector) - 2
    for index in range(len(point)):
        own, point[index] = abs(point[index]), 0
        length = np.linalg.norm(point)
        direction = point / length
        gap = values[index] - values @ direction**2

        def logdensity(angle: float, gap: float = gap) -> float:
            return gap * math.cos(angle) ** 2 + power * math.log(math.sin(angle))

        angle = slice_step(rng, logdensity, math.atan2(length, own), math.pi / 2)
        point = math.sin(angle) * direction
        point[index] = math.cos(angle)
    return vectors @ (point * rng.choice([-1, 1], len(point)))


def matrix_step(rng: Generator, matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Update (N, p) `columns` under one matrix each: singly, or in pairs where p = N."""
    columns = columns.copy()
    size, count = columns.shape
    if count < size:
        for index in range(count):
            basis = null_space(np.delete(columns, index, 1).T)
            point = vector_step(rng, basis.T @ matrices[index] @ basis, columns[:, index] @ basis)
            columns[:, index] = basis @ point
        return columns
    for first, second in itertools.combinations(range(count), 2):
        basis = null_space(np.delete(columns, [first, second], 1).T)
        gap = basis.T @ (matrices[first] - matrices[second]) @ basis
        x, y = vector_step(rng, gap, columns[:, first] @ basis)
        columns[:, [first, second]] = basis @ np.array([[x, -y], [y, x]])
    return columns


def matrix_chain(rng: Generator, matrices: np.ndarray, columns: np.ndarray) -> Iterator[np.ndarray]:
    while True:
        columns = matrix_step(rng, matrices, columns)
        yield columns


def gibbs_chain(rng: Generator, matrices: np.ndarray, columns: np.ndarray) -> Iterator[np.ndarray]:
    """Algorithm 1, with the default priors of jaxjd."""
    (count, size, _), rank = matrices.shape, columns.shape[1]
    parts, noise, spread = (matrices + matrices.mT) / 2, np.ones(count), np.ones(count)
    while True:
        shrinkage = (spread / (1 + spread))[:, None]
        values = shrinkage * np.sum(parts @ columns * columns, 1)
        values += np.sqrt(shrinkage * noise[:, None]) * rng.normal(size=(count, rank))
        residual = np.sum((matrices - (columns * values[:, None]) @ columns.T) ** 2, (1, 2))
        power = np.sum(values**2, 1)
        noise = (residual + power / spread) / 2 / rng.gamma(1e-3 + (size**2 + rank) / 2, size=count)
        spread = (0.5 + power / noise / 2) / rng.gamma(0.5 + rank / 2, size=count)
        columns = matrix_step(rng, np.tensordot(values.T / noise, parts, 1), columns)
        yield columns
