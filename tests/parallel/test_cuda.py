"""Everything lowers for CUDA, with no host callback and with full-precision matmuls."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxjd
from tests.sets import SOLVERS, noisy_set
from tests.uses import SIGNALS, USES

STACK = noisy_set(0).astype("f4")


def assert_lowers(function, argument):
    text = jax.jit(function).trace(argument).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "lapack" not in text
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


@pytest.mark.parametrize(
    "solver",
    [*SOLVERS.values(), functools.partial(jaxjd.jadoc, accelerate=False)],
    ids=[*SOLVERS, "paper"],
)
def test_a_batched_solver_and_its_gradient(solver):
    def score(matrices):
        solution = solver(matrices, n_components=4)
        return jnp.sum(solution.diagonalizer**4) + jnp.sum(solution.mixing) + jnp.sum(solution.loss)

    assert_lowers(jax.value_and_grad(score), np.array([STACK] * 2))


@pytest.mark.parametrize("name", USES)
def test_a_sampler_or_an_application(name):
    assert_lowers(USES[name], SIGNALS)
