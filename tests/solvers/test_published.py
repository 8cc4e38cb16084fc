"""Published numbers, and what other libraries reach on real recordings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris

import jaxjd
from tests.sets import logdet_loss, off_rms, transformed

# Section 4 of Pham (2001), after Flury and Gautschi.
PHAM = np.array(
    [
        [
            [45, 10, 0, 5, 0, 0],
            [10, 45, 5, 0, 0, 0],
            [0, 5, 45, 10, 0, 0],
            [5, 0, 10, 45, 0, 0],
            [0, 0, 0, 0, 16.4, -4.8],
            [0, 0, 0, 0, -4.8, 13.6],
        ],
        [
            [27.5, -12.5, -0.5, -4.5, -2.04, 3.72],
            [-12.5, 27.5, -4.5, -0.5, 2.04, -3.72],
            [-0.5, -4.5, 24.5, -9.5, -3.72, -2.04],
            [-4.5, -0.5, -9.5, 24.5, 3.72, 2.04],
            [-2.04, 2.04, -3.72, 3.72, 54.76, -4.68],
            [3.72, -3.72, -2.04, 2.04, -4.68, 51.24],
        ],
    ]
)
PHAM_PAIRS = [
    (60, 10),
    (50, 20),
    (39.0333, 30.7912),
    (29.8099, 40.0120),
    (20.1550, 59.1714),
    (10.0449, 48.4716),
]
logdet_solvers = pytest.mark.parametrize("solver", [jaxjd.pham, jaxjd.diagonalize])


def test_phams_criterion_at_the_identity():
    assert 4 * jaxjd.metrics.logdet_loss(PHAM) == pytest.approx(0.809676, abs=1e-6)


@logdet_solvers
@pytest.mark.parametrize("init", [None, np.eye(6)])
def test_phams_example(solver, init):
    solution = solver(PHAM, init=init)
    assert abs(solution.loss) < 1e-14
    assert_allclose(sorted(solution.diagonals.T.tolist(), reverse=True), PHAM_PAIRS, atol=1e-4)


def test_five_sweeps_reach_rounding_error():
    rows, matrices = np.eye(6), PHAM
    for _ in range(5):
        rows, matrices = jaxjd.kernels.pham_sweep(rows, matrices)
    assert logdet_loss(transformed(rows, PHAM)) < 1e-14


@logdet_solvers
def test_phams_weighted_example(solver):
    solution = solver([*PHAM, np.eye(6)], weights=[1, 1, 10])
    assert 2 * 12 * solution.loss == pytest.approx(0.0290454, abs=1e-7)


def test_flurys_iris_components():
    flowers, species = load_iris(return_X_y=True)
    matrices = [np.cov(flowers[species == kind].T) for kind in range(3)]
    solution = jaxjd.diagonalize(matrices, orthogonal=True)
    assert 2 * 3 * 49 * solution.loss == pytest.approx(63.91, abs=0.005)
    assert_allclose(solution.diagonalizer[0], [0.7367, 0.2468, 0.6047, 0.1753], atol=1e-4)


def blocks(signal):
    return np.array([np.cov(block.T) for block in signal.reshape(60, 256, 32)])


@pytest.mark.parametrize(("unit", "dtype"), [(1, "f8"), (1e-6, "f8"), (1e-6, "f4")])
def test_eeg_blocks(recording, unit, dtype):
    matrices = blocks(recording("eeg"))
    given = (matrices * unit**2).astype(dtype)

    def result(solver):
        return transformed(np.asarray(solver(given).diagonalizer, float), matrices)

    assert logdet_loss(result(jaxjd.diagonalize)) <= 8.12
    assert logdet_loss(result(jaxjd.pham)) <= 8.12
    assert off_rms(result(jaxjd.jacobi)) <= 0.485 * off_rms(matrices)
    assert off_rms(result(jaxjd.jadoc)) <= 0.507 * off_rms(matrices)


@pytest.mark.parametrize(("referenced_in", "dtype"), [("f8", "f8"), ("f4", "f8"), ("f4", "f4")])
@pytest.mark.parametrize("criterion", ["logdet", "least_squares"])
def test_average_referenced_eeg(recording, criterion, referenced_in, dtype):
    signal = recording("eeg").astype(referenced_in)
    matrices = blocks(signal - signal.mean(1, keepdims=True))
    with pytest.raises(ValueError, match=r"null space \(rank 31 of 32\); pass n_components=31"):
        jaxjd.diagonalize(matrices.astype(dtype), criterion=criterion)
    solution = jaxjd.diagonalize(matrices.astype(dtype), criterion=criterion, n_components=31)
    assert solution.converged
    assert np.abs(solution.diagonalizer.sum(1)).max() < 1e-2
    if criterion == "logdet":
        assert logdet_loss(transformed(solution.diagonalizer, matrices)) < 8.12
