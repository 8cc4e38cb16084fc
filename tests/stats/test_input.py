"""Batches, precision and bad input."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxjd.stats import bingham, von_mises_fisher
from tests.stats import exact

pytestmark = pytest.mark.usefixtures("x64_off")
RNG = np.random.default_rng(0)
X, WEIGHTS = exact.unit(RNG.normal(1, 1, (2, 8, 3))), RNG.uniform(1, 2, (2, 8))
C = RNG.normal(size=(2, 3))
A = C[:, None] * C[..., None]
PLANE = exact.unit(X[0] * [1, 1, 0]) @ exact.rotation(3)


def changed(array, index, value):
    result = array.copy()
    result[index] = value
    return result


#: In each case the second member of the batch is bad.
BAD = [
    (bingham.logpdf, (X[0, :2] * [[1], [2]], A), r"x\[1\] must be a unit.*norm 2; divide"),
    (bingham.logpdf, (X[0, :2], changed(A, (1, 0, 2), 9)), r"A\[1\] is not symmetric.*pass"),
    (bingham.log_normalizer, (changed(A, (1, 0, 2), 9),), r"A\[1\] is not symmetric"),
    (bingham.log_normalizer, (changed(A, (1, 0, 2), np.inf),), r"A\[1, 0, 2\] is inf"),
    (bingham.scatter, (changed(A, (1, 0, 0), np.nan),), r"A\[1, 0, 0\] is NaN.*; check"),
    (bingham.fit, (changed(X, 1, PLANE), WEIGHTS), r"x\[1\] admits no fit.*subspace.*add points"),
    (bingham.fit, (X, changed(WEIGHTS, np.s_[1, 2:], 0)), r"x\[1\] admits no fit"),
    (von_mises_fisher.logpdf, (changed(X[0, :2], 1, 0), C), r"x\[1\].*norm 0; remove"),
    (von_mises_fisher.logpdf, (X[0, :2], changed(C, (1, 2), np.nan)), r"c\[1, 2\] is NaN"),
    (von_mises_fisher.log_normalizer, (changed(C, (1, 2), np.inf),), r"c\[1, 2\] is inf"),
    (von_mises_fisher.mean, (changed(C, (1, 2), -np.inf),), r"c\[1, 2\] is -inf"),
    *[
        (law.fit, arguments, message)
        for law in (bingham, von_mises_fisher)
        for arguments, message in [
            ((changed(X, 1, X[0, 0]), WEIGHTS), r"x\[1\] admits no fit"),
            ((changed(X, (1, 4, 0), np.nan), WEIGHTS), r"x\[1, 4, 0\] is NaN.*; remove"),
            ((changed(X, (1, 4), 1), WEIGHTS), r"x\[1, 4\] must be a unit vector"),
            ((X, changed(WEIGHTS, (1, 4), -0.1)), r"weights\[1, 4\] is -0.1.*; give"),
            ((X, changed(WEIGHTS, (1, 4), np.inf)), r"weights\[1, 4\] is inf"),
            ((X, changed(WEIGHTS, 1, 0)), r"weights\[1\] is 0"),
        ]
    ],
]


@pytest.mark.thorough
@pytest.mark.parametrize(("function", "arguments", "message"), BAD)
def test_a_bad_member_is_named_or_is_nan_alone(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
    found = jax.jit(function)(*arguments)
    assert np.isnan(found[1]).all()
    assert_allclose(found[0], function(*(one[0] for one in arguments)), rtol=1e-4, atol=1e-5)


def test_a_bad_member_has_no_gradient_either():
    for law, bad in (bingham, changed(A, (1, 0, 2), 9)), (von_mises_fisher, changed(C, 1, np.inf)):
        slope = jax.jit(jax.grad(lambda given, law=law: law.log_normalizer(given).sum()))(bad)
        assert np.isfinite(slope[0]).all() and np.isnan(slope[1]).all()


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (bingham.logpdf, (X[0], A), r"batch axes of x, \(8,\), do not broadcast"),
        (bingham.logpdf, ([1, 0], A), r"x must have shape \(\.\.\., 3\)"),
        (bingham.scatter, (C,), r"A must have shape \(\.\.\., N, N\)"),
        (bingham.scatter, (1j * A,), "A must be real"),
        (bingham.fit, (X[0, :2],), "has 2 of the 3 points"),
        (bingham.fit, (X[0], changed(WEIGHTS, np.s_[1, 2:], 0)), r"x in element \[1\]"),
        (von_mises_fisher.mean, (2.0,), r"c must have shape \(\.\.\., N\)"),
        (von_mises_fisher.fit, (X[0, 0],), "n_samples, N"),
        (von_mises_fisher.fit, (X, WEIGHTS[0, :, None]), r"weights must have shape \(8,\)"),
        (von_mises_fisher.fit, (X[0].T,), "transpose x"),
        (von_mises_fisher.fit, (X[0, :1],), "are all the same"),
        (von_mises_fisher.fit, (np.tile(X[0, 0], (10**5, 1)),), "are all the same"),
    ],
)
def test_other_bad_input_is_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)


@pytest.mark.parametrize(("law", "parameter"), [(bingham, A), (von_mises_fisher, C)])
def test_batches_broadcast_under_strict_promotion(law, parameter):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        table = law.logpdf(X[0, :, None], parameter)
        mapped = jax.vmap(law.logpdf, (None, 0), 1)(X[0], parameter)
        fits = law.fit(X[:, None], WEIGHTS)
    assert table.shape == (8, 2)
    assert_allclose(table, mapped, rtol=1e-5)
    assert_allclose(fits[1, 0], law.fit(X[1], WEIGHTS[0]), rtol=1e-4, atol=1e-5)


def test_precision_follows_the_arrays():
    with jax.enable_x64(True):
        assert bingham.logpdf([1, 0, 0], A[0].astype("f4")).dtype == "f4"
        assert bingham.logpdf(X[0, 0], A[0].astype("f4")).dtype == "f8"
        assert von_mises_fisher.fit(X[0].astype("f4"), WEIGHTS[0]).dtype == "f4"
        assert von_mises_fisher.mean([1, 2, 3]).dtype == "f8"
