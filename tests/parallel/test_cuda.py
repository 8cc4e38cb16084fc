"""The solvers lower for CUDA, with no host callback and with full-precision matmuls."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxjd
from tests.sets import SOLVERS, noisy_set

pytestmark = pytest.mark.thorough

STACK = noisy_set(0).astype("f4")
#: jaxlib hands a whole batch of these to cuSOLVER or cuBLAS. For an SVD above 32 × 32, and for
#: the `Q` of a QR decomposition, it loops over the members.
BATCHED = {
    "cusolver_syevd_ffi",
    "cusolver_potrf_ffi",
    "cusolver_getrf_ffi",
    "cu_lu_pivots_to_permutation",
}


def assert_lowers(traced, has_products=True):
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "lapack" not in text
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert bool(products) == has_products
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]
    return text


def assert_batched(text):
    called = set(re.findall(r"custom_call @(\w+)", text))
    assert called and called <= BATCHED
    assert "f64" not in text


@pytest.mark.parametrize(
    "solver",
    [*SOLVERS.values(), functools.partial(jaxjd.jadoc, accelerate=False)],
    ids=[*SOLVERS, "paper"],
)
def test_a_batched_solver_and_its_gradient(solver):
    def score(matrices):
        solution = solver(matrices, n_components=4)
        return jnp.sum(solution.diagonalizer**4) + jnp.sum(solution.mixing) + jnp.sum(solution.loss)

    with jax.enable_x64(False):
        assert_batched(
            assert_lowers(jax.jit(jax.value_and_grad(score)).trace(np.array([STACK] * 2)))
        )
