"""Posteriors with several modes, and the highest mode of each, with x64 off."""

import pickle
import tracemalloc
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from scipy.special import logsumexp
from sklearn.datasets import load_wine

from benchmarks.modes import by_group, nearest
from jaxjd import bayes, mcmc, simulate
from jaxjd.bayes._matrix_chains import prepare_each
from jaxjd.bayes._matrix_modes import _landscape
from jaxjd.bayes._modes import _log_widths
from jaxjd.bayes._wishart_modes import WishartLandscape, survey
from jaxjd.mcmc._common_components import WishartModel

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("x64_off")]
KEY = jax.random.key(0)
#: Two matrices whose axes differ by 45 degrees.
CROSSED = np.array([[[10, 0], [0, 1]], [[5.5, 4.5], [4.5, 5.5]]])
ANGLES = np.linspace(0, np.pi / 2, 2000, endpoint=False)
PLANE = np.moveaxis([[np.cos(ANGLES), np.sin(ANGLES)], [-np.sin(ANGLES), np.cos(ANGLES)]], -1, 0)


def near_the_coordinate_axes(rows):
    return np.real((np.asarray(rows)[..., 0, :] @ [1, 1j]) ** 4) > 0


def mass_near_the_coordinate_axes(logdensity):
    return np.average(
        near_the_coordinate_axes(PLANE), weights=np.exp(logdensity - logdensity.max())
    )


@pytest.mark.parametrize("counts", [(100, 100), (100, 102), (2000, 1997)])
def test_crossed_covariances_against_quadrature(counts):
    with pytest.warns(UserWarning, match="more than one mode"):
        posterior = bayes.common_components(KEY, CROSSED, counts)
    variances = np.einsum("ami,kij,amj->akm", PLANE, CROSSED, PLANE)
    mass = mass_near_the_coordinate_axes(-np.log(variances).sum(2) @ np.subtract(counts, 1) / 2)
    assert_allclose(
        near_the_coordinate_axes(posterior.draws["diagonalizer"]).mean(), mass, atol=0.03
    )
    expected = np.where(near_the_coordinate_axes(posterior.modes), mass, 1 - mass)
    assert_allclose(posterior.mode_shares, expected, atol=0.03)
    assert_allclose(posterior._modes["masses"][:2], expected, atol=0.01)
    assert posterior.mode_shares[0] >= posterior.mode_shares[1]
    assert "each mode" in repr(pickle.loads(pickle.dumps(posterior)).summary())


def test_a_batch_under_jit_lists_the_modes_of_each_element():
    sets = np.array([CROSSED, [CROSSED[0], CROSSED[0] + 1], CROSSED * np.nan])
    posterior = jax.jit(lambda given: bayes.common_components(KEY, given, 100))(sets)
    assert_allclose(posterior.mode_shares[:2], [[0.5, 0.5], [1, 0]], atol=0.03)
    assert_allclose(posterior.modes[1, 1], posterior.modes[1, 0])
    assert (
        np.isnan(posterior.mode_shares[2]).all() and np.isnan(posterior.map["diagonals"][2]).all()
    )


def test_crossed_noisy_matrices_against_quadrature():
    """The noise and the prior variance of each matrix differ a hundredfold between the modes."""
    matrices = CROSSED - 5.5 * np.eye(2) + np.multiply.outer([0.1, 0.13], [[0, 1], [-1, 0]])
    with pytest.warns(UserWarning, match="more than one mode"):
        posterior = bayes.diagonalize(KEY, matrices, num_draws=4000)
    power = np.sum(np.einsum("ami,kij,amj->akm", PLANE, matrices, PLANE) ** 2, 2)[..., None]
    spreads = np.exp(np.arange(-6, 22, 0.1))
    energies = np.sum(matrices**2, (1, 2))[:, None] - power * spreads / (1 + spreads)
    prior = stats.invgamma.logpdf(spreads, 0.5, scale=0.5) + np.log(spreads)
    logs = logsumexp(prior - np.log1p(spreads) - 2.001 * np.log(energies), 2).sum(1)
    drawn = near_the_coordinate_axes(posterior.draws["diagonalizer"])
    assert_allclose(drawn.mean(), mass_near_the_coordinate_axes(logs), atol=0.02)
    assert np.mean(drawn[:, 1:] != drawn[:, :-1]) > 0.1


@pytest.mark.parametrize("noise", [1e-3, 0.1])
def test_a_set_and_its_mirror_image_have_two_equal_modes(noise):
    """Faint noise must not pass for the rounding of a symmetric matrix."""
    rng, normal = np.random.default_rng(0), np.arange(1, 5) / 30**0.5
    half = 3 * rng.normal(size=(10, 4, 1)) * np.eye(4) + noise * rng.normal(size=(10, 4, 4))
    mirror = np.eye(4) - 2 * np.outer(normal, normal)
    with pytest.warns(UserWarning, match="more than one mode"):
        posterior = bayes.diagonalize(KEY, np.concatenate([half, mirror @ half @ mirror]))
    assert_allclose(posterior.mode_shares, [0.5, 0.5], atol=0.1)


