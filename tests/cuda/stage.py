"""The first stage alone, on the kernel or in JAX. As a program, it runs under the sanitizers."""

import ctypes
import sys

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.without_gpu import emulator, h100
from jaxjd._native import build
from jaxjd._native.cuda import first_stage, loader
from jaxjd._solvers.contracts import Limits
from jaxjd._solvers.driver.iterate import iterate
from jaxjd._solvers.problems.criteria import LeastSquares, LogDet
from jaxjd._solvers.problems.sets import DenseSet
from tests.sets import adjoint, normal

KERNEL = first_stage.fused(loader.Card("9.0", h100.SHARED_BYTES, 13))
CRITERIA = {
    "logdet": LogDet(orthogonal=False, rough=True),
    "flury": LogDet(orthogonal=True, rough=True),
    "jade": LeastSquares(orthogonal=True, rough=True),
}
#: A criterion, K, N and whether the set is complex. These have every width of a tile, one warp and
#: many, rows and columns that are padded, and more matrices than threads.
SHAPES = [
    ("logdet", 10, 8, False),
    ("logdet", 3, 32, False),
    ("logdet", 40, 2, True),
    ("flury", 4, 11, False),
    ("flury", 5, 16, True),
    ("jade", 3, 17, False),
    ("jade", 6, 7, True),
]
SANITIZERS = ["-O1", "-fsanitize=address,undefined,bounds-strict", "-fno-sanitize-recover=all"]


def sets(count, size, is_complex, batch=2):
    """Return sample covariances with uneven weights, of which the first is zero."""
    rng = np.random.default_rng(size)
    factors = normal(rng, (batch, count, size, 8 * size), is_complex) / np.sqrt(8 * size)
    mixing = np.eye(size) + 0.3 * normal(rng, (batch, 1, size, size), is_complex) / np.sqrt(size)
    factors = mixing @ (rng.uniform(0.5, 2, (batch, count, size, 1)) * factors)
    weights = rng.uniform(1, 3, (batch, count)) * (np.arange(count) > 0)
    matrices = (factors @ adjoint(factors)).astype("c8" if is_complex else "f4")
    return DenseSet(matrices, (weights / weights.sum(1, keepdims=True)).astype("f4"))


def stage(iteration, name):
    """Return a function of a batch and of `max_steps` that gives its rows and steps."""

    def run(matrices, max_steps):
        limits = Limits(jnp.float32(1e-5), jnp.int32(max_steps))
        return jax.vmap(lambda one: iterate(iteration, CRITERIA[name], one, limits)[:2])(matrices)

    compiled = jax.jit(run)
    return lambda *arguments: [np.asarray(one) for one in compiled(*arguments)]


def main():
    handler = emulator.build_library(
        [build.SOURCES / "ffi/launch.cc"], [*build.compile_flags(), *SANITIZERS]
    )
    emulated = emulator.Emulator(SANITIZERS, ctypes.CDLL(handler))
    with emulated.as_card():
        for name, *shape in SHAPES:
            matrices = sets(*shape, batch=3)
            matrices.matrices[1, -1, 0, 0], matrices.matrices[2] = np.nan, 0
            stage(KERNEL, name)(matrices, 12)
    print(f"{emulated.blocks} blocks")


if __name__ == "__main__":
    sys.exit(main())
