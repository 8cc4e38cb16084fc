"""What is special to the solvers of symmetric matrices, above all AC-DC's own criterion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxjd
from tests.sets import COUNT, SIZE, noisy_set, transformed

pytestmark = pytest.mark.thorough


@pytest.mark.thorough
@pytest.mark.parametrize("rank", [3, SIZE])
@pytest.mark.parametrize("accelerate", [True, False])
def test_acdc_reaches_the_least_squares_fit(rank, accelerate):
    matrices, weights = noisy_set(0, noise=1) - np.eye(SIZE), np.arange(1, COUNT + 1) / 21
    solution = jaxjd.acdc(matrices, weights=weights, n_components=rank, accelerate=accelerate)

    def residuals(parameters):
        mixing, centres = np.split(parameters.reshape(-1, rank), [SIZE])
        return (
            np.sqrt(weights)[:, None, None] * (matrices - (mixing * centres[:, None]) @ mixing.T)
        ).ravel()

    start = np.vstack([solution.mixing, solution.diagonals]).ravel()
    assert solution.loss == pytest.approx(
        2 * least_squares(residuals, start, ftol=1e-14).cost, rel=1e-8
    )
    assert_allclose(solution.diagonalizer, np.linalg.pinv(solution.mixing), atol=1e-10)


def test_acdcs_sweeps_never_raise_the_loss():
    matrices = noisy_set(0, noise=1) - np.eye(SIZE)
    with pytest.warns(jaxjd.ConvergenceWarning):
        losses = [
            jaxjd.acdc(matrices, init=np.eye(SIZE), accelerate=False, max_steps=steps).loss
            for steps in range(8)
        ]
    assert np.all(np.diff(losses) < 0)


@pytest.mark.parametrize("solver", [jaxjd.ffdiag, jaxjd.uwedge])
def test_the_fixed_point_of_indefinite_matrices(solver):
    matrices = noisy_set(0) - np.eye(SIZE)
    result = transformed(solver(matrices).diagonalizer, matrices)
    condition = np.einsum("kii,kij->ij", result, result)
    assert_allclose(condition, np.diag(np.diag(condition)), atol=1e-6)


@pytest.mark.parametrize("solver", [jaxjd.ffdiag, jaxjd.uwedge, jaxjd.acdc])
def test_bad_input_is_named(solver):
    matrices, reference = noisy_set(0) - np.eye(SIZE), np.eye(SIZE) - 1 / SIZE
    with pytest.raises(ValueError, match="not symmetric"):
        solver(np.triu(matrices))
    with pytest.raises(ValueError, match="n_components=4"):
        solver(reference @ matrices @ reference)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_fit_without_a_minimum_stops_early_and_its_advice_works(recording, dtype):
    blocks = np.split(recording("eeg")[:, ::4], 12)
    matrices = np.array([np.cov(block.T) for block in blocks], dtype)
    with pytest.warns(jaxjd.ConvergenceWarning, match="no minimum.*whiten.*uwedge"):
        solution = jaxjd.acdc(matrices)
    assert solution.status == jaxjd.Status.NO_MINIMUM and solution.num_steps <= 500
    whitener = np.linalg.inv(np.linalg.cholesky(matrices.mean(0)))
    assert jaxjd.acdc(whitener @ matrices @ whitener.T).converged
    assert jaxjd.uwedge(matrices).converged
