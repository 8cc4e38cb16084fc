"""Densities, normalizers and moments, against mpmath, SciPy and the library's own draws."""

import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxjd import random
from jaxjd.stats import bingham, von_mises_fisher
from tests.monte_carlo import KEY, LIMIT, discrepancy, independent
from tests.stats import exact

pytestmark = pytest.mark.thorough

CONCENTRATIONS = np.array([0, 2.0**-20, 0.125, 1, 3, 10, 30, 100, 300, 500, 600, 1000, 3000, 1e4])
TOLERANCE = {"f4": 1e-5, "f8": 1e-12}


@pytest.fixture(params=["f4", "f8"])
def dtype(request):
    with jax.enable_x64(request.param == "f8"):
        yield request.param


def assert_logs_close(found, expected, size, dtype):
    """A log density crosses zero, but its terms are at least of the order N."""
    assert found.dtype == dtype
    assert_allclose(found, expected, rtol=TOLERANCE[dtype], atol=TOLERANCE[dtype] * size / 10)


@pytest.mark.parametrize("size", [2, 3, 20, 1000])
def test_von_mises_fisher_matches_mpmath(size, dtype):
    expected = np.array([exact.von_mises_fisher(size, kappa) for kappa in CONCENTRATIONS]).T
    mode = np.eye(size, dtype=dtype)[1]
    c = CONCENTRATIONS.astype(dtype)[:, None] * mode
    assert_logs_close(von_mises_fisher.log_normalizer(c), expected[0], size, dtype)
    assert_logs_close(von_mises_fisher.logpdf(mode, c), expected[1], size, dtype)
    mean, slope = jax.jvp(von_mises_fisher.mean, (c,), (np.broadcast_to(mode, c.shape),))
    assert_allclose(mean, expected[2][:, None] * mode, rtol=TOLERANCE[dtype])
    assert_allclose(slope[:, 1], expected[3], rtol=10 * TOLERANCE[dtype])


def check_two_levels(size, count, gaps, dtype):
    logs, squares, variances = map(
        np.array, zip(*(exact.two_levels(size, count, gap) for gap in gaps), strict=True)
    )
    lower = np.diag(np.arange(size) >= count).astype(dtype)
    A = -gaps.astype(dtype)[:, None, None] * lower
    assert_logs_close(bingham.log_normalizer(A), logs, size, dtype)
    shifted = A + gaps.astype(dtype)[:, None, None] * np.eye(size, dtype=dtype)
    assert_logs_close(bingham.logpdf(np.eye(size, dtype=dtype)[0], shifted), -logs, size, dtype)
    upper = np.broadcast_to(np.eye(size, dtype=dtype) - lower, A.shape)
    scatter, slope = jax.jvp(bingham.scatter, (A,), (upper,))
    assert_allclose(np.diagonal(scatter, 0, 1, 2), squares, rtol=TOLERANCE[dtype])
    assert_allclose(-np.sum(slope * lower, (1, 2)), variances, rtol=10 * TOLERANCE[dtype])


@pytest.mark.parametrize(("size", "count"), [(2, 1), (3, 1), (3, 2), (40, 1), (40, 20), (40, 39)])
def test_bingham_matches_kummers_function(size, count, dtype):
    check_two_levels(size, count, CONCENTRATIONS, dtype)


@pytest.mark.parametrize("count", [1, 500, 999])
def test_bingham_in_a_thousand_dimensions(count, dtype):
    check_two_levels(1000, count, np.array([0, 520, 550, 1e4]), dtype)


