"""The one SVD of the library, against SciPy's."""

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from jaxjd._numerics.linalg import pseudo_inverse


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
