import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from jaxjd import simulate
from tests.sets import off_rms, transformed

KEY = jax.random.key(0)


@pytest.mark.parametrize("dtype", [float, complex])
def test_rotated_has_chi_square_eigenvalues_and_is_exact_at_alpha_one(dtype):
    matrices, mixing = simulate.rotated(KEY, 40, 20, 1.0, dtype=dtype)
    assert off_rms(transformed(mixing.conj().T, matrices)) < 1e-12
    values = np.linalg.eigvalsh(simulate.rotated(KEY, 40, 20, 0.3, dtype=dtype).matrices)
    assert scipy.stats.kstest(values.ravel(), "chi2", args=(1,)).pvalue > 1e-3


def test_mixed_has_its_mean():
    matrices, mixing = simulate.mixed(KEY, 20_000, 3, noise=0.5)
    assert_allclose(matrices.mean(0), 0.5 * mixing @ mixing.T + 1.5 * np.eye(3), atol=0.06)


def test_common_eigenvectors_has_its_noise_and_scale():
    matrices, basis = simulate.common_eigenvectors(KEY, 2000, 6, 2, noise_variance=0.25, scale=4)
    result = transformed(basis.T, matrices)
    assert off_rms(result) == pytest.approx(0.5, rel=0.05)
    assert np.std(np.einsum("kii->ki", result)) == pytest.approx(np.hypot(4, 0.5), rel=0.05)
