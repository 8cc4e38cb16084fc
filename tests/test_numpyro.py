"""The NumPyro distributions, alone and in samplers whose posterior is known."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import scipy.special
import scipy.stats
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from numpyro import distributions, handlers, infer
from numpyro.distributions import kl_divergence
from numpyro.infer import autoguide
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


def test_shapes_are_inferred():
    assert Bingham.infer_shapes(A=(5, 2, 3, 3)) == ((5, 2), (3,))
    assert VonMisesFisher.infer_shapes((5, 3)) == ((5,), (3,))
    assert UniformStiefel.infer_shapes(4, p=2) == ((), (4, 2))
    with pytest.raises(NotImplementedError, match="values of N and p"):
        UniformStiefel.infer_shapes((), ())


def test_the_modes():
    assert_allclose(LAWS["vmf"]().mode, [C / 3, [1, 0, 0]], rtol=1e-6)
    assert_allclose(UniformStiefel(3, 2).mode, np.eye(3, 2))
    # The mode of `−v vᵀ` is not unique, and `v vᵀ` repeats its other eigenvalue.
    vectors, signs = np.array([[2.0, -6, 3], [2, -6, 3]]), np.array([1, -1])[:, None, None]
    modes, slopes = jax.jit(
        lambda v: jax.jvp(lambda v: Bingham(1e6 * signs * outer(v)).mode, (v,), (jnp.ones_like(v),))
    )(vectors)
    assert_allclose(modes[0], -vectors[0] / 7, atol=1e-6)
    assert_allclose(slopes[0], -(1 + vectors[0] / 49) / 7, atol=1e-6)
    assert_allclose([modes[1] @ vectors[1], modes[1] @ modes[1]], [0, 1], atol=1e-5)


def outer(vectors):
    return vectors[..., None] * vectors[..., None, :]


def law_of(power, vectors):
    return VonMisesFisher(vectors) if power == 1 else Bingham(outer(vectors))


@pytest.mark.parametrize(("first", "second"), list(itertools.product([1, 2], repeat=2)))
def test_divergences_and_entropies_keep_their_digits(first, second):
    """The laws are uniform, nearly so, equal, close, distant and concentrated up to 3e8."""
    pairs = [0, 0], [2**-10, 0], [1, 0], [1, 2**-6], [3, 4], [3, 4.125], [100, 0], [100, 0.125]
    vectors = np.pad([*pairs, [2**14, 0], [2**14, 0.25]], [(0, 0), (0, 1)])
    lengths = np.maximum(vectors[:, :1], 1)
    own, other = (vectors * lengths ** (2 - power) for power in (first, second))
    table = np.array([[exact.divergence((first, u), (second, v)) for v in other] for u in own])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = kl_divergence(law_of(first, own[:, None]), law_of(second, other))
    assert found.dtype == "f4"
    assert_allclose(found, table[..., 0], rtol=1e-5, atol=1e-30)
    assert_allclose(law_of(first, own[:, None]).entropy(), table[:, :1, 1], atol=1e-6, rtol=1e-6)


def test_divergences_and_their_gradients_match_quadrature():
    """On a circle the trapezoid rule is exact, and JAX differentiates it."""
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    points = np.stack([np.cos(angles), np.sin(angles)], -1)

    def ours(c, d, A, B):
        pairs = itertools.product([VonMisesFisher(c), Bingham(A)], [VonMisesFisher(d), Bingham(B)])
        return jnp.stack([kl_divergence(p, q) for p, q in pairs])

    def sums(c, d, A, B):
        first, second = (
            jax.nn.log_softmax(jnp.stack([points @ v, jnp.sum(points @ M * points, -1)]))
            for v, M in ((c, A), (d, B))
        )
        return jnp.sum(jnp.exp(first)[:, None] * (first[:, None] - second), -1).ravel()

    @jax.jit
    def both(*parameters):
        results = [jax.vjp(function, *parameters) for function in (ours, sums)]
        return [ravel_pytree((value, back(jnp.arange(1.0, 5))))[0] for value, back in results]

    c, d = np.array([[1.0, -2], [3, 0.5]])
    first, second = exact.with_eigenvalues([3, -1]), np.array([[1.0, -2], [-2, 4]])
    with jax.enable_x64(True):
        for parameters in [
            (c, d, first, second),
            (0 * c, d, 0 * first, 0 * second),
            (c / 9, c / 8, first / 9, second / 9),
        ]:
            assert_allclose(*both(*parameters), atol=1e-12)


def test_divergences_from_the_uniform_law():
    law, column = VonMisesFisher([0, 0, 10.0]), UniformStiefel(3, 1)
    entropy = scipy.stats.vonmises_fisher([0, 0, 1], 10).entropy()
    for uniform in VonMisesFisher(np.zeros(3)), column:
        assert_allclose(kl_divergence(law, uniform), np.log(4 * np.pi) - entropy, rtol=1e-6)
        assert_allclose(kl_divergence(uniform, law), np.log(np.sinh(10) / 10), rtol=1e-6)
    frames = UniformStiefel(3, 2)
    assert_allclose(frames.entropy(), np.log(8 * np.pi**2), rtol=1e-6)
    assert kl_divergence(frames.expand([2]), frames).tolist() == [0, 0]
    for other, message in (frames, "same set"), (VonMisesFisher(np.eye(3)), "do not broadcast"):
        with pytest.raises(ValueError, match=message):
            kl_divergence(LAWS["bingham"](), other)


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
    "law",
    [VonMisesFisher(C), UniformStiefel(3, 2), UniformStiefel(2, 2)],
    ids=["sphere", "stiefel", "square"],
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
        numpyro.sample("square", UniformStiefel(2, 2))

    draws, mean = posterior(infer.NUTS(model)), stats.von_mises_fisher.mean(C)
    for values, expected in [
        (draws["axis"][:, None] * draws["axis"][..., None], stats.bingham.scatter(A)),
        (draws["direction"], mean),
        (draws["basis"][..., 1], mean),
        (np.linalg.det(draws["square"]), 0),
    ]:
        assert discrepancy(batch_means(values, 64), (expected, 0)) < LIMIT


def test_a_laplace_guide_has_the_spread_of_a_concentrated_posterior():
    """Each angle is normal, with the variance `1 / κ`, or half of that if it turns two columns."""
    kappa, shapes = 200, [(4, 2), (3, 3), (3, 1)]
    centres = {str(shape): exact.rotation(shape[0])[:, : shape[1]] for shape in shapes}

    def model():
        for name, centre in centres.items():
            frame = numpyro.sample(name, UniformStiefel(*centre.shape))
            numpyro.factor(f"pull {name}", kappa * jnp.sum(frame * centre))
        numpyro.sample("direction", VonMisesFisher(kappa * C / 3))
        numpyro.sample("sign", VonMisesFisher([kappa]))

    # No gradient leads from one sign of a determinant to the other.
    square = np.eye(3) * np.linalg.det(exact.rotation(3))
    start = infer.init_to_value(values={"(3, 3)": square, "sign": np.ones(1)})
    guide = autoguide.AutoLaplaceApproximation(model, init_loc_fn=start)
    fit = infer.SVI(model, guide, numpyro.optim.Adam(0.02), infer.Trace_ELBO())
    params = fit.run(KEY, 3000, progress_bar=False).params
    draws = jax.jit(lambda given: guide.sample_posterior(KEY, given, sample_shape=(4000,)))(params)
    assert np.all(np.asarray(draws["sign"]) > 0)
    for name, centre in (centres | {"direction": C / 3}).items():
        size, count = (*centre.shape, 1)[:2]
        spread = kappa * np.sum((np.asarray(draws[name]) - centre) ** 2) / 4000
        # The map from the free variable is not quite linear, which widens the draws by a tenth.
        assert_allclose(spread, count * (size - count) + count * (count - 1) / 2, rtol=0.2)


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
