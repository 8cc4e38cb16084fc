"""Outside the solvers too, only the ratios of weights count, and bad ones give no number."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxjd import kernels, metrics, stats, subspace

pytestmark = pytest.mark.usefixtures("x64_off")
MATRICES = np.array([[[2.0, 1], [1, 2]], [[3, -2], [-2, 5]], [[4, 1], [1, 1]]])
POINTS = np.array([[1.0, 0], [0.6, 0.8], [0.8, -0.6]])
WEIGHTS = np.array([1.0, 3, 2])
FUNCTIONS = {
    "logdet_loss": (metrics.logdet_loss, MATRICES),
    "off_diagonal_rms": (metrics.off_diagonal_rms, MATRICES),
    "mean": (subspace.mean, POINTS[..., None]),
    "bingham": (stats.bingham.fit, POINTS),
    "von_mises_fisher": (stats.von_mises_fisher.fit, POINTS),
    "pair": (kernels.pham_pair_transform, MATRICES),
    "sweep": (lambda *given, **named: kernels.pham_sweep(np.eye(2), *given, **named)[0], MATRICES),
    "factors": (lambda *given, **named: kernels.jadoc_factors(*given, **named).ridge, MATRICES),
}
EACH_FUNCTION = pytest.mark.parametrize(("function", "data"), FUNCTIONS.values(), ids=FUNCTIONS)


@functools.cache
def compiled(function):
    return jax.jit(function)


@pytest.mark.thorough
@EACH_FUNCTION
def test_the_unit_of_the_weights_does_not_matter(function, data):
    expected = function(data, weights=WEIGHTS)
    for unit in 1e-200, 1e200:
        assert_allclose(function(data, weights=unit * WEIGHTS), expected, atol=1e-5)
    for unit in 2.0**-140, 2.0**-126, 2.0**126:
        for call in function, compiled(function):
            assert_allclose(call(data, weights=np.float32(unit * WEIGHTS)), expected, atol=1e-5)


@EACH_FUNCTION
def test_bad_weights_are_refused_or_give_nan(function, data):
    for weights in np.float32([[0, 0, 0], [-1, -1, -1], [1, -0.5, 1], [1, np.inf, 1]]):
        with pytest.raises(ValueError, match="weight"):
            function(data, weights=weights)
        assert np.isnan(compiled(function)(data, weights=weights)).all()
    with pytest.raises(ValueError, match=r"\(2,\), do not broadcast with those of weights"):
        function(np.stack([data, data]), weights=np.ones((3, 3)))
