"""Everything lowers for CUDA, with no host callback and with full-precision matmuls."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxjd
from jaxjd import bayes, mcmc, random, separation, subspace
from tests.sets import SOLVERS, noisy_set

KEY = jax.random.key(0)
STACK = noisy_set(0).astype("f4")
SIGNALS = np.random.default_rng(0).normal(size=(200, 5)).astype("f4")
BASIS, OPTIONS = np.eye(5)[:, :2], {"concentration": 1, "noise_variance": 1}


def assert_lowers(function, argument):
    text = jax.jit(function).trace(argument).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "lapack" not in text
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


def step(kernel, start):
    return kernel.step(KEY, kernel.init(start))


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


USES = {
    "bingham": lambda x: (
        random.bingham(KEY, x[:5] + x[:5].T, 3) + random.von_mises_fisher(KEY, x[0])
    ),
    "inverse_wishart": lambda x: random.inverse_wishart(
        KEY, random.truncated_gamma(KEY, 9, 1, 5, 9), jnp.diag(x[0] ** 2)
    ),
    "vector_bmf": lambda x: step(mcmc.vector_bmf(jnp.diag(x[0])), BASIS[:, 0]),
    "matrix_bmf": lambda x: step(mcmc.matrix_bmf(jnp.diag(x[0]), C=x[:5]), np.eye(5)),
    "grid": lambda x: step(mcmc.matrix_bmf(jnp.diag(x[0]), scheme="grid"), BASIS),
    "slice": lambda x: step(
        mcmc.joint_diagonalization(x.reshape(-1, 5, 5), scheme="slice"), np.eye(5)
    ),
    "source_separation": lambda x: step(
        mcmc.source_separation(x, bayes.separation_prior(x, 2, conjugate=False)), {}
    ),
    "diagonalize": lambda x: bayes.diagonalize(KEY, x.reshape(-1, 5, 5), n_components=2),
    "select_n_components": lambda x: bayes.select_n_components(KEY, x.reshape(-1, 5, 5)),
    "linear": lambda x: bayes.subspace(KEY, x, BASIS, prior="vmf", **OPTIONS),
    "covariance": lambda x: bayes.subspace(KEY, x, BASIS, model="covariance", **OPTIONS),
    "separate": lambda x: (bayes.separate(KEY, x, 2), bayes.separate_map(x, 2)),
    "mmsd": jax.grad(lambda x: subspace.mmsd(x, BASIS, **OPTIONS).sum()),
    "sobi": jax.grad(lambda x: separation.sobi(x, n_components=3).sources[0, 0]),
    "jade": separation.jade,
}


@pytest.mark.parametrize("name", USES)
def test_a_sampler_or_an_application(name):
    assert_lowers(USES[name], SIGNALS)
