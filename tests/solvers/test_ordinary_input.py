"""Input that is unusual in form or degenerate in content, and must still be solved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxjd
from tests.sets import (
    COUNT,
    SIZE,
    SOLVERS,
    every_solver,
    exact_set,
    noisy_set,
    off_rms,
    transformed,
)


@every_solver
def test_forms_of_one_input_agree(name):
    matrices = np.round(100 * noisy_set(0))
    expected = SOLVERS[name](matrices).diagonalizer
    rounding = 1 + 1e-15 * np.random.default_rng(0).normal(size=matrices.shape)
    forms = [matrices.tolist(), list(jnp.asarray(matrices)), matrices.astype(np.int16)]
    for form in [*forms, np.asfortranarray(matrices), matrices.astype(">f8"), matrices * rounding]:
        assert_allclose(SOLVERS[name](form).diagonalizer, expected, atol=1e-9)


def degenerate_sets():
    one, rng = noisy_set(0)[0], np.random.default_rng(0)
    yield "equal", np.array([one] * COUNT)
    yield "proportional", np.arange(1, COUNT + 1)[:, None, None] * one
    yield "identities", np.array([np.eye(SIZE)] * COUNT)
    mixing, powers = exact_set(0)[1], rng.uniform(1, 2, (COUNT, 1, SIZE))
    yield "nearly proportional", np.eye(SIZE) + 1e-2 * (mixing * powers) @ mixing.T
    powers[:, :, 1] = 2 * powers[:, :, 0]
    yield "proportional profiles", (mixing * powers) @ mixing.T
    # The mean is the identity, and the identity is a saddle point.
    saddle = np.array([np.eye(SIZE)] * COUNT)
    saddle[:, 0, 1] = saddle[:, 1, 0] = 0.5 * (-1) ** np.arange(COUNT)
    yield "saddle", saddle


@every_solver
@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
def test_degenerate_sets_are_diagonalized(name, dtype):
    for kind, matrices in degenerate_sets():
        solution = SOLVERS[name](matrices.astype(dtype))
        residual = off_rms(transformed(solution.diagonalizer, matrices)) / np.abs(matrices).max()
        assert residual < (2e-5 if dtype == "f4" else 1e-9), kind
        assert np.linalg.cond(solution.diagonalizer) < 100, kind


@every_solver
def test_diagonal_input_gives_a_permutation(name):
    powers = np.random.default_rng(0).uniform(1, 2, (COUNT, SIZE))
    solution = SOLVERS[name](powers[:, None] * np.eye(SIZE))
    assert_allclose(solution.diagonalizer, np.eye(SIZE)[np.argsort(-powers.mean(0))], atol=1e-12)


@every_solver
def test_one_matrix_gives_its_eigenvectors(name):
    matrix = noisy_set(0)[0]
    values, vectors = np.linalg.eigh(matrix)
    solution = SOLVERS[name](matrix[None])
    assert_allclose(solution.diagonals[0], values[::-1], atol=1e-12)
    assert_allclose(np.abs(solution.diagonalizer), np.abs(vectors.T[::-1]), atol=1e-10)


@every_solver
def test_one_channel(name):
    solution = SOLVERS[name]([[[2.0]], [[3.0]]])
    assert_allclose(solution.diagonalizer, [[1]])
    assert_allclose(solution.diagonals, [[2], [3]])
    assert abs(solution.loss) < 1e-15


@every_solver
@pytest.mark.parametrize(
    "padding", [np.zeros((SIZE, SIZE)), -np.eye(SIZE), np.triu(np.ones((SIZE, SIZE)))]
)
def test_a_matrix_of_zero_weight_need_not_be_valid(name, padding):
    matrices, weights = noisy_set(0), np.r_[np.ones(COUNT - 1), 0]
    expected = SOLVERS[name](matrices, weights=weights)
    matrices[-1] = padding
    solution = SOLVERS[name](matrices, weights=weights)
    assert_allclose(solution.diagonalizer, expected.diagonalizer, atol=1e-9)
    assert solution.loss == pytest.approx(expected.loss)


@pytest.mark.parametrize("name", ["jade", "jacobi", "jadoc"])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_singular_matrices_suit_the_solvers_that_allow_them(name, dtype):
    _, mixing = exact_set(0)
    powers = np.random.default_rng(0).uniform(1, 2, (COUNT, 1, SIZE)) * [1, 1, 1, 0, 0]
    for matrices in ((mixing * powers) @ mixing.T, np.zeros((COUNT, SIZE, SIZE))):
        rows = SOLVERS[name](matrices.astype(dtype)).diagonalizer
        assert off_rms(transformed(rows, matrices)) < 50 * np.finfo(dtype).eps


def test_a_second_call_does_not_compile(caplog):
    jaxjd.diagonalize(noisy_set(0))
    with jax.log_compiles():
        jaxjd.diagonalize(noisy_set(1), weights=np.arange(COUNT), tol=1e-9, max_steps=500)
    assert not caplog.records


def test_every_matmul_asks_for_full_precision_and_nothing_calls_the_host():
    def gradient(matrices):
        return jax.grad(lambda given: jaxjd.jadoc(given, n_components=4).diagonals.sum())(matrices)

    program = jax.jit(gradient).lower(noisy_set(0).astype("f4")).as_text()
    matmuls = [line for line in program.splitlines() if "dot_general" in line]
    assert matmuls and all("HIGHEST" in line for line in matmuls)
    assert "callback" not in program


def test_a_result_with_filters_is_a_start():
    signals = np.random.default_rng(0).laplace(size=(600, 3))
    matrices = jaxjd.separation.block_covariances(signals, 6)
    solution, separation = jaxjd.diagonalize(matrices), jaxjd.separation.nonstationary(signals)
    for result, filters in ((solution, solution.diagonalizer), (separation, separation.unmixing)):
        given, plain = (jaxjd.pham(matrices, init=one, order="init") for one in (result, filters))
        assert np.array_equal(given.diagonalizer, plain.diagonalizer)
