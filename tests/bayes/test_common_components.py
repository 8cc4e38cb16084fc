"""The Wishart posterior of common principal components, with x64 off."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.datasets import load_iris

from benchmarks import coverage
from jaxjd import bayes, separation

pytestmark = pytest.mark.usefixtures("x64_off")
KEY, SHORT = jax.random.key(0), {"num_draws": 250}
FLOWERS, SPECIES = load_iris(return_X_y=True)
IRIS = np.array([np.cov(FLOWERS[k == SPECIES].T) for k in range(3)])


def test_iris_holds_flurys_axes_without_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        posterior = bayes.common_components(KEY, IRIS, 50)
    assert (
        coverage.covered(
            posterior.draws["diagonalizer"], separation.cpc(FLOWERS, SPECIES).components
        )
        == 1
    )
    assert posterior.draws["diagonals"].min() > 0


def test_intervals_cover():
    """The mean of 40 data sets has a standard error of about 0.025."""
    shares = [coverage.common_components_trial(50, seed) for seed in range(40)]
    assert 0.82 < np.mean(shares) < 0.97


def test_units_do_not_matter():
    usual, tiny = (bayes.common_components(KEY, IRIS * unit, 50, **SHORT) for unit in (1, 2.0**-86))
    assert_allclose(tiny.mean["diagonals"] * 2.0**86, usual.mean["diagonals"], rtol=0.05)


def test_the_pointwise_likelihood_is_scipys():
    posterior = bayes.common_components(KEY, IRIS, 50, **SHORT)
    rows, values = (
        np.asarray(posterior.draws[name][1, 7], float) for name in ("diagonalizer", "diagonals")
    )
    expected = [
        stats.wishart.logpdf(matrix, 49, rows.T * own @ rows / 49)
        for matrix, own in zip(IRIS, values, strict=True)
    ]
    assert_allclose(posterior.to_arviz().log_likelihood["matrices"][1, 7], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("matrices", "n_samples", "message"),
    [(IRIS, 4, "n_samples"), (IRIS, [50, 50], "n_samples"), (-IRIS, 50, "positive definite")],
)
def test_bad_input_is_named(matrices, n_samples, message):
    with pytest.raises(ValueError, match=message):
        bayes.common_components(KEY, matrices, n_samples)
