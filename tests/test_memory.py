"""Work that cannot fit in memory is refused before it is allocated."""

import subprocess
import sys

import pytest

from jaxjd._arguments import memory

#: Each of these would take gigabytes more than the limit of the process.
TOO_LARGE = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
import jax, jaxjd, numpy as np, pytest
from jaxjd import bayes, separation
signals, key = np.random.default_rng(0).normal(size=(2, 200, 400)), jax.random.key(0)
stack, weights, few = signals @ signals.mT, np.ones((20_000, 2), "f4"), signals[0, :3].T
prior = {"concentration": 1, "noise_variance": 1}
for call in [
    lambda: jaxjd.diagonalize(stack, weights=weights),
    lambda: jax.vmap(lambda one: jaxjd.diagonalize(stack, weights=one))(weights),
    lambda: jaxjd.acdc(stack, weights=weights[:200, None], init=np.tile(np.eye(200), (100, 1, 1))),
    lambda: separation.bootstrap(key, few, num_draws=10**9),
    lambda: separation.select_n_sources(key, few, num_draws=10**9),
    lambda: bayes.diagonalize(key, stack[:, :3, :3], num_draws=10**9),
    lambda: bayes.common_components(key, stack[:, :3, :3], 50, num_draws=10**9),
    lambda: bayes.select_n_components(key, stack[:, :3, :3], num_draws=10**9),
    lambda: bayes.separate(key, few, 2, num_draws=10**9),
    lambda: bayes.subspace(key, few, np.eye(3, 1), **prior, num_chains=10**7),
    lambda: separation.sobi(np.broadcast_to(few, (10**7, *few.shape))),
    lambda: jaxjd.simulate.mixed(key, 10**9, 3),
    lambda: jaxjd.simulate.snapshots(key, np.eye(3, 1), 10**9, snr=1),
    lambda: jaxjd.simulate.bilinear_image(key, 10**4),
    lambda: jaxjd.random.uniform_stiefel(key, 3, 1, 10**9),
]:
    with pytest.raises(ValueError, match="this process may use 3 GB"):
        call()
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_any_argument_may_bring_too_large_a_batch():
    subprocess.run([sys.executable, "-c", TOO_LARGE], check=True)


def test_the_limits_of_a_container_and_of_its_parents_are_found(tmp_path):
    (tmp_path / "listing").write_text("0::/outer/inner\n4:memory:/job\n3:cpu:/job\n")
    for name, text in {
        "outer/inner/memory.max": "max",
        "outer/memory.max": "2000",
        "memory/job/memory.limit_in_bytes": "3000",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(memory._container_limits(tmp_path / "listing", tmp_path)) == [2000, 3000]
