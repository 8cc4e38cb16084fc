"""The one SVD of the library, against SciPy's."""

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from jaxjd._numerics.linalg import pseudo_inverse, svd


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("shape", [(12, 7), (7, 12)])
def test_the_pseudo_inverse_of_a_batch_of_low_rank(shape, dtype):
    """A prior pads its mixing with zeros if there are more sources than channels."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, 3, *shape))
    matrices = (real + 1j * imaginary if dtype == "c16" else real).astype(dtype)
    matrices[1, :, 4:], matrices[2] = 0, 0
    expected = [scipy.linalg.pinv(matrix) for matrix in matrices]
    for actual in (pseudo_inverse(matrices), jax.jit(pseudo_inverse)(matrices)):
        assert actual.dtype == dtype
        assert_allclose(actual, expected, atol=50 * np.finfo(dtype).eps)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("shape", [(1, 1), (40, 3)])
def test_a_matrix_that_is_not_finite_gives_nan_and_spoils_no_other(shape, bad, capfd):
    matrices = np.random.default_rng(0).normal(size=(2, *shape))
    matrices[0, -1, 0] = bad
    left, singular, right = jax.jit(svd)(matrices)
    assert all(np.isnan(part[0]).all() for part in (left, singular, right))
    assert_allclose(left[1] * singular[1] @ right[1], matrices[1], atol=1e-13)
    slope = jax.jit(jax.grad(lambda given: svd(given, compute_uv=False).sum()))(matrices)
    assert np.isnan(slope[0]).all()
    assert_allclose(slope[1], scipy.linalg.polar(matrices[1])[0], atol=1e-13)
    assert capfd.readouterr() == ("", "")