@pytest.mark.parametrize("size", [4, 40])
def test_bingham_with_any_axes_and_many_levels(size, dtype):
    levels = np.random.default_rng(0).uniform(-0.5, 0.5, size // 2)
    for scale in (1e-3, 1, 30, 1e4):
        A = exact.with_eigenvalues(np.repeat(scale * levels, 2)).astype(dtype)
        assert_logs_close(bingham.log_normalizer(A), exact.paired(scale * levels), size, dtype)


@pytest.mark.parametrize("kappa", [0.5, 50, 1e4])
def test_typical_points_have_scipys_density(kappa, dtype):
    law = scipy.stats.vonmises_fisher(exact.rotation(3)[0], kappa)
    points, c = law.rvs(50, random_state=0), kappa * law.mu
    found = von_mises_fisher.logpdf(points.astype(dtype), c.astype(dtype))
    # Rounding a point moves it by an epsilon, where the slope is a few times sqrt(κ).
    atol = 2e-5 + 2e-6 * kappa**0.5 if dtype == "f4" else 1e-10
    assert_allclose(found, law.logpdf(points), atol=atol, rtol=0)


@pytest.mark.parametrize("kappa", [0.5, 50, 1e4])
def test_bingham_on_a_circle_is_von_mises_of_the_double_angle(kappa, dtype):
    law = scipy.stats.vonmises(kappa / 2)
    angles, axes = law.rvs(50, random_state=0) / 2, exact.rotation(2)
    points = np.stack([np.cos(angles), np.sin(angles)], -1) @ axes.T
    found = bingham.logpdf(points.astype(dtype), exact.with_eigenvalues([kappa, 0]).astype(dtype))
    atol = 2e-5 + 2e-6 * kappa**0.5 if dtype == "f4" else 1e-10
    assert_allclose(found, law.logpdf(2 * angles), atol=atol, rtol=0)


def test_one_dimension_has_two_points():
    c = np.array([[0.0], [0.7], [-40.0]])
    assert_allclose(von_mises_fisher.log_normalizer(c), np.log(2 * np.cosh(c[:, 0])), rtol=1e-12)
    assert_allclose(von_mises_fisher.mean(c), np.tanh(c), rtol=1e-12)
    assert_allclose(von_mises_fisher.fit([[1], [-1]], [3, 1]), [np.arctanh(0.5)])
    assert_allclose(bingham.logpdf([-1], [[7]]), -np.log(2))
    assert_allclose(bingham.fit([[1], [-1]]), [[0]], atol=1e-12)


def test_extreme_concentrations_neither_overflow_nor_underflow(x64_off):
    for kappa in (1e-30, 1e10, 1e30):
        expected = exact.von_mises_fisher(3, kappa)[1] if kappa < 1 else np.log(kappa / 2 / np.pi)
        assert_allclose(von_mises_fisher.logpdf([1, 0, 0], [kappa, 0, 0]), expected, rtol=1e-5)
        assert_allclose(bingham.logpdf([1, 0, 0], np.diag([kappa, 0, 0])), expected, rtol=1e-5)


@pytest.mark.parametrize("scale", [1, 1000])
def test_the_moments_are_those_of_the_draws(scale):
    A, c = exact.with_eigenvalues(scale * np.array([2, 2, 0.5, -3])), scale * np.arange(4.0)
    axes = np.asarray(random.bingham(KEY, A, 20_000))
    products = independent(axes[:, None] * axes[..., None])
    assert discrepancy(products, (bingham.scatter(A), 0)) < LIMIT
    directions = np.asarray(random.von_mises_fisher(KEY, c, 20_000))
    assert discrepancy(independent(directions), (von_mises_fisher.mean(c), 0)) < LIMIT


@given(
    entries=st.lists(st.integers(-5000, 5000), min_size=9, max_size=9),
    shift=st.integers(-(10**6), 10**6),
)
def test_a_multiple_of_the_identity_changes_no_density(entries, shift):
    half = np.reshape(entries, (3, 3))
    A, points = (half + half.T).astype("f4"), exact.rotation(3).astype("f4")
    shifted = A + np.eye(3, dtype="f4") * shift
    assert_allclose(bingham.logpdf(points, shifted), bingham.logpdf(points, A), 1e-6, 1e-6)
    assert_allclose(bingham.scatter(shifted), bingham.scatter(A), atol=1e-6)


@given(st.lists(st.floats(-30, 30), min_size=3, max_size=3))
def test_the_densities_integrate_to_one(entries):
    angles = np.linspace(0, 2 * np.pi, 256, endpoint=False)
    points, (a, b, d) = np.stack([np.cos(angles), np.sin(angles)], -1), entries
    for logs in bingham.logpdf(points, [[a, b], [b, d]]), von_mises_fisher.logpdf(points, [a, b]):
        assert_allclose(2 * np.pi * np.exp(logs).mean(), 1, rtol=1e-11)
