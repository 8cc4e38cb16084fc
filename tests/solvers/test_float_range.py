"""Weights and entries near either end of the float range give the same answer, or a named error."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxjd
from tests.sets import COUNT, SOLVERS, degrees_off, every_solver, noisy_set

#: Small integers keep all their digits as subnormal numbers.
MATRICES, WEIGHTS = np.round(200 * noisy_set(0)), np.arange(1.0, COUNT + 1)
both_precisions = pytest.mark.parametrize("dtype", ["f4", "f8"])


def exponents(dtype, values):
    """Return the powers of two that take the values to each end of the range, and near them."""
    limits, size = np.finfo(dtype), np.frexp(np.abs(values).max())[1]
    lowest, highest = limits.minexp - limits.nmant, limits.maxexp - size
    return lowest, limits.minexp - 3, limits.minexp, highest - 1, highest


@every_solver
@both_precisions
def test_the_size_of_the_weights_changes_nothing(name, dtype):
    matrices, weights = MATRICES.astype(dtype), WEIGHTS.astype(dtype)
    expected = SOLVERS[name](matrices, weights=weights)
    for exponent in exponents(dtype, weights):
        solution = SOLVERS[name](matrices, weights=np.ldexp(weights, exponent))
        assert_allclose(solution.diagonalizer, expected.diagonalizer, atol=1e-5)
        assert_allclose(solution.loss, expected.loss, rtol=1e-4)


@every_solver
@both_precisions
def test_the_size_of_the_entries_changes_no_filter(name, dtype):
    matrices = MATRICES.astype(dtype)
    expected = SOLVERS[name](matrices)
    for exponent in exponents(dtype, matrices):
        solution = SOLVERS[name](np.ldexp(matrices, exponent))
        assert degrees_off(solution.diagonalizer, expected.diagonalizer) < 0.05, exponent


@both_precisions
def test_asymmetry_is_refused_at_any_size(dtype):
    matrices = MATRICES.astype(dtype)
    matrices[1, 0, 1] += 50
    for exponent in exponents(dtype, matrices):
        with pytest.raises(ValueError, match=r"matrices\[1\] is not symmetric"):
            jaxjd.pham(np.ldexp(matrices, exponent))


@pytest.mark.parametrize("unit", [1e-300, 1e-45, 1e39, 1e300])
def test_weights_in_double_precision_need_not_fit_in_single(unit):
    matrices = MATRICES.astype("f4")
    solution, expected = (jaxjd.jacobi(matrices, weights=WEIGHTS * one) for one in (unit, 1))
    assert_allclose(solution.diagonalizer, expected.diagonalizer, atol=1e-5)


@pytest.mark.parametrize("name", ["jade", "jacobi", "wedge"])
def test_a_huge_matrix_of_tiny_weight_hides_no_other(name):
    sizes = np.r_[2.0**50, np.ones(COUNT - 1)]
    matrices = (MATRICES * sizes[:, None, None]).astype("f4")
    solution = SOLVERS[name](matrices, weights=sizes**-2)
    # A congruence does not care how the weight is shared, but a start may.
    expected = SOLVERS[name](MATRICES.astype("f4"), init=solution.diagonalizer)
    assert degrees_off(solution.diagonalizer, expected.diagonalizer) < 0.05


@pytest.mark.parametrize("exponent", [30, 45, 60])
def test_matrices_of_very_different_sizes(path, exponent):
    sizes = 2.0 ** (exponent * (-1) ** np.arange(COUNT))
    matrices, expected = (MATRICES * sizes[:, None, None]).astype("f4"), jaxjd.diagonalize(MATRICES)
    if path == "jax" and exponent == 60:
        assert jax.jit(jaxjd.diagonalize)(matrices).status == jaxjd.Status.OUT_OF_RANGE
        with pytest.raises(ValueError, match="differ in size by more than their precision"):
            jaxjd.diagonalize(matrices)
        return
    solution = jaxjd.diagonalize(matrices)
    assert degrees_off(solution.diagonalizer, expected.diagonalizer) < 0.05
    assert_allclose(
        np.sort(solution.diagonals / sizes[:, None]), np.sort(expected.diagonals), rtol=1e-3
    )


@every_solver
@pytest.mark.parametrize("size", [1e20, 1e36])
def test_a_huge_matrix_of_no_weight_changes_nothing(name, size):
    matrices, weights = MATRICES.astype("f4"), np.r_[WEIGHTS[1:], 0]
    expected = SOLVERS[name](matrices, weights=weights)
    matrices[-1] *= size / 10
    solution = SOLVERS[name](matrices, weights=weights)
    assert_allclose(solution.diagonalizer, expected.diagonalizer, atol=1e-4)
    assert_allclose(solution.diagonals[-1] / (size / 10), expected.diagonals[-1], rtol=1e-4)
