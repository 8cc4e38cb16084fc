"""MMSD estimates, in closed form and by sampling, and the map of nonlinearity."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.numpy_subspace import leading, nonlinearity_map
from jaxjd import bayes, mcmc, metrics, simulate, subspace
from tests.monte_carlo import (
    KEY,
    LIMIT,
    batch_means,
    discrepancy,
    importance,
    moments,
    run,
    uniform_columns,
)

pytestmark = pytest.mark.thorough

OPTIONS = {"concentration": 20.0, "noise_variance": 0.5}


def problem(count, size=8, rank=3, seed=0):
    rng = np.random.default_rng(seed)
    return 2 * rng.normal(size=(count, size)), uniform_columns(rng, 1, size, rank)[0]


def projector(basis):
    return basis @ basis.mT


@given(st.sampled_from([1, 2, 30]), st.integers(0, 1000), st.sampled_from([1e-13, 1, 1e6]))
def test_mmsd_is_the_leading_eigenspace(count, seed, unit):
    data, prior = problem(count, seed=seed)
    basis = subspace.mmsd(unit * data, prior, concentration=20, noise_variance=0.5 * unit**2)
    assert_allclose(basis.T @ basis, np.eye(3), atol=1e-12)
    assert_allclose(
        projector(basis), projector(leading(20 * projector(prior) + data.T @ data, 3)), atol=1e-9
    )


@pytest.mark.parametrize("count", [1, 30])
def test_mmsd_is_differentiable_despite_repeated_eigenvalues(count):
    data, prior = problem(count)

    def estimate(data, turn, kappa, variance):
        moved = jax.scipy.linalg.expm(turn - turn.T) @ prior
        return subspace.mmsd(data, moved, concentration=kappa, noise_variance=variance)

    check_grads(jax.jit(estimate), (data, np.zeros((8, 8)), 20.0, 0.5), 1, eps=1e-6)


def test_mmsd_in_a_batch_of_thin_problems_forms_nothing_square():
    data, prior = problem(4, size=300)
    estimate = functools.partial(subspace.mmsd, noise_variance=1.0)
    batch = estimate(data.reshape(2, 2, 300), prior, concentration=np.array([5.0, 900]))
    assert_allclose(batch[1], estimate(data[2:], prior, concentration=900), atol=1e-12)
    assert "300,300" not in str(
        jax.make_jaxpr(jax.grad(lambda y: estimate(y, prior, concentration=5).sum()))(data)
    )


def test_a_strong_snapshot_leaves_the_prior_its_say_in_float32():
    data, prior = problem(1)
    exact = subspace.mmsd(1e4 * data, prior, **OPTIONS)
    assert (
        metrics.subspace_distance(subspace.mmsd((1e4 * data).astype("f4"), prior, **OPTIONS), exact)
        < 1e-2
    )


@pytest.mark.parametrize("count", [2, 9])
def test_mean_is_the_leading_eigenspace_of_the_mean_projector(count):
    bases, weights = uniform_columns(np.random.default_rng(0), count, 8, 3), np.arange(1, count + 1)
    expected = leading(np.average(projector(bases), 0, weights), 3)
    assert_allclose(
        projector(subspace.mean(bases, weights=weights)), projector(expected), atol=1e-10
    )


@pytest.mark.parametrize("count", [2, 5])
def test_derivatives_hold_where_a_weight_or_the_concentration_is_zero(count):
    """The projectors of NumPy go on smoothly to negative values, so differences can be central."""
    rng = np.random.default_rng(count)
    bases, data = np.linalg.qr(rng.normal(size=(count, 7, 2)))[0], rng.normal(size=(3 + count, 7))
    projectors, others = bases @ bases.mT, np.r_[0, 1 + rng.random(count - 1)]
    cases = [
        (
            lambda first: subspace.mean(bases, weights=jnp.asarray(others).at[0].set(first)),
            np.tensordot(others, projectors, 1),
        ),
        (
            lambda kappa: subspace.mmsd(data, bases[0], concentration=kappa, noise_variance=0.5),
            data.T @ data,
        ),
    ]
    for estimate, matrix in cases:
        step, slope = 1e-4, jax.jacrev(lambda at, find=estimate: find(at) @ find(at).T)
        ends = [leading(matrix + at * projectors[0], 2) for at in (-step, 0, step)]
        low, middle, high = (basis @ basis.T for basis in ends)
        assert_allclose(slope(0.0), (high - low) / (2 * step), atol=1e-6)
        assert_allclose(jax.jacfwd(slope)(0.0), (high - 2 * middle + low) / step**2, atol=1e-5)


def test_a_strong_snapshot_leaves_a_good_gradient_in_float32():
    rng = np.random.default_rng(0)
    data, (prior, probe) = 30 * rng.normal(size=(1, 500)), rng.normal(size=(2, 500, 2))
    given = {"prior_basis": np.linalg.qr(prior)[0], "concentration": 5, "noise_variance": 0.5}
    slope = jax.grad(lambda data: jnp.sum(subspace.mmsd(data, **given) * probe))
    exact = slope(data)
    assert_allclose(slope(np.float32(data)), exact, atol=1e-2 * abs(exact).max())


def test_the_chain_agrees_with_the_closed_form():
    data, prior = problem(2, size=20, rank=5)
    posterior = bayes.subspace(KEY, data, prior, **OPTIONS)
    # In the eigenbasis of the posterior's matrix, the mean projector must be diagonal.
    vectors = np.linalg.eigh(20 * projector(prior) + data.T @ data)[1]
    mean, error = batch_means(
        projector(vectors.T @ np.reshape(posterior.draws["basis"], (-1, 20, 5)))
    )
    across = np.s_[:15, 15:]
    assert discrepancy((mean[across], error[across]), (0, 0)) < LIMIT
    gaps = np.diag(mean)[15:] - np.diag(mean)[:15, None]
    distance = metrics.subspace_distance(posterior.mmsd, subspace.mmsd(data, prior, **OPTIONS))
    assert distance < 3 * np.sqrt(2) * np.linalg.norm(error[across] / gaps) < 0.5
    values = np.linalg.eigvalsh(projector(posterior.draws["basis"]).mean((0, 1)))
    assert posterior.expected_squared_distance == pytest.approx(2 * (5 - values[-5:].sum()))


@pytest.mark.parametrize("prior", ["bingham", "vmf"])
def test_the_linear_kernel_matches_importance_sampling(prior):
    data, basis = problem(2, size=4, rank=2)
    kernel = mcmc.subspace_linear(data, basis, concentration=1.5, noise_variance=3, prior=prior)
    draws = run(kernel, basis, 500)[0]["basis"][:, 20:].reshape(-1, 4, 2)
    points = uniform_columns(np.random.default_rng(1), 100_000, 4, 2)
    pull = np.sum((basis.T @ points) ** 2 if prior == "bingham" else basis * points, (1, 2))
    expected = importance(moments(points), 1.5 * pull + np.sum((data @ points) ** 2, (1, 2)) / 6)
    assert discrepancy(batch_means(moments(draws)), expected) < LIMIT


@pytest.mark.parametrize("prior", ["bingham", "vmf"])
def test_the_covariance_model_finds_the_subspace_and_the_snr(prior):
    truth = problem(1)[1]
    data = simulate.snapshots(KEY, truth, 2000, snr=[30, 9, 1], noise_variance=0.5).astype("f4")
    posterior = bayes.subspace(
        KEY, data, truth, model="covariance", prior=prior, snr_bounds=(3, 100), **OPTIONS
    )
    assert metrics.subspace_distance(posterior.mmsd, truth) < 0.2
    assert_allclose(posterior.mean["gamma"], [1 / 31, 1 / 10, 1 / 4], rtol=0.1)
    assert posterior.draws["gamma"].max() <= 0.25
    if prior == "vmf":
        assert_allclose(posterior.mmse, truth, atol=0.1)
    draws, _ = run(
        mcmc.subspace_covariance(data, truth, prior=prior, **OPTIONS), truth, 50, chains=2
    )
    assert draws["gamma"][:, 10:, 2].mean() == pytest.approx(0.5, rel=0.1)


def test_the_map_rises_with_the_true_nonlinearity():
    image = simulate.bilinear_image(KEY, noise_variance=1e-6)
    strength = np.asarray(image.interactions[..., 0])
    assert (strength[0, 0], np.mean(strength > 0)) == (pytest.approx(1), 0.25)
    effect = strength * np.prod(image.abundances[..., :2], -1)
    for eta in (0.5, 50):
        found = np.asarray(subspace.nonlinearity_map(image.pixels, 2, n_neighbors=3, eta=eta))
        ranked = found.ravel()[np.argsort(strength.ravel())]
        levels = [part.mean() for part in (ranked[:1875], *np.array_split(ranked[1875:], 3))]
        assert np.all(np.diff(levels) > 0)
        assert stats.spearmanr(found[strength > 0], effect[strength > 0]).statistic > 0.5


@pytest.mark.parametrize("eta", [0, 0.5])
def test_the_map_matches_a_loop_over_real_pixels(eta, recording):
    pixels = recording("jasper_ridge")[::3, ::4].reshape(-1, 198) / 5000
    found = subspace.nonlinearity_map(pixels, 3, n_neighbors=5, eta=eta)
    assert_allclose(found, nonlinearity_map(pixels, 3, 5, eta), rtol=1e-6, atol=1e-10)


def test_the_memory_of_the_map_is_linear_in_the_image():
    compute = jax.jit(
        functools.partial(subspace.nonlinearity_map, n_components=3, n_neighbors=5, eta=0.5)
    )
    small, large = (
        compute.lower(jax.ShapeDtypeStruct((count, 198), jnp.float64))
        .compile()
        .memory_analysis()
        .temp_size_in_bytes
        for count in (2500, 25_000)
    )
    assert large <= 10.01 * small


def test_the_bilinear_model_follows_its_formula():
    spectra = np.random.default_rng(0).random((3, 7))
    image = simulate.generalized_bilinear(KEY, spectra, np.tile([0, 0.5, 0], (4000, 1)))
    shares = np.asarray(image.abundances)
    assert_allclose(
        image.pixels,
        shares @ spectra + 0.5 * np.outer(shares[:, 0] * shares[:, 2], spectra[0] * spectra[2]),
    )
    assert stats.kstest(shares[:, 0], stats.beta(1, 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, U: subspace.mmsd(y, 2 * U, **OPTIONS), "prior_basis must have orthonormal"),
        (lambda y, U: subspace.mmsd(y.T, U, **OPTIONS), "samples in rows"),
        (lambda y, U: subspace.mmsd(y * np.nan, U, **OPTIONS), r"data\[0, 0\] is NaN"),
        (lambda y, U: subspace.mmsd(y, U, concentration=-1, noise_variance=1), "concentration"),
        (lambda y, U: subspace.mean([2 * U]), "orthonormal"),
        (lambda y, U: subspace.nonlinearity_map(y, 2, n_neighbors=5, eta=1), "n_neighbors"),
        (lambda y, U: bayes.subspace(KEY, y, U, model="other", **OPTIONS), "model must be one of"),
        (
            lambda y, U: bayes.subspace(KEY, y, U, snr_bounds=(1, 2), **OPTIONS),
            "model='covariance'",
        ),
        (
            lambda y, U: mcmc.subspace_covariance(y, U, snr_bounds=(-3, 5), **OPTIONS),
            "not decibels",
        ),
        (lambda y, U: mcmc.subspace_linear(y, U, **OPTIONS).init(2 * U), "orthonormal"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(*problem(5))


def test_mmsd_of_complex_snapshots(x64_off):
    rng = np.random.default_rng(0)
    data, prior = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(4, 7), (7, 2)])
    prior = np.linalg.qr(prior)[0]
    matrix = 5 * prior @ prior.conj().T + data.T @ data.conj() / 2
    expected = np.linalg.eigh(matrix)[1][:, -2:]
    found = subspace.mmsd(data, prior, concentration=5, noise_variance=2)
    assert_allclose(found @ found.conj().T, expected @ expected.conj().T, atol=1e-5)
