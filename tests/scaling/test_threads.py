"""Solves that one program runs side by side do not starve each other of threads."""

import os
import subprocess
import sys

PROGRAM = """
import faulthandler
import jax, numpy as np, jaxjd

signals = np.random.default_rng(0).normal(size=(3, 8, 64, 200))
sets = [jax.numpy.array(part @ part.mT) for part in signals]
solve = jax.jit(lambda sets: [jaxjd.diagonalize(part, max_steps=1).loss for part in sets])
solve = solve.lower(sets).compile()
faulthandler.dump_traceback_later(60, exit=True)
for _ in range(200):
    assert np.isfinite(solve(sets)).all()
"""


def test_independent_solves_finish_on_two_threads():
    """In jaxlib 0.10.0 to 0.11.0, each batched LAPACK call blocks a thread of the pool it needs."""
    environment = os.environ | {"PJRT_NPROC": "2"}
    assert subprocess.run([sys.executable, "-c", PROGRAM], env=environment).returncode == 0
