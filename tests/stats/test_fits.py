"""The fits find the maximum of the likelihood, for any concentration and any weights."""

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from jaxjd import random
from jaxjd.stats import bingham, von_mises_fisher
from tests.monte_carlo import KEY
from tests.stats import exact

pytestmark = pytest.mark.thorough

LAWS = pytest.mark.parametrize("law", [bingham, von_mises_fisher], ids=["bingham", "vmf"])
PRECISIONS = pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-5), ("f8", 1e-11)])


def check_bingham_inverse(size, count, gaps, dtype, tolerance):
    """The axes, weighted by `E[x_i²]`, have exactly the scatter of the law."""
    squares = np.array([exact.two_levels(size, count, gap)[1] for gap in gaps])
    values = -gaps[:, None] * (np.arange(size) >= count)
    expected = (values - values.mean(1, keepdims=True))[..., None] * np.eye(size)
    found = bingham.fit(np.eye(size, dtype=dtype), squares.astype(dtype))
    assert found.dtype == dtype
    # A relative change of the scatter moves `A` by N / 2 times as much, even at zero.
    assert np.all(np.abs(found - expected).max((1, 2)) < tolerance * (gaps + size))


@PRECISIONS
@pytest.mark.parametrize(("size", "count"), [(2, 1), (40, 1), (40, 20), (40, 39)])
def test_the_bingham_fit_inverts_the_exact_scatter(size, count, dtype, tolerance):
    check_bingham_inverse(size, count, np.array([0, 0.1, 3, 20, 30, 100, 1e4]), dtype, tolerance)


def test_a_bingham_fit_in_a_thousand_dimensions():
    check_bingham_inverse(1000, 1, np.array([0, 520, 1e4]), "f4", 1e-5)


@PRECISIONS
@pytest.mark.parametrize("size", [2, 3, 1000])
def test_the_von_mises_fisher_fit_inverts_the_exact_mean(size, dtype, tolerance):
    kappas = np.array([0, 1e-4, 0.3, 1, 2, 5, 30, 500, 1e4])
    cosines = np.array([exact.von_mises_fisher(size, kappa)[2] for kappa in kappas])
    points = np.zeros((len(kappas), 2, size))
    points[..., 0], points[..., 1] = cosines[:, None], np.outer(np.sqrt(1 - cosines**2), [1, -1])
    found = von_mises_fisher.fit(points.astype(dtype))
    assert found.dtype == dtype
    assert_allclose(found[:, 0], kappas, rtol=tolerance)


def test_the_von_mises_fisher_fit_is_scipys():
    points = np.asarray(random.von_mises_fisher(KEY, np.arange(4.0), 500))
    mode, kappa = scipy.stats.vonmises_fisher.fit(points)
    assert_allclose(von_mises_fisher.fit(points), kappa * mode, rtol=1e-8)


@pytest.mark.parametrize("scale", [0, 10, 1e4])
def test_fits_of_draws_are_maxima_in_both_precisions(scale):
    A, c = exact.with_eigenvalues(scale * np.array([1, 1, 0.4, 0])), scale * exact.rotation(4)[0]
    for law, draw, truth in (
        (bingham, random.bingham, A),
        (von_mises_fisher, random.von_mises_fisher, c),
    ):
        points = np.asarray(draw(KEY, truth, 20_000))
        fitted = law.fit(points)
        slope = jax.grad(lambda given, law=law, x=points: law.logpdf(x, given).mean())(fitted)
        assert np.abs(slope).max() < 1e-11
        # Twice the gain is a chi-squared with at most 9 degrees, and exceeds 50 once in 1e7.
        assert 0 < 2 * np.sum(law.logpdf(points, fitted) - law.logpdf(points, truth)) < 50
        for fit in (law.fit, jax.jit(law.fit)):
            assert_allclose(fit(points.astype("f4")), fitted, atol=1e-5 * (scale + 4))


def test_the_bingham_fit_converges_for_any_scatter():
    rng = np.random.default_rng(0)
    weights = np.exp(-(rng.uniform(0, 1, (500, 6)) ** 2) * rng.uniform(0, 22, (500, 1)))
    found = np.diagonal(bingham.scatter(bingham.fit(np.eye(6), weights)), 0, 1, 2)
    assert_allclose(found, weights / weights.sum(1, keepdims=True), rtol=1e-5)


@LAWS
def test_weights_count_points_in_any_unit(law, x64_off):
    points = exact.unit(np.random.default_rng(0).normal(1, 1, (12, 3)))
    counts = np.arange(12) % 4
    found = law.fit(points, np.outer([1e-26, 1, 1e12], counts))
    expected = law.fit(np.repeat(points, counts, 0))
    assert_allclose(found, np.stack([expected] * 3), atol=1e-5 * np.abs(expected).max())


@LAWS
def test_weights_at_the_ends_of_the_range_count_alike(law, x64_off):
    points, weights = np.eye(3), np.array([1.0, 2, 4])
    expected = law.fit(points, weights)
    for scale in (1e-300, 1e-60, 1e-38, 1e300):
        assert_allclose(law.fit(points, scale * weights), expected, rtol=1e-5, atol=1e-6)
    for scale in (2.0**-140, 2.0**-127, 2.0**125):
        for fit in (law.fit, jax.jit(law.fit)):
            assert_allclose(fit(points, np.float32(scale * weights)), expected, 1e-5, 1e-6)


@LAWS
@pytest.mark.parametrize("filler", [0, np.nan])
def test_padding_of_no_weight_is_ignored(law, filler, x64_off):
    points = exact.unit(np.random.default_rng(0).normal(1, 1, (2, 12, 3)))
    there = np.arange(12) < np.array([[7], [12]])
    padded = np.where(there[..., None], points, filler)
    expected = np.stack([law.fit(points[0, :7]), law.fit(points[1])])
    for fit in (law.fit, jax.jit(law.fit)):
        assert_allclose(fit(padded, there), expected, atol=1e-5 * np.abs(expected).max())
    slope = jax.jit(jax.grad(lambda x: (law.fit(x, there) ** 2).sum()))(padded)
    assert np.isfinite(slope).all() and not slope[~there].any()


@LAWS
@pytest.mark.parametrize("spread", [0.01, 0.3])
def test_repeating_the_points_changes_no_fit(law, spread):
    """A million terms in float32 lose digits unless they are summed as a tree."""
    points = exact.unit(np.random.default_rng(0).normal([0, 0.6, 0.8], spread, (1001, 3)))
    expected = law.fit(points)
    for repeated in (np.tile(points, (1000, 1)), np.repeat(points, 1000, 0)):
        for fit in (law.fit, jax.jit(law.fit)):
            found = fit(repeated.astype("f4"))
            assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())