def test_one_component_follows_each_of_three_equal_ones_a_third_of_the_time():
    one = np.diag([30.0, 0, 0]) + np.random.default_rng(0).normal(size=(10, 3, 3)) / 100
    matrices = np.concatenate([np.roll(one, shift, (1, 2)) for shift in range(3)])
    with pytest.warns(UserWarning, match="more than one mode"):
        posterior = bayes.diagonalize(KEY, matrices, n_components=1)
    assert_allclose(posterior.mode_shares, np.full(3, 1 / 3), atol=0.04)
    assert_allclose(abs(posterior.modes).sum((0, 1)), 1, atol=0.01)


def test_the_wine_data_against_parallel_tempering():
    """`python -m benchmarks.modes` gives the first mode 0.66, with a standard error of 0.006."""
    with pytest.warns(UserWarning, match="more than one mode"):
        posterior = bayes.common_components(KEY, *by_group(*load_wine(return_X_y=True)))
    assert_allclose(posterior.mode_shares, [0.66, 0.34], atol=0.05)
    labels = nearest(posterior.draws["diagonalizer"], posterior.modes)
    assert_allclose(np.mean(labels == 0), posterior.mode_shares[0], atol=1e-3)


def rotation(angles, size):
    skew = np.zeros((size, size))
    skew[np.triu_indices(size, 1)] = angles
    return linalg.expm(skew - skew.T)


def test_the_width_of_a_mode_is_near_that_of_finite_differences():
    matrices, counts = by_group(*load_wine(return_X_y=True), 5)
    rows = survey(None, WishartModel(matrices, counts - 1.0, np.zeros(()), np.zeros(()))).peak
    landscape = WishartLandscape(matrices, (counts[:, None] - 1) / 2, 0, 0, False)

    def slopes(angles):
        return optimize.approx_fprime(
            angles, lambda x: landscape.heights(rotation(x, 5) @ rows[None])[0], 1e-6
        )

    hessian = 8 / np.pi * np.eye(10) - optimize.approx_fprime(np.zeros(10), slopes, 1e-5)
    assert_allclose(
        _log_widths(landscape, rows[None]), -np.linalg.slogdet(hessian)[1] / 2, atol=0.1
    )


def test_a_few_rows_of_many_channels_are_weighed_in_little_memory():
    """One array of N³ entries would take 14 MB."""
    matrices = simulate.common_eigenvectors(KEY, 4, 120, 2).matrices
    target = jax.device_get(prepare_each(matrices, bayes.DiagonalizationPrior(), False)[0].target)
    tracemalloc.start()
    _log_widths(_landscape(target), np.eye(2, 120)[None])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


DATA = np.random.default_rng(0).normal(size=(8, 4)) * [3, 2, 1, 1]
SUBSPACE = {"data": DATA, "prior_basis": np.eye(4)[:, 1:3], "concentration": 4, "noise_variance": 1}
NOISY = {"matrices": np.asarray(simulate.common_eigenvectors(KEY, 12, 4, 3).matrices)}
WISHART = {"matrices": [np.cov(DATA.T), np.diag([4.0, 3, 2, 1])], "n_samples": [8, 30]}
MODELS = {
    "diagonalize": (bayes.diagonalize, mcmc.joint_diagonalization, NOISY | {"n_components": 3}),
    "wishart": (bayes.common_components, mcmc.common_components, WISHART | {"prior_scale": 2}),
    "bingham": (bayes.subspace, mcmc.subspace_linear, SUBSPACE),
    "vmf": (bayes.subspace, mcmc.subspace_linear, SUBSPACE | {"prior": "vmf"}),
    "covariance": (
        lambda key, **model: bayes.subspace(key, **model, model="covariance"),
        mcmc.subspace_covariance,
        SUBSPACE,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_map_is_above_every_draw_and_has_no_slope(name):
    sampler, kernel, model = MODELS[name]
    with warnings.catch_warnings(action="ignore"):
        posterior = sampler(KEY, **model, num_draws=50)
    height = jax.jit(jax.vmap(lambda position: kernel(**model).init(position).logdensity))
    draws = {name: np.asarray(array[0]) for name, array in posterior.draws.items()}
    (axes,) = {"diagonalizer", "basis"} & set(draws)
    mode, rng = jax.device_get(posterior.map), np.random.default_rng(0)
    # Each neighbour has its opposite, so the curvature cancels in their difference.
    steps = {name: 0.002 * rng.normal(size=one.shape) for name, one in draws.items()}
    angles, heights = 0.002 * rng.normal(size=(50, 6)), []
    for sign in (1, -1, 0):
        moved = {name: mode[name] * (1 + sign * step) for name, step in steps.items()}
        turns = np.array([rotation(sign * one, 4) for one in angles])
        moved[axes] = turns @ mode[axes] if axes == "basis" else mode[axes] @ turns
        heights.append(height(moved))
    assert np.max(heights[2]) > height(draws).max()
    assert np.max(abs(heights[0] - heights[1])) < 1e-3
