"""The inverse temperature, and the kernels as parts of BlackJAX's tempered SMC."""

import warnings

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from jaxjd import mcmc
from tests.mcmc import test_geweke as models
from tests.mcmc.test_bmf import problem
from tests.monte_carlo import KEY, LIMIT, discrepancy, importance, uniform_columns

#: Two groups whose axes differ by 45 degrees, so that two modes have equal mass.
GROUPS = np.array([[[10, 0], [0, 1]], [[5.5, 4.5], [4.5, 5.5]]])
SQUARES = np.random.default_rng(0).normal(size=(2, 3, 3))


def normal(samples, covariances):
    """Return the log density of centred samples (..., n, N) under covariances (..., N, N)."""
    squares = np.sum(samples.mT * np.linalg.solve(covariances, samples.mT), (-2, -1))
    return -0.5 * (squares + samples.shape[-2] * np.linalg.slogdet(2 * np.pi * covariances)[1])


def composed(rows, values):
    return np.einsum("smi,skm,smj->skij", rows, values, rows)


# Each of these returns the log prior and the log-likelihood of all positions of a model.


def of_diagonalization(data, diagonalizer, diagonals, noise_variance, prior_variance):
    deviations = np.sqrt(noise_variance)[..., None]
    prior = stats.norm.logpdf(diagonals, 0, deviations * np.sqrt(prior_variance)[..., None]).sum(2)
    prior += stats.invgamma.logpdf(noise_variance, 3, scale=2)
    prior += stats.invgamma.logpdf(prior_variance, 3, scale=6)
    entries = stats.norm.logpdf(data, composed(diagonalizer, diagonals), deviations[..., None])
    return prior.sum(1), entries.sum((1, 2, 3))


def of_common_components(data, diagonalizer, diagonals):
    samples = np.pad(np.linalg.cholesky(5 * data).mT, ((0, 0), (0, 2), (0, 0)))
    prior = stats.invgamma.logpdf(diagonals, 3, scale=2).sum((1, 2))
    return prior, normal(samples, composed(diagonalizer, diagonals)).sum(1)


def of_covariance_model(data, basis, gamma):
    covariances = 0.25 * (basis * (1 / gamma[:, None] - 1) @ basis.mT + np.eye(4))
    return 1.5 * np.sum(basis[:, :2] ** 2, (1, 2)), normal(data, covariances)


def of_separation(data, mixing, offset, noise_covariance, source_covariance, sources, prior):
    change = np.dstack([offset - prior.offset, mixing - prior.mixing]).reshape(len(offset), 1, -1)
    spread = np.kron(noise_covariance, prior.column_covariance)
    total = normal(change, spread) + normal(sources - prior.source_mean, source_covariance)
    total += stats.invwishart.logpdf(noise_covariance.T, prior.noise_df, prior.noise_scale)
    total += stats.invwishart.logpdf(source_covariance.T, prior.source_df, prior.source_scale)
    return total, normal(data - offset[:, None] - sources @ mixing.mT, noise_covariance)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "logs_of", "beta"),
    [
        (models.diagonalization, of_diagonalization, 0.15),
        (models.common_components, of_common_components, 0.3),
        (models.covariance_model, of_covariance_model, 0.7),
        (models.separation, of_separation, 0.1),
    ],
)
def test_a_kernel_keeps_the_tempered_posterior(model, logs_of, beta):
    """Draws of the prior, weighed by the likelihood to the power β, follow the target."""
    positions, simulate, kernel_for, features = model()
    data = np.asarray(jax.jit(simulate)(KEY, {name: one[0] for name, one in positions.items()}))
    # Data that the prior does not expect make the temperature matter.
    data = 3 * data if logs_of is of_common_components else data
    given = {"prior": kernel_for.keywords["prior"]} if logs_of is of_separation else {}
    logprior, loglikelihood = logs_of(data, **positions, **given)

    def chain(beta, key, position):
        kernel = kernel_for(data, inverse_temperature=beta)
        start = kernel.init(position)
        end = jax.lax.scan(lambda s, k: kernel.step(k, s), start, jax.random.split(key, 5))[0]
        before, after = (ravel_pytree(features(one.position, data))[0] for one in (start, end))
        logs = kernel.logprior(position), kernel.loglikelihood(position), start.logdensity
        return after - before, logs

    ladder = jax.jit(jax.vmap(jax.vmap(chain, (None, 0, 0)), (0, None, None)))
    keys = jax.random.split(KEY, models.COUNT)
    changes, logs = jax.device_get(ladder(np.array([0, beta]), keys, positions))
    for rung, own in enumerate([0, beta]):
        assert discrepancy(importance(changes[rung], own * loglikelihood), (0, 0)) < LIMIT
        assert discrepancy(importance(changes[rung], beta / 2 * loglikelihood), (0, 0)) > LIMIT
        assert np.ptp(logs[0][rung] - logprior) < 1e-8
        assert_allclose(logs[1][rung], loglikelihood)
        assert np.ptp(logs[2][rung] - logprior - own * loglikelihood) < 1e-8


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["vector_bmf", "matrix_bmf", "subspace_linear"])
def test_twice_the_evidence_at_a_half_gives_the_same_step(name, x64_off):
    """The model arrives with each step. At zero only the prior is left."""
    function, (A, b, C) = getattr(mcmc, name), problem(4, 2)
    start, options = uniform_columns(np.random.default_rng(1), 1, 4, 2)[0], {}
    if name == "vector_bmf":
        start, c = start[:, 0], C[:, 0]
        cases, expected = [(A, c), (2 * A, 2 * c)], start @ A @ start + c @ start
    elif name == "matrix_bmf":
        cases = [(A, b, C), (A, 2 * b, 2 * C)]
        expected = np.trace(C.T @ start + np.diag(b) @ start.T @ A @ start)
    else:
        cases = [(np.vstack([C.T, 0 * C.T]), np.eye(4, 2)), (np.vstack([C.T, C.T]), np.eye(4, 2))]
        options = {"concentration": 2.0, "noise_variance": 0.5, "prior": "vmf"}
        outside = cases[0][0] @ np.linalg.svd(start)[0][:, 2:]
        expected = stats.norm.logpdf(outside, 0, 0.5**0.5).sum()

    kernel, state = function.build_kernel(**options), function.init(start, *cases[0], **options)
    plain = function(*cases[0], **options)
    assert_allclose(plain.loglikelihood(start), expected, rtol=1e-5)
    once = ravel_pytree(plain.step(KEY, state))[0]
    assert_array_equal(ravel_pytree(kernel(KEY, state, *cases[0]))[0], once)
    twice = kernel(KEY, state, *cases[1], inverse_temperature=0.5)
    assert_allclose(ravel_pytree(twice)[0], once, atol=1e-4)
    hot, _ = kernel(KEY, state, *cases[1], inverse_temperature=0)
    prior = 2 * np.trace(hot.position["basis"]) if options else 0
    assert_allclose([hot.logdensity, plain.logprior(hot.position)], prior, atol=1e-5)


