"""How often `block_diagonalize` finds the right sizes, how much its blocks leak, and its time.

Run `python -m benchmarks.blocks [sizes] [noise] [groups] [eeg]`. Times are those of the processor.
"""

import itertools
import time
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

import jaxjd
from benchmarks.timing import header, main, recording, row
from tests.block_sets import GROUPS, leakage, mixed_blocks, regular, rotated_blocks, sizes_of

NUM_SETS, CHANNELS = 100, (10, 20, 30, 40)


class Case(NamedTuple):
    form: str
    #: The least and the largest size of a block.
    blocks: tuple[int, int]
    count: int
    #: The noise on each entry for the orthogonal form, and else the number of samples.
    level: Any


CASES = [
    Case("orthogonal", (1, 4), 3, 0),
    Case("orthogonal", (1, 4), 3, 0.01),
    Case("orthogonal", (1, 4), 10, 0.1),
    Case("orthogonal", (1, 12), 5, 0.1),
    Case("orthogonal", (1, 1), 10, 0.05),
    Case("orthogonal", (40, 40), 5, 0.1),
    Case("orthogonal", (1, 4), 10, 0.3),
    Case("general, test", (1, 4), 20, 200),
    Case("general, test", (1, 4), 5, 1000),
    Case("general, test", (1, 12), 10, 1000),
    Case("general, test", (1, 1), 10, 1000),
    Case("general, test", (40, 40), 10, 1000),
    Case("general, gap", (1, 4), 10, 1000),
    Case("general, gap", (1, 12), 5, 10_000),
]


def maehara_murota(matrices: np.ndarray, num_blocks: int, rng: np.random.Generator) -> tuple:
    """Return the rows and labels of Maehara and Murota (2011), for real symmetric matrices.

    It takes the eigenvectors of a random symmetric matrix that nearly commutes with the set. In
    place of a threshold it is told the true number of blocks, and it keeps the best of ten draws.
    """
    size = matrices.shape[-1]
    first, second = np.triu_indices(size)
    scales = np.where(first == second, 0.5, 0.5**0.5)
    squares, identity = np.sum(matrices @ matrices, 0), np.eye(size)
    left, right = [squares, identity, *(-2 * matrices)], [identity, squares, *matrices]
    operator = np.tensordot(left, right, (0, 0)).transpose(0, 2, 1, 3)[first, second]
    operator = (operator[:, first, second] + operator[:, second, first]) * scales * scales[:, None]
    basis = scipy.linalg.eigh(operator, subset_by_index=(0, num_blocks - 1))[1]
    draws = []
    for _ in range(10):
        half = np.zeros((size, size))
        half[first, second] = scales * (basis @ rng.normal(size=num_blocks))
        values, vectors = np.linalg.eigh(half + half.T)
        borders = np.argsort(-np.diff(values))[: num_blocks - 1]
        labels = np.cumsum(np.isin(np.arange(size), borders + 1))
        loss = np.sum((vectors.T @ matrices @ vectors)[:, labels != labels[:, None]] ** 2)
        draws.append((loss, vectors.T, labels))
    return min(draws, key=lambda draw: draw[0])[1:]


def draw_sizes(rng: np.random.Generator, total: int, least: int, most: int) -> list[int]:
    sizes: list[int] = []
    while sum(sizes) < total:
        sizes.append(min(int(rng.integers(least, most + 1)), total - sum(sizes)))
    return sizes


def trial(case: Case, rng: np.random.Generator, total: int) -> list[float]:
    """Return whether the sizes are right, the leakage and the time, for jaxjd and for the peer."""
    sizes, orthogonal = draw_sizes(rng, total, *case.blocks), case.form == "orthogonal"
    draw = rotated_blocks if orthogonal else mixed_blocks
    matrices, mixing = draw(rng, sizes, case.count, case.level)

    def ours() -> tuple:
        n_samples = case.level if case.form.endswith("test") else None
        blocks = jaxjd.block_diagonalize(matrices, orthogonal=orthogonal, n_samples=n_samples)
        return blocks.diagonalizer, blocks.labels

    def peer() -> tuple:
        whitener = np.eye(total)
        if not orthogonal:
            whitener = np.linalg.inv(np.linalg.cholesky(matrices.mean(0)))
        rows, labels = maehara_murota(whitener @ matrices @ whitener.T, len(sizes), rng)
        return rows @ whitener, labels

    figures = []
    for method in (ours, peer):
        start = time.process_time()
        rows, labels = method()
        seconds = time.process_time() - start
        right = sizes_of(labels) == sorted(sizes)
        figures += [right, leakage(rows, labels, mixing, sizes), seconds]
    return figures


def sizes() -> None:
    titles = "right sizes", "leakage", "ms at N = 40"
    header("form", "blocks", "K", "noise or samples", *titles, *(f"peer: {one}" for one in titles))
    for case in CASES:
        rng, totals = np.random.default_rng(0), np.resize(CHANNELS, NUM_SETS)
        figures, cells = np.array([trial(case, rng, total) for total in totals]), []
        for right, leaks, seconds in figures.T.reshape(2, 3, -1):
            slowest = 1000 * np.median(seconds[totals == max(CHANNELS)])
            cells += [f"{right.mean():.0%}", f"{np.median(leaks):.2g}", f"{slowest:.0f}"]
        blocks = {(1, 1): "all 1", (40, 40): "one"}.get(case.blocks, f"1 to {case.blocks[1]}")
        row([case.form, blocks, case.count, case.level, *cells])


def noise() -> None:
    """Sets of independent entries, which have no blocks."""
    header("N", "K", "sets that were split", "largest gap for two given halves")
    for size, count in itertools.product((4, 12), (2, 3, 10)):
        rng = np.random.default_rng(0)
        sets = np.array([rotated_blocks(rng, [size], count)[0] for _ in range(NUM_SETS)])
        split = np.any(jaxjd.block_diagonalize(sets, orthogonal=True).labels, -1).mean()
        gaps = jaxjd.block_diagonalize(sets, sizes=[size // 2] * 2, orthogonal=True).gap
        row([size, count, f"{split:.0%}", f"{np.max(gaps):.1f}"])


def groups() -> None:
    """The regular representations, from their generators."""
    header("group", "real blocks", "complex blocks", "right", "seconds")
    of_five = [1, 1] + [4] * 8 + [5] * 10 + [6] * 6
    known = GROUPS | {"S5": ([(1, 0, 2, 3, 4), (1, 2, 3, 4, 0)], of_five, of_five)}
    for name, (generators, *expected) in known.items():
        matrices, start = regular(*generators)[: len(generators)], time.process_time()
        found = [
            sizes_of(jaxjd.block_diagonalize(one, orthogonal=True).labels)
            for one in (matrices, matrices + 0j)
        ]
        row([name, *found, found == expected, f"{time.process_time() - start:.2f}"])


def eeg() -> None:
    if (signals := recording("eeg")) is None:
        return
    covariances = np.asarray(jaxjd.separation.block_covariances(signals, 30))
    header("options", "sizes", "loss", "gap", "p")
    for options in [
        {},
        {"n_samples": 512},
        {"sizes": [4] * 8, "n_samples": 512},
        {"sizes": [1] * 32},
    ]:
        blocks = jaxjd.block_diagonalize(covariances, **options)
        figures = f"{blocks.loss:.3g}", f"{blocks.gap:.2g}", blocks.p_value
        row([", ".join(options), sizes_of(blocks.labels), *figures])


if __name__ == "__main__":
    main(sizes=sizes, noise=noise, groups=groups, eeg=eeg)
