"""Sets with known blocks, for the tests and the benchmark of `block_diagonalize`."""

import itertools

import numpy as np
from scipy.linalg import block_diag


def normal(rng, shape, complex_=False):
    draws = rng.normal(size=shape)
    return (draws + 1j * rng.normal(size=shape)) / 2**0.5 if complex_ else draws


def rotated_blocks(rng, sizes, count, noise=0.0, complex_=False, symmetric=True):
    """Return rotated blocks of standard normal entries with noise everywhere, and the basis."""

    def draw(size):
        entries = normal(rng, (size, size), complex_)
        return (entries + entries.conj().T) / 2**0.5 if symmetric else entries

    size = sum(sizes)
    basis = np.linalg.qr(normal(rng, (size, size), complex_))[0]
    blocks = np.array([block_diag(*map(draw, sizes)) + noise * draw(size) for _ in range(count)])
    return basis @ blocks @ basis.conj().T, basis


def mixed_blocks(rng, sizes, count, n_samples=None, complex_=False):
    """Return the covariances of mixed, independent groups of sources, and the mixing matrix.

    A group's true covariance is Wishart with twice its size plus 2 as the degrees of freedom.
    """

    def root(size):
        entries = normal(rng, (size, 2 * size + 2), complex_)
        return np.linalg.cholesky(entries @ entries.conj().T / (2 * size + 2))

    def sample_root(size):
        """Bartlett's factor of a sample covariance."""
        parts = 1 + complex_
        squares = rng.chisquare(parts * (n_samples - np.arange(size))) / parts
        lower = np.tril(normal(rng, (size, size), complex_), -1)
        return (lower + np.diag(squares**0.5)) / n_samples**0.5

    size = sum(sizes)
    mixing = normal(rng, (size, size), complex_)
    roots = mixing @ np.array([block_diag(*map(root, sizes)) for _ in range(count)])
    if n_samples is not None:
        roots = roots @ np.array([sample_root(size) for _ in range(count)])
    return roots @ roots.conj().mT, mixing


def sizes_of(labels):
    return sorted(np.bincount(labels).tolist())


def leakage(rows, labels, mixing, sizes):
    """Return the RMS sine of the angles between each block's filters and the nearest true ones."""

    def bases(rows, labels):
        return [np.linalg.qr(rows[labels == one].conj().T)[0] for one in np.unique(labels)]

    truth = np.repeat(np.arange(len(sizes)), sizes)
    found = bases(np.asarray(rows) @ mixing, np.asarray(labels))
    outside = [
        min(np.sum(abs(basis[truth != one]) ** 2) for one in range(len(sizes))) for basis in found
    ]
    return (sum(outside) / len(truth)) ** 0.5


def regular(*generators):
    """Return the permutation matrices of a group acting on itself, with its generators first."""
    elements = list(generators)
    for element in elements:
        products = {tuple(element[place] for place in other) for other in generators}
        elements.extend(sorted(products - set(elements)))
    matrices = np.zeros((len(elements),) * 3)
    for (which, left), (column, right) in itertools.product(enumerate(elements), repeat=2):
        matrices[which, elements.index(tuple(left[place] for place in right)), column] = 1
    return matrices


#: Generators, and the blocks of the regular representation over the real and the complex numbers.
GROUPS = {
    "C5": ([(1, 2, 3, 4, 0)], [1, 2, 2], [1] * 5),
    "C12": ([(*range(1, 12), 0)], [1, 1] + [2] * 5, [1] * 12),
    "S3": ([(1, 0, 2), (1, 2, 0)], [1, 1, 2, 2], [1, 1, 2, 2]),
    "D4": ([(1, 2, 3, 0), (3, 2, 1, 0)], [1] * 4 + [2, 2], [1] * 4 + [2, 2]),
    "Q8": ([(1, 2, 3, 0, 5, 6, 7, 4), (4, 7, 6, 5, 2, 1, 0, 3)], [1] * 4 + [4], [1] * 4 + [2, 2]),
    "A4": ([(1, 2, 0, 3), (1, 0, 3, 2)], [1, 2, 3, 3, 3], [1, 1, 1, 3, 3, 3]),
    "S4": ([(1, 0, 2, 3), (1, 2, 3, 0)], [1, 1, 2, 2] + [3] * 6, [1, 1, 2, 2] + [3] * 6),
}
