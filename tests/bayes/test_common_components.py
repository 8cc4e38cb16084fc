"""The Wishart posterior of common principal components, with x64 off."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.datasets import load_digits, load_iris

from benchmarks import coverage
from jaxjd import bayes, mcmc, separation
from jaxjd.bayes._chains import Schedule, run_chains, start_chains
from jaxjd.bayes._joint_turns import JointlyTurned
from jaxjd.bayes._learned_prior import Hyperprior
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._common_components import WishartModel
from jaxjd.mcmc._uniform_pool import with_pool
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
        def record(key, position):
            return jnp.einsum("mi,mj,mk,mk->ijk", *[position["diagonalizer"]] * 4).ravel()

        keys, schedule = jax.random.split(KEY, 8), Schedule(50, 2000, 1, False)
        chains = start_chains(keys, lambda _: model.position_at(np.eye(3, dtype="f4")))
        run = jax.jit(lambda: run_chains(keys, target, chains, Scheme(), schedule, record)[1])
        return batch_means(np.reshape(run(), (16_000, -1)))

    assert discrepancy(moments(OnlyGliding(model)), moments(model)) < LIMIT


@pytest.mark.thorough
def test_thirty_components_of_the_digits_converge():
    images, digits = load_digits(return_X_y=True)
    images = images - images.mean(0)
    scores = images @ np.linalg.svd(images, full_matrices=False)[2][:30].T
    matrices = np.array([np.cov(scores[digits == digit].T) for digit in range(10)])
    with pytest.warns(UserWarning, match="more than one mode"):
        posterior = bayes.common_components(KEY, matrices, np.bincount(digits))
    assert posterior.ess["diagonalizer"].min() > 100
    # In 735 dimensions the best draw lies far below the mode.
    height = mcmc.common_components(matrices, np.bincount(digits)).init
    best = np.unravel_index(posterior.logdensity.argmax(), posterior.logdensity.shape)
    draw = {name: array[best] for name, array in posterior.draws.items()}
    assert height(posterior.map).logdensity > height(draw).logdensity + 200


def close_groups(count, levels=1):
    """Twenty groups, whose log variances along the coordinate axes differ by about 0.1."""
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(count, 20, 100, 4)) * np.exp(
        0.05 * rng.normal(size=(count, 20, 1, 4))
    )
    return levels * np.array([[np.cov(group.T) for group in one] for one in samples])


def test_only_many_groups_with_close_eigenvalues_are_sent_to_the_learned_prior():
    with pytest.warns(UserWarning, match="prior_shape='learned'"):
        bayes.common_components(KEY, close_groups(1)[0], 100)
    scales = np.diag([1.0, 2, 3, 4])
    with warnings.catch_warnings(action="error"):
        bayes.common_components(KEY, scales @ close_groups(1)[0] @ scales, 100)
    with pytest.raises(ValueError, match="omit prior_scale"):
        bayes.common_components(KEY, IRIS, 50, prior_shape="learned", prior_scale=1)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_learned_prior_covers_close_eigenvalues_of_groups_of_any_level():
    """The default covers 65% here. The mean of 40 data sets has a standard error of about 0.025."""
    matrices = close_groups(40, np.geomspace(1e-12, 1e-9, 20)[:, None, None])
    short = {"num_chains": 1, "num_warmup": 50, "num_draws": 300}
    posterior = bayes.common_components(KEY, matrices, 100, prior_shape="learned", **short)
    below = np.mean(posterior.draws["diagonalizer"] < 0, (1, 2))
    zeros = [coverage.matching(rows, np.eye(4)) == 0 for rows in posterior.mean["diagonalizer"]]
    assert 0.83 < np.mean(abs(below - 0.5)[np.array(zeros)] < 0.45) < 0.97


@pytest.mark.thorough
def test_the_steps_of_the_learned_prior_against_quadrature():
    """Two groups of two variances have one contrast, so three levels are integrated out."""
    variances, half = np.float32([[1, 2], [9, 3]]), 5
    hyperprior = Hyperprior.of(jnp.full(2, 2.0 * half), 2)

    def step(prior, key):
        prior = with_pool(key, "f4", lambda pool: hyperprior.redraw(pool, prior, variances))
        return prior, jnp.stack([jnp.log(prior.shape), jnp.log(prior.levels[0, 0])])

    draws = jax.lax.scan(step, hyperprior.start(variances), jax.random.split(KEY, 40_000))[1]
    # The logarithms of the levels of three cells fix that of the fourth.
    grid = np.meshgrid(*(np.log(one) + np.linspace(-9, 5, 36) for one in variances.flat[:3]))
    levels = np.exp([*grid, grid[1] + grid[2] - grid[0]]).reshape(4, -1)
    shapes = np.float64(hyperprior.shapes)
    # A variance over its level has an F distribution.
    densities = np.array(
        [
            np.exp(
                np.sum(
                    stats.f.logpdf(variances.reshape(4, 1) / levels, 2 * half, 2 * shape)
                    - np.log(levels),
                    0,
                )
            )
            / shape**0.5
            for shape in shapes
        ]
    )
    expected = [
        np.average(np.log(shapes), weights=densities.sum(1)),
        np.average(np.log(levels[0]), weights=densities.sum(0)),
    ]
    assert discrepancy(batch_means(np.asarray(draws)), (np.array(expected), 0)) < LIMIT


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
