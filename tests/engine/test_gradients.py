"""The engine's gradient against the JAX code, which defines it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxjd
from jaxjd._native import loader
from tests.engine.cases import NUM_GOOD, members, pulled_back
from tests.paths import on_path
from tests.sets import SOLVERS, noisy_set, normal

pytestmark = pytest.mark.thorough

CASES = [
    ("logdet", "f4", 7, 9),
    ("pham", "c16", 5, 3),
    ("flury", "c8", 6, 5),
    ("wedge", "c16", 6, 5),
    ("wedge", "f8", 5, 6),
    ("uwedge", "f8", 1, 4),
    ("jade", "c16", 5, 6),
    ("jacobi", "f4", 12, 11),
    ("jadoc", "f8", 2, 5),
    ("jadoc", "c16", 4, 7),
]


@pytest.mark.parametrize(("name", "dtype", "count", "size"), CASES)
def test_the_engine_pulls_back_as_jax_does(name, dtype, count, size):
    arguments = members(name, count, size, dtype)
    if name in ("wedge", "jade", "jacobi"):
        skew = normal(np.random.default_rng(0), (count, size, size), dtype[0] == "c")
        arguments["matrices"][0] += 0.02 * skew
    # Phases that follow a start have a derivative of their own.
    start = SOLVERS[name](arguments["matrices"][0]).diagonalizer * (1j if dtype[0] == "c" else -1)
    options = {"tol": 1e-11} | ({"init": start, "order": "init"} if size == 5 else {})
    if name == "jadoc":
        # A rank this low gives the Hessian by its factors.
        options |= {"rank": 2} if size == 7 else {}
        arguments["regularization"] = np.float64(0.3)
    results = []
    for path in ("engine", "jax"):
        with on_path(path):
            results.append(jax.jit(lambda given: pulled_back(name, given, **options))(arguments))
    tolerance = 2e-3 if dtype in ("f4", "c8") else 1e-7
    for argument in arguments:
        engine, reference = (np.asarray(result[argument]) for result in results)
        if argument == "regularization":
            assert_allclose(engine, reference, tolerance)
            continue
        assert not engine[NUM_GOOD:10].any() and not reference[NUM_GOOD:10].any()
        for ours, theirs in zip(engine[:NUM_GOOD], reference[:NUM_GOOD], strict=True):
            assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max() + 1e-12)


def score(matrices, weights, solver=jaxjd.diagonalize):
    return jnp.sum(solver(matrices, weights=weights, tol=1e-12).diagonalizer ** 4)


@pytest.mark.parametrize("solver", [jaxjd.diagonalize, jaxjd.jadoc])
def test_a_gradient_on_one_cpu_is_two_calls_of_the_engine(solver):
    both = jax.jit(jax.value_and_grad(functools.partial(score, solver=solver), (0, 1)))
    lowered = both.lower(noisy_set(0), np.ones(6)).as_text()
    assert lowered.count(f"custom_call @{loader.TARGET}") == 2 and "while" not in lowered


def test_arguments_that_members_share_and_batches_of_cotangents():
    sets, weights = np.array([noisy_set(0), noisy_set(2)]), np.arange(1.0, 19).reshape(3, 1, 6)
    slope = jax.jit(jax.grad(score, (0, 1)))
    each = [[slope(matrices, own[0]) for matrices in sets] for own in weights]
    of_sets, of_weights = (np.array([[one[i] for one in row] for row in each]) for i in (0, 1))
    assert_allclose(slope(sets, weights)[0], of_sets.sum(0), atol=1e-9)
    assert_allclose(slope(sets, weights)[1][:, 0], of_weights.sum(1), atol=1e-9)
    assert_allclose(jax.vmap(slope, (None, 0))(sets, weights)[0], of_sets, atol=1e-9)

    def diagonals(weights):
        return jaxjd.diagonalize(sets, weights=weights, tol=1e-12).diagonals

    own = weights[0, 0]
    assert_allclose(jax.jacrev(diagonals)(own), jax.jacfwd(diagonals)(own), atol=1e-8)
    pull_back = jax.vjp(diagonals, own)[1]
    again = jax.linear_transpose(pull_back, diagonals(own))((own[::-1],))[0]
    assert_allclose(again, jax.jvp(diagonals, (own,), (own[::-1],))[1], atol=1e-8)


@pytest.mark.parametrize(("count", "size"), [(20, 32), (3, 70)])
def test_jadoc_at_its_default_rank_against_central_differences(count, size):
    matrices = np.asarray(jaxjd.simulate.rotated(jax.random.key(0), count, size, 0.8).matrices)
    start, change = jaxjd.jadoc(matrices, tol=1e-12), 1e-6 * noisy_set(0, count, size)

    def total(matrices):
        solution = jaxjd.jadoc(matrices, init=start, tol=1e-13)
        return jnp.sum(solution.diagonalizer**4) + jnp.log(solution.diagonals).sum() + solution.loss

    expected = (total(matrices + change) - total(matrices - change)) / 2
    assert_allclose(np.sum(jax.grad(total)(matrices) * change), expected, rtol=1e-5)