def quadrature(freedom, shape, scale):
    """Return the log evidence of `GROUPS`, with the eigenvalues integrated out in closed form."""
    angles = np.linspace(0, np.pi, 720, endpoint=False)[:, None] + [0, np.pi / 2]
    axes = np.stack([np.cos(angles), np.sin(angles)], -1)
    variances, half = np.einsum("ami,kij,amj->akm", axes, GROUPS, axes), freedom / 2
    logs = special.gammaln(shape + half) - special.gammaln(shape) + shape * np.log(scale)
    logs -= (shape + half) * np.log(scale + half * variances) + half * np.log(2 * np.pi)
    return special.logsumexp(logs.sum((1, 2))) - np.log(len(angles))


@pytest.mark.thorough
def test_tempered_smc_finds_both_modes_and_the_evidence(x64_off):
    """The kernel's `init` and `build_kernel` go in as they are."""
    model = {"matrices": GROUPS, "n_samples": 100, "prior_shape": 1.0, "prior_scale": 2.0}
    rng, target = np.random.default_rng(0), mcmc.common_components(**model)
    particles = {
        "diagonalizer": uniform_columns(rng, 2000, 2, 2),
        "diagonals": 2 / rng.gamma(1, size=(2000, 2, 2)),
    }
    smc = blackjax.tempered_smc.build_kernel(
        target.logprior,
        target.loglikelihood,
        mcmc.common_components.build_kernel(**model),
        mcmc.common_components.init,
        blackjax.smc.resampling.systematic,
    )

    def step(state, given):
        parameters = blackjax.smc.extend_params({"inverse_temperature": state.tempering_param})
        state, info = smc(given[0], state, 3, given[1], parameters)
        return state, info.log_likelihood_increment

    rungs = jax.random.split(KEY, 60), np.geomspace(1e-3, 1, 60)
    state, increments = jax.device_get(
        jax.lax.scan(step, blackjax.tempered_smc.init(particles), rungs)
    )
    x, y = state.particles["diagonalizer"][:, 0].T
    assert abs(state.weights @ (np.cos(4 * np.arctan2(y, x)) > 0) - 0.5) < 0.08
    assert abs(increments.sum() - quadrature(99, 1, 2)) < 0.2


def test_improper_and_overflowing_targets_are_nan_under_jit():
    @jax.jit
    @jax.vmap
    def logdensities(beta):
        starts = [
            mcmc.common_components.init(np.eye(2), GROUPS, 9, inverse_temperature=beta, **prior)
            for prior in ({"prior_shape": shape}, {"prior_scale": scale})
        ]
        starts.append(mcmc.joint_diagonalization.init(np.eye(3), SQUARES, inverse_temperature=beta))
        return jnp.stack([state.logdensity for state in starts])

    shape, scale = jnp.array(1.0), jnp.array(1.0)
    found = logdensities(np.array([0.5, 0, -1, np.inf, np.nan]))
    assert np.isfinite(found[0]).all() and np.isnan(found[1:]).all()


@pytest.mark.parametrize(
    ("function", "arguments", "beta", "message"),
    [
        (mcmc.vector_bmf, [np.eye(2)], -0.5, "inverse_temperature is -0.5, but must be"),
        (mcmc.matrix_bmf, [np.eye(2)], np.inf, "inverse_temperature is inf"),
        (mcmc.common_components, [GROUPS, 9], [0.5, 1], r"must have shape \(\)"),
        (mcmc.common_components, [GROUPS, 9], 0, "improper; pass a positive prior_shape"),
        (mcmc.joint_diagonalization, [SQUARES], 1e-3, "overflow.*noise_shape above 0.05"),
    ],
)
def test_a_bad_temperature_is_named(function, arguments, beta, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments, inverse_temperature=beta)


def test_a_log_density_function_cannot_stand_for_the_temperature():
    state = mcmc.vector_bmf.init(np.eye(2)[0], np.sum)
    with pytest.raises(ValueError, match="needs inverse_temperature"):
        mcmc.vector_bmf.build_kernel(np.eye(2))(KEY, state, np.sum)


def test_symmetric_matrices_ask_for_their_option():
    with pytest.warns(UserWarning, match="pass symmetric=True") as caught:
        mcmc.joint_diagonalization(SQUARES + SQUARES.mT)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mcmc.joint_diagonalization(SQUARES + SQUARES.mT, symmetric=True)
        mcmc.joint_diagonalization(SQUARES)
        mcmc.joint_diagonalization(SQUARES[:, :1, :1])
