"""JADOC against a plain NumPy version of the paper."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxjd
from benchmarks import numpy_jadoc
from tests.sets import adjoint, logdet_loss, off_rms, transformed


def rotated(count, size, alpha=0.9, dtype=float):
    return np.asarray(
        jaxjd.simulate.rotated(jax.random.key(0), count, size, alpha, dtype=dtype).matrices
    )


def assert_same_rows(rows, other, atol):
    """Rows agree up to order and phase."""
    overlap = np.abs(rows @ adjoint(other))
    assert_allclose(overlap, np.round(overlap), atol=atol)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [float, complex])
def test_algorithm_one_step_by_step(dtype):
    matrices = rotated(4, 11, dtype=dtype)
    expected = list(numpy_jadoc.steps(matrices))
    factors, rows = jaxjd.kernels.jadoc_factors(matrices), np.eye(11, dtype=dtype)
    for steps, reference in enumerate(expected, 1):
        with warnings.catch_warnings(action="ignore", category=jaxjd.ConvergenceWarning):
            solution = jaxjd.jadoc(matrices, accelerate=False, max_steps=steps)
        assert_same_rows(solution.diagonalizer, reference, 1e-5)
        assert_allclose(jaxjd.kernels.jadoc_update(rows, factors), reference, atol=1e-6)
        rows = reference
    assert jaxjd.jadoc(matrices, accelerate=False).num_steps == len(expected) < 100


def test_algorithm_one_takes_ten_steps_at_least():
    diagonal = np.arange(1, 45).reshape(4, 1, 11) * np.eye(11)
    assert jaxjd.jadoc(diagonal, accelerate=False).num_steps == 10


def test_both_modes_reach_one_optimum():
    matrices = rotated(4, 5, 0.9)
    paper = jaxjd.jadoc(matrices, accelerate=False, tol=1e-10, max_steps=5000)
    assert float(jaxjd.jadoc(matrices).loss) == pytest.approx(float(paper.loss), rel=1e-9)


def truncated(matrices, rank):
    values, vectors = np.linalg.eigh(matrices)
    ridge = values.mean() + values[:, :-rank].sum() / values.size
    values[:, :-rank] = 0
    return (vectors * (values + ridge)[:, None]) @ adjoint(vectors)


def test_the_default_on_a_large_problem_is_as_good_as_the_paper():
    matrices = rotated(10, 100, 0.5)
    solution = jaxjd.jadoc(matrices)
    rows = np.asarray(solution.diagonalizer)
    paper = off_rms(transformed(numpy_jadoc.jadoc(matrices), matrices))
    assert off_rms(transformed(rows, matrices)) < 1.01 * paper
    assert_allclose(rows @ rows.T, np.eye(100), atol=1e-14)
    assert solution.loss == pytest.approx(
        logdet_loss(transformed(rows, truncated(matrices, 10))), rel=1e-5
    )
    thorough = jaxjd.jadoc(matrices, tol=1e-7)
    assert thorough.num_steps > solution.num_steps and thorough.loss < solution.loss


def test_only_full_rank_recovers_a_large_exact_set():
    matrices = rotated(10, 100, 1.0)
    cut, full = (jaxjd.jadoc(matrices, rank=rank).diagonalizer for rank in (None, 100))
    assert off_rms(transformed(cut, matrices)) > 0.1 * off_rms(matrices)
    assert off_rms(transformed(full, matrices)) < 1e-13 * off_rms(matrices)


def test_a_very_low_rank_is_cut_by_subspace_iteration():
    matrices = rotated(24, 96, 0.5).copy()
    matrices[3] = 0
    solution = jaxjd.jadoc(matrices, rank=2)
    exact = logdet_loss(transformed(solution.diagonalizer, truncated(matrices, 2)))
    assert solution.loss == pytest.approx(exact, rel=2e-3)
    matrices[5] -= 0.01 * np.eye(96)
    with pytest.raises(ValueError, match=r"matrices\[5\] is not positive semidefinite"):
        jaxjd.jadoc(matrices, rank=2)
