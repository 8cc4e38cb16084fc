"""Threads change no result, and never starve each other."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxjd
from tests.sets import noisy_set

pytestmark = pytest.mark.thorough

SIDE_BY_SIDE = """
import faulthandler
import jax, numpy as np, jaxjd

signals = np.random.default_rng(0).normal(size=(3, 8, 64, 200))
sets = [jax.numpy.array(part @ part.mT) for part in signals]
solve = jax.jit(lambda sets: [jaxjd.diagonalize(part, max_steps=1).loss for part in sets])
solve = solve.lower(sets).compile()
for _ in range(200):
    faulthandler.dump_traceback_later(60, exit=True)
    assert np.isfinite(solve(sets)).all()
"""


@pytest.mark.parametrize("engine", ["", "jax"])
def test_independent_solves_finish_on_two_threads(engine):
    """In jaxlib 0.10.0 to 0.11.0, each batched LAPACK call blocks a thread of the pool it needs."""
    environment = os.environ | {"PJRT_NPROC": "2", "JAXJD_ENGINE": engine}
    assert subprocess.run([sys.executable, "-c", SIDE_BY_SIDE], env=environment).returncode == 0


ON_TWO_DEVICES = """
import faulthandler
import jax, numpy as np, jaxjd

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
mesh = jax.make_mesh((2,), ("devices",), (jax.sharding.AxisType.Auto,))
points = np.random.default_rng(0).normal(size=(64, 400, 3))
points /= np.linalg.norm(points, axis=-1, keepdims=True)
points = jax.device_put(points, jax.NamedSharding(mesh, jax.P("devices")))
for _ in range(200):
    faulthandler.dump_traceback_later(60, exit=True)
    assert np.isfinite(jaxjd.stats.bingham.fit(points)).all()
"""


def test_batches_of_svds_finish_when_every_thread_has_one():
    """In jaxlib 0.9.2 the default SVD blocks a thread of the pool in the same way."""
    environment = os.environ | {"PJRT_NPROC": "2"}
    assert subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], env=environment).returncode == 0


def test_the_number_of_threads_changes_no_bit():
    def digest(count):
        # The inputs come from NumPy's BLAS, whose own rounding may depend on its threads.
        environment = os.environ | {"PJRT_NPROC": count, "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-m", "tests.engine.cases"]
        return subprocess.check_output(command, env=environment, text=True)

    assert digest("1") == digest("3")


def test_calls_from_several_python_threads():
    sets = [noisy_set(seed, *shape) for seed in range(4) for shape in [(6, 5), (20, 33), (4, 70)]]
    expected = [np.asarray(jaxjd.diagonalize(one).diagonalizer) for one in sets]
    with ThreadPoolExecutor(6) as pool:
        solutions = list(pool.map(jaxjd.diagonalize, 5 * sets))
    for solution, rows in zip(solutions, 5 * expected, strict=True):
        assert_array_equal(solution.diagonalizer, rows)
