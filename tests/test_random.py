"""Independent draws against closed forms, quadrature and SciPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from jaxjd import mcmc, random
from tests.monte_carlo import (
    KEY,
    LIMIT,
    discrepancy,
    importance,
    independent,
    moments,
    uniform_columns,
)

pytestmark = pytest.mark.thorough

COUNT = 20_000


def test_uniform_stiefel_has_the_haar_moments():
    draws = np.asarray(random.uniform_stiefel(KEY, 3, 3, COUNT))
    assert_allclose(draws.mT @ draws, np.broadcast_to(np.eye(3), draws.shape), atol=1e-13)
    reference = stats.ortho_group.rvs(3, COUNT, random_state=0)
    assert discrepancy(independent(moments(draws)), independent(moments(reference))) < LIMIT


@pytest.mark.parametrize("size", [2, 3, 8])
def test_bingham_has_watsons_moments(size):
    kappas = np.array([-200, -5, 0, 3, 200.0])
    axis = np.ones(size) / np.sqrt(size)
    draws = random.bingham(KEY, kappas[:, None, None] * np.outer(axis, axis), (COUNT, 5))
    exact = special.hyp1f1(1.5, size / 2 + 1, kappas) / special.hyp1f1(0.5, size / 2, kappas) / size
    assert discrepancy(independent(np.asarray(draws @ axis) ** 2), (exact, 0)) < LIMIT


def test_bingham_matches_importance_sampling():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(4, 4))
    matrix += matrix.T
    points = uniform_columns(rng, 200_000, 4, 1)[..., 0]
    expected = importance(moments(points), np.sum(points @ matrix * points, 1))
    assert (
        discrepancy(independent(moments(np.asarray(random.bingham(KEY, matrix, COUNT)))), expected)
        < LIMIT
    )


@pytest.mark.parametrize("size", [1, 2, 3, 50])
def test_von_mises_fisher_has_the_bessel_mean(size):
    kappas = np.array([0, 0.5, 7, 400])
    mode = -np.arange(1, size + 1) / np.linalg.norm(np.arange(1, size + 1))
    kappas = kappas[:2] if size == 1 else kappas
    draws = np.asarray(random.von_mises_fisher(KEY, kappas[:, None] * mode, (COUNT, len(kappas))))
    lengths = special.ive(size / 2, kappas + 1e-9) / special.ive(size / 2 - 1, kappas + 1e-9)
    assert discrepancy(independent(draws), (lengths[:, None] * mode, 0)) < LIMIT


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_extreme_concentration_has_the_gaussian_limit(dtype):
    axis = np.array([0.6, 0, 0.8], dtype)
    kappa = np.array(1e8, dtype)
    for draws, variance in [
        (random.von_mises_fisher(KEY, kappa * axis, COUNT), 1e-8),
        (random.bingham(KEY, kappa * np.outer(axis, axis), COUNT), 0.5e-8),
    ]:
        assert draws.dtype == dtype
        across = np.asarray(draws, float) @ np.array([[0.8, 0, -0.6], [0, 1, 0]]).T
        assert discrepancy(independent(across**2), (variance, 0)) < LIMIT


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("a", "rate", "lower", "upper"),
    [
        (3, 2, 0.5, 2),
        (3, 2, 0, np.inf),
        (0.1, 1, 0, 3),
        (0.3, 1, 2, np.inf),
        (2, 0, 0.25, 1),
        (3, 2000, 0.5, 1),
        (1000, 1, 0.125, 0.25),
        (5000, 5000, 0.5, 1.015625),
        (4, 1, 1, 1.0078125),
    ],
)
def test_truncated_gamma_follows_its_density(a, rate, lower, upper, dtype):
    draws = np.asarray(
        random.truncated_gamma(KEY, *np.array([a, rate, lower, upper], dtype), 5 * COUNT), float
    )
    assert np.all((draws >= lower) & (draws <= upper))
    if lower == 0:
        law = stats.gamma(a, scale=1 / rate)
        levels = law.cdf(draws) / law.cdf(upper)
    else:
        spread = np.ptp(draws)
        grid = np.linspace(
            max(lower, draws.min() - spread), min(upper, draws.max() + spread), 200_001
        )
        heights = (a - 1) * np.log(grid) - rate * grid
        areas = integrate.cumulative_trapezoid(np.exp(heights - heights.max()), grid, initial=0)
        levels = np.interp(draws, grid, areas / areas[-1])
    assert stats.kstest(levels, "uniform").pvalue > 1e-4


@given(
    st.floats(-2, 7),
    st.floats(-8, 8),
    st.floats(-8, 3),
    st.floats(0, 10),
    st.sampled_from(["f4", "f8"]),
)
def test_truncated_gamma_stays_in_any_interval(a, rate, lower, width, dtype):
    arguments = (10 ** np.array([a, rate, lower, lower + width])).astype(dtype)
    draws = random.truncated_gamma(KEY, *arguments, COUNT)
    assert np.all((draws >= arguments[2]) & (draws <= arguments[3]))


def test_inverse_wishart_matches_scipy():
    scale = np.array([[2, 0.7], [0.7, 1]])
    for df in (1.5, 9.0):
        draws = np.linalg.inv(random.inverse_wishart(KEY, df, scale, COUNT))
        reference = stats.wishart.rvs(df, np.linalg.inv(scale), COUNT, random_state=0)
        assert discrepancy(independent(moments(draws)), independent(moments(reference))) < LIMIT


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: random.uniform_stiefel(KEY, 2, 3), "p must be between 1 and 2"),
        (lambda: random.bingham(KEY, [[0, 1], [2, 0]]), "not symmetric"),
        (lambda: random.bingham(KEY, np.zeros((2, 3, 3)), 5), "does not broadcast"),
        (lambda: random.von_mises_fisher(KEY, [1, np.nan]), r"c\[1\] is NaN"),
        (lambda: random.truncated_gamma(KEY, 1, 1, 2, 1), "at least lower"),
        (lambda: random.truncated_gamma(KEY, 1, 0, 0, np.inf), "improper"),
        (lambda: random.inverse_wishart(KEY, 2, np.eye(3)), "degrees of freedom"),
        (lambda: random.inverse_wishart(KEY, 5, -np.eye(3)), "scale is not positive definite"),
    ],
)
def test_bad_input_is_named(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_a_bad_member_under_jit_is_nan_alone():
    vectors = np.array([[1.0, 2], [np.nan, 0]])
    for draws in (
        jax.jit(random.von_mises_fisher)(KEY, vectors),
        jax.jit(random.bingham)(KEY, vectors[:, None] * np.eye(2)),
        jax.jit(random.truncated_gamma)(KEY, 2.0, 1.0, vectors, 3.0)[:, :1],
    ):
        assert np.isfinite(draws[0]).all() and np.isnan(draws[1]).all()


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(("size", "kappa"), [(2, 0.5), (3, 2.0), (3, 0.0), (10, 30.0)])
def test_the_derivative_of_von_mises_fisher_is_its_covariance(size, kappa, mode, x64_off):
    """In an exponential family, the derivative of the mean is the covariance."""
    vector = np.float32(kappa * np.arange(1, size + 1) / np.linalg.norm(np.arange(1, size + 1)))
    slopes = mode(lambda c: random.von_mises_fisher(KEY, c, 50_000).mean(0))(vector)
    expected = np.cov(random.von_mises_fisher(jax.random.key(1), vector, 50_000).T)
    assert_allclose(slopes, expected, atol=0.03 * expected.max())


@pytest.mark.parametrize("size", [2, 3, 40])
def test_the_sideways_slope_of_von_mises_fisher_at_any_concentration(size, x64_off):
    """It is the mean resultant length over the concentration, and few draws must be enough."""
    slope = jax.jit(jax.grad(lambda c: random.von_mises_fisher(KEY, c, 4000)[:, 1].mean()))
    for kappa in [1e-6, 2e-4, 1e-3, 0.03, 0.3, 0.49 * size, 0.51 * size, 30 * size]:
        expected = special.ive(size / 2, kappa) / special.ive(size / 2 - 1, kappa) / kappa
        assert_allclose(slope(np.float32(kappa * np.eye(size)[0]))[1], expected, rtol=0.08)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    "given", [(3.0, 2.0, 0.5, 2.0), (0.6, 1.0, 0.1, 5.0), (4.0, 30.0, 1.0, 1.5)]
)
def test_the_derivatives_of_truncated_gamma_match_quadrature(given, mode, x64_off):
    def mean(a, rate, lower, upper):
        mass, moment = (
            integrate.quad(lambda x, p=p: x**p * np.exp(-rate * (x - lower)), lower, upper)[0]
            for p in (a - 1, a)
        )
        return moment / mass

    expected = [(mean(*given + step) - mean(*given - step)) / 2e-4 for step in 1e-4 * np.eye(4)]
    slopes = mode(lambda p: random.truncated_gamma(KEY, *p, 50_000).mean())(np.float32(given))
    assert_allclose(slopes, expected, rtol=0.03, atol=1e-4)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev, lambda f: jax.jit(jax.grad(f))])
def test_a_draw_without_a_derivative_says_so(mode):
    def chain(matrix):
        kernel = mcmc.vector_bmf(matrix)
        return kernel.step(KEY, kernel.init(np.eye(3)[0]))[0].position[0]

    for draw in (lambda matrix: random.bingham(KEY, matrix)[0], chain):
        with pytest.raises(NotImplementedError, match="has no derivative"):
            mode(draw)(np.eye(3))
    stopped = mode(
        lambda matrix: matrix.sum() * random.bingham(KEY, jax.lax.stop_gradient(matrix))[0]
    )
    assert_allclose(stopped(np.eye(3)), random.bingham(KEY, np.eye(3))[0])


def test_inverse_wishart_says_why_it_overflows(x64_off):
    with pytest.warns(RuntimeWarning, match="heavy tails"):
        random.inverse_wishart(KEY, 2.01, np.eye(3), 100)
