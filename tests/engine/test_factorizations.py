"""The engine's own linear algebra against NumPy's, on both sides of each size where it blocks."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxjd
from tests.sets import noisy_set, normal

sizes = pytest.mark.parametrize("size", [1, 2, 3, 7, 49, 64, 65, 129, 161, 300])
both_fields = pytest.mark.parametrize("complex_", [False, True])


def unitary(size, complex_):
    return np.linalg.qr(normal(np.random.default_rng(size), (size, size), complex_))[0]


def start_of(solver, matrices, **options):
    return jax.jit(lambda given: solver(given, max_steps=0, **options))(matrices)


@sizes
@both_fields
@pytest.mark.parametrize("spectrum", ["signed", "graded", "repeated"])
def test_one_matrix_starts_at_its_eigenvectors(size, complex_, spectrum):
    values = {
        "signed": np.linspace(2, -1, size),
        "graded": np.geomspace(1, 1e-30, size),
        "repeated": 1.0 * (np.arange(size) <= size // 3),
    }[spectrum]
    axes = unitary(size, complex_)
    matrix = axes * values @ axes.conj().T
    rows = np.asarray(start_of(jaxjd.ffdiag, matrix[None]).diagonalizer)
    assert_allclose(rows @ matrix @ rows.conj().T, np.diag(values), atol=1e-13)
    assert_allclose(rows @ rows.conj().T, np.eye(size), atol=1e-13)


@sizes
@both_fields
def test_the_products_the_inverse_and_the_determinants(size, complex_):
    matrices = noisy_set(0, 3, size, complex_=complex_)
    init = unitary(size, complex_) * np.geomspace(1, 10, size)
    solution = start_of(jaxjd.diagonalize, matrices, init=init)
    rows = np.asarray(solution.diagonalizer)
    stack = rows @ matrices @ rows.conj().T
    diagonals = np.diagonal(stack, 0, 1, 2).real
    assert_allclose(solution.diagonals, diagonals, rtol=1e-12)
    assert_allclose(solution.mixing, np.linalg.inv(rows), atol=1e-12)
    losses = np.log(diagonals).sum(1) - np.linalg.slogdet(stack)[1]
    assert_allclose(solution.loss, losses.mean() / 2, rtol=1e-10, atol=1e-14)


@both_fields
@pytest.mark.parametrize(("size", "kept"), [(9, 6), (70, 50)])
def test_the_leading_subspace_keeps_what_squaring_would_lose(size, kept, complex_):
    """The weakest component is 1e-11 of the strongest, so rounding moves it by about 1e-5."""
    axes = unitary(size, complex_)[:, :kept]
    powers = np.random.default_rng(0).uniform(1, 2, (4, 1, kept)) * np.geomspace(1, 1e-11, kept)
    rows = start_of(jaxjd.jacobi, axes * powers @ axes.conj().T, n_components=kept).diagonalizer
    assert_allclose(rows.conj().T @ rows, axes @ axes.conj().T, atol=1e-4)


@both_fields
def test_an_orthogonal_start_is_the_nearest_within_the_subspace(complex_):
    axes, init = unitary(12, complex_)[:, :5], unitary(12, complex_).T[:5]
    matrices = axes * np.arange(1, 11.0).reshape(2, 1, 5) @ axes.conj().T
    left, _, right = np.linalg.svd(init @ axes)
    solution = start_of(jaxjd.jacobi, matrices, n_components=5, init=init, order="init")
    assert_allclose(solution.diagonalizer, left @ right @ axes.conj().T, atol=1e-12)
