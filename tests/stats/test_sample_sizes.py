"""An eager call compiles nothing for a new number of points, and agrees with a compiled one."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxjd.stats import bingham, von_mises_fisher
from tests.stats import exact

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("x64_off")]
RNG = np.random.default_rng(0)
X, WEIGHTS = exact.unit(RNG.normal(1, 1, (2, 300, 3))), RNG.uniform(1, 2, (2, 300))


@pytest.mark.parametrize("law", [bingham, von_mises_fisher], ids=["bingham", "vmf"])
def test_a_new_sample_size_compiles_nothing(law, caplog):
    def results(points, weights):
        fitted = law.fit(points, weights)
        return fitted, law.fit(points), law.logpdf(points, fitted)

    def sample(count):
        return X[0, :count], WEIGHTS[0, :count]

    def batch(count):
        return jax.device_put(X[:, :count].astype("f4")), jax.device_put(np.arange(count))

    results(*sample(7)), law.fit(*batch(7))
    with jax.log_compiles():
        for count in 8, 300:
            found = results(*sample(count))
            results(*jax.device_put(sample(count))), law.fit(*batch(count))
        assert "Compiling" not in caplog.text
        expected = jax.jit(results)(*sample(300))
        assert "Compiling" in caplog.text
    for ours, compiled in zip(found, expected, strict=True):
        assert isinstance(ours, jax.Array) and ours.dtype == compiled.dtype
        assert_allclose(ours, compiled, atol=1e-5)
