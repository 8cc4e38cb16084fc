"""The Wishart posterior of common principal components, with x64 off."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits, load_iris

from benchmarks import coverage
from jaxjd import bayes, separation
from jaxjd.bayes._chains import Schedule, run_chains
from jaxjd.bayes._joint_turns import JointlyTurned
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._common_components import WishartModel
from tests.monte_carlo import LIMIT, batch_means, discrepancy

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


@pytest.mark.thorough
def test_intervals_cover():
    """The mean of 40 data sets has a standard error of about 0.025."""
    shares = [coverage.common_components_trial(50, seed) for seed in range(40)]
    assert all(0.82 < mean < 0.97 for mean, _ in coverage.by_quantity(shares).values())


def test_units_do_not_matter():
    usual, tiny = (bayes.common_components(KEY, IRIS * unit, 50, **SHORT) for unit in (1, 2.0**-86))
    assert_allclose(tiny.mean["diagonals"] * 2.0**86, usual.mean["diagonals"], rtol=0.05)


def test_fewer_samples_than_channels_against_quadrature():
    """In the plane the posterior is that of an angle. Two samples give a covariance of rank 1."""
    matrices = np.array([np.outer(one, one) for one in ([2.0, 1], [1.5, 0.2], [0.3, -0.8])])
    posterior = bayes.common_components(KEY, matrices, 2, prior_shape=2, prior_scale=0.3)
    angles = np.linspace(0, np.pi / 2, 400, endpoint=False)
    rows = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]])
    scales = 0.3 + 0.5 * np.einsum("mia,kij,mja->kma", rows, matrices, rows)
    density = np.prod(scales**-2.5, (0, 1))
    drawn = np.asarray(posterior.draws["diagonalizer"])[:, :, 0] @ [1, 1j]
    assert abs(np.mean(drawn**4) - np.average(np.exp(4j * angles), weights=density)) < 0.05


def test_many_channels_and_few_samples_in_any_unit():
    samples = np.random.default_rng(0).normal(size=(3, 4, 6))
    matrices = 1e-20 * np.array([np.cov(group.T) for group in samples])
    with warnings.catch_warnings(action="ignore"):
        posterior = bayes.common_components(
            KEY, matrices, 4, prior_shape=1, prior_scale=1e-29, **SHORT
        )
    assert np.isfinite(posterior.logdensity).all() and posterior.draws["diagonals"].min() > 0


def test_trajectories_keep_the_posterior_of_the_sweeps():
    samples = np.random.default_rng(0).normal(size=(3, 12, 3)) * [3, 2, 1.5]
    model = WishartModel.read([np.cov(group.T) for group in samples], 12, 0.0, 0.0)

    class OnlyGliding(JointlyTurned):
        def move(self, pool, position, scheme):
            rows = self._glide(pool, position["diagonalizer"])
            return self.model.position_at(rows), jnp.int32(0)

    def moments(target):
        def record(position):
            return jnp.einsum("mi,mj,mk,mk->ijk", *[position["diagonalizer"]] * 4).ravel()

        keys, start = jax.random.split(KEY, 8), lambda _: model.position_at(np.eye(3, dtype="f4"))
        run = jax.jit(
            lambda: run_chains(keys, target, start, Scheme(), Schedule(50, 2000, 1, False), record)[
                0
            ]
        )
        return batch_means(np.reshape(run(), (16_000, -1)))

    assert discrepancy(moments(OnlyGliding(model)), moments(model)) < LIMIT


@pytest.mark.thorough
def test_thirty_components_of_the_digits_converge():
    images, digits = load_digits(return_X_y=True)
    images = images - images.mean(0)
    scores = images @ np.linalg.svd(images, full_matrices=False)[2][:30].T
    matrices = np.array([np.cov(scores[digits == digit].T) for digit in range(10)])
    posterior = bayes.common_components(KEY, matrices, np.bincount(digits))
    assert posterior.ess["diagonalizer"].min() > 100


@pytest.mark.parametrize(
    ("matrices", "n_samples", "message"),
    [
        (IRIS, 4, "n_samples.*positive prior_scale"),
        (IRIS, [50, 50], "n_samples"),
        (-IRIS, 50, "positive definite"),
    ],
)
def test_bad_input_is_named(matrices, n_samples, message):
    with pytest.raises(ValueError, match=message):
        bayes.common_components(KEY, matrices, n_samples)
