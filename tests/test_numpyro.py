"""The NumPyro distributions, alone and in samplers whose posterior is known."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose
from numpyro import distributions, handlers, infer
from numpyro.infer.util import initialize_model

from jaxjd import mcmc, random, stats
from jaxjd.numpyro import Bingham, UniformStiefel, VonMisesFisher
from tests.monte_carlo import KEY, LIMIT, batch_means, discrepancy, importance, independent
from tests.stats import exact

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("x64_off")]
A, C = exact.with_eigenvalues([4, 1, 0]), np.array([1.0, -2, 2])
LAWS = {
    "bingham": lambda **options: Bingham(np.stack([A, -A]), **options),
    "vmf": lambda **options: VonMisesFisher(np.stack([C, 0 * C]), **options),
    "stiefel": lambda **options: UniformStiefel(3, 2, **options).expand([2]),
}
EACH_LAW = pytest.mark.parametrize("name", LAWS)


def posterior(kernel, count=4000):
    chain = infer.MCMC(kernel, num_warmup=300, num_samples=count, progress_bar=False)
    chain.run(KEY)
    return jax.device_get(chain.get_samples())


@EACH_LAW
def test_draws_have_the_shape_support_and_moments_of_the_law(name):
    law = LAWS[name]()
    draws = np.asarray(law.sample(KEY, (4000,)))
    assert draws.shape == (4000, 2, *law.event_shape) and law.support(draws).all()
    assert law.support(law.support.feasible_like(draws)).all()
    assert discrepancy(independent(draws), (law.mean, 0)) < LIMIT
    assert discrepancy(independent((draws - law.mean) ** 2), (law.variance, 0)) < LIMIT


@pytest.mark.parametrize("size", [2, 3, 50, 1000])
def test_the_variance_of_von_mises_fisher_is_exact_along_the_mode_and_across(size):
    for kappa in 0.01, 1, 30, 1e4:
        *_, length, along = exact.von_mises_fisher(size, kappa)
        found = VonMisesFisher(kappa * np.eye(size)[0]).variance
        assert_allclose(found, np.r_[along, np.full(size - 1, length / kappa)], rtol=1e-5)


@EACH_LAW
def test_a_law_is_a_pytree_and_expands_in_plates(name):
    law = LAWS[name]()
    with handlers.seed(rng_seed=0), numpyro.plate("rows", 4, dim=-2):
        draws = numpyro.sample("x", law)
    assert draws.shape == (4, 2, *law.event_shape) and not np.allclose(draws[0], draws[1])
    passed = jax.jit(lambda given: given)(law)
    assert passed.log_prob(draws).shape == (4, 2)
    assert_allclose(passed.log_prob(draws), law.expand([4, 2]).log_prob(draws), rtol=1e-6)


def test_the_densities_are_by_surface_area():
    points = exact.rotation(3)
    expected = scipy.stats.vonmises_fisher(C / 3, 3).logpdf(points)
    assert_allclose(VonMisesFisher(C).log_prob(points), expected, rtol=1e-5)
    assert_allclose(Bingham(A).log_prob(points), stats.bingham.logpdf(points, A), rtol=1e-6)
    for count, volume in enumerate([4 * np.pi, 8 * np.pi**2, 16 * np.pi**2], 1):
        found = UniformStiefel(3, count).log_prob(points[:, :count])
        assert_allclose(found, -np.log(volume), rtol=1e-6)


@EACH_LAW
def test_a_value_outside_the_support_has_no_density(name):
    values = np.array(LAWS[name]().sample(KEY))
    values[1] *= 2
    with pytest.warns(UserWarning, match="Out-of-support"):
        checked = LAWS[name](validate_args=True).log_prob(values)
    assert np.isfinite(checked[0]) and checked[1] == -np.inf
    with numpyro.validation_enabled(False):
        unchecked = LAWS[name](validate_args=False).log_prob(values)
    assert np.isfinite(unchecked[0]) and np.isnan(unchecked[1])


def test_bad_arguments_are_named():
    for build, message in [
        (lambda: Bingham(np.triu(A), validate_args=True), "A is not symmetric"),
        (lambda: Bingham(C), "A must have shape"),
        (lambda: VonMisesFisher([0, np.nan], validate_args=True), r"c\[1\] is NaN"),
        (lambda: UniformStiefel(2, 3), "p must be between 1 and 2"),
        (lambda: UniformStiefel(3, 2).log_prob(np.eye(3)), r"value must have shape \(3, 2\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()
    assert np.isnan(Bingham(np.triu(A), validate_args=False).log_prob([1, 0, 0]))
    assert np.isnan(jax.jit(lambda given: Bingham(given).sample(KEY))(np.triu(A))).all()


@pytest.mark.parametrize(
    "law", [VonMisesFisher(C), UniformStiefel(3, 2)], ids=["sphere", "stiefel"]
)
def test_the_unconstrained_density_integrates_to_one(law):
    transform, proposal = distributions.biject_to(law.support), distributions.Normal(0, 2.0)
    free = proposal.sample(KEY, (50_000, *law.event_shape))
    values = transform(free)
    logs = law.log_prob(values) + transform.log_abs_det_jacobian(free, values)
    ratios = np.exp(logs - proposal.log_prob(free).reshape(len(free), -1).sum(1))
    assert discrepancy(independent(ratios), (1, 0)) < LIMIT
    assert_allclose(transform(transform.inv(values[:5])), values[:5], atol=1e-5)


@pytest.mark.parametrize(
    "strategy", [infer.init_to_uniform, infer.init_to_median, infer.init_to_mean]
)
def test_a_latent_site_starts_inside_its_support(strategy):
    def model():
        for name, law in LAWS.items():
            numpyro.sample(name, law().to_event(1))

    found = initialize_model(KEY, model, init_strategy=strategy)
    for name, value in found.postprocess_fn(found.param_info.z).items():
        assert LAWS[name]().support(value).all()


@pytest.mark.parametrize("name", ["bingham", "vmf"])
def test_nuts_finds_the_posterior_of_a_concentration(name):
    """The matrix has a repeated eigenvalue, and the reference is a sum over a grid."""
    kind, shape = (Bingham, np.outer(C, C) / 9) if name == "bingham" else (VonMisesFisher, C / 3)
    points = np.asarray(kind(3 * shape).sample(KEY, (30,)))

    def model():
        kappa = numpyro.sample("kappa", distributions.Uniform(0, 10))
        with numpyro.plate("points", len(points)):
            numpyro.sample("x", kind(kappa * shape), obs=points)

    grid, cosines = np.linspace(0.005, 9.995, 1000), points @ C / 3
    if name == "bingham":
        logs = grid * np.sum(cosines**2) - 30 * np.log(scipy.special.hyp1f1(0.5, 1.5, grid))
    else:
        logs = grid * np.sum(cosines) - 30 * np.log(np.sinh(grid) / grid)
    kappa = posterior(infer.NUTS(model))["kappa"]
    expected = importance(np.stack([grid, grid**2], 1), logs)[0]
    assert discrepancy(batch_means(np.stack([kappa, kappa**2], 1), 64), (expected, 0)) < LIMIT


def test_nuts_draws_latent_sites_from_their_laws():
    def model():
        numpyro.sample("axis", Bingham(A))
        numpyro.sample("direction", VonMisesFisher(C))
        numpyro.factor("pull", numpyro.sample("basis", UniformStiefel(3, 2))[:, 1] @ C)

    draws, mean = posterior(infer.NUTS(model)), stats.von_mises_fisher.mean(C)
    for values, expected in [
        (draws["axis"][:, None] * draws["axis"][..., None], stats.bingham.scatter(A)),
        (draws["direction"], mean),
        (draws["basis"][..., 1], mean),
    ]:
        assert discrepancy(batch_means(values, 64), (expected, 0)) < LIMIT


def test_a_stiefel_site_is_updated_by_gibbs():
    """The reference weights draws of the prior by their likelihood."""
    data = 1.5 * exact.rotation(3)[:, :2]

    def model():
        basis = numpyro.sample("basis", UniformStiefel(3, 2))
        gain = numpyro.sample("gain", distributions.Uniform(0, 3))
        numpyro.sample("data", distributions.Normal(gain * basis, 1).to_event(2), obs=data)

    def update(rng_key, gibbs_sites, hmc_sites):
        linear = hmc_sites["gain"] * jnp.asarray(data)
        return {"basis": mcmc.update_matrix_bmf(rng_key, gibbs_sites["basis"], C=linear)}

    def features(basis, gain):
        return np.column_stack([basis.reshape(-1, 6), gain, gain * np.sum(basis * data, (1, 2))])

    draws = posterior(infer.HMCGibbs(infer.NUTS(model), update, ["basis"]))
    assert UniformStiefel(3, 2).support(draws["basis"]).all()
    bases = np.asarray(random.uniform_stiefel(KEY, 3, 2, 100_000))
    gains = np.random.default_rng(0).uniform(0, 3, len(bases))
    logs = -0.5 * np.sum((data - gains[:, None, None] * bases) ** 2, (1, 2))
    found = batch_means(features(draws["basis"], draws["gain"]), 64)
    assert discrepancy(found, importance(features(bases, gains), logs)) < LIMIT
