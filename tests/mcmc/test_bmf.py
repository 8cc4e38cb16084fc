"""The Bingham-von Mises-Fisher kernels."""

import jax
import numpy as np
import pytest
from blackjax.diagnostics import effective_sample_size
from numpy.testing import assert_allclose
from scipy import special

from jaxjd import mcmc
from tests.monte_carlo import (
    KEY,
    LIMIT,
    batch_means,
    discrepancy,
    importance,
    moments,
    run,
    uniform_columns,
)

pytestmark = pytest.mark.thorough

SCHEMES = ["rejection", "slice", "grid"]
WARMUP = 20


def flat(draws):
    return draws[:, WARMUP:].reshape(-1, *draws.shape[2:])


def problem(size, rank, own=False, linear=True):
    rng = np.random.default_rng(size + rank)
    factor = rng.normal(size=(rank,) * own + (size, 2)) * 0.8
    weights = np.linspace(1, -0.6, rank)
    return (
        factor * [1, -1] @ factor.mT,
        weights,
        rng.normal(size=(size, rank)) * 0.8 if linear else None,
    )


def expected_moments(matrix, weights, linear):
    size, rank = matrix.shape[-1], len(weights)
    points = uniform_columns(np.random.default_rng(0), 100_000, size, rank)
    matrices = np.broadcast_to(matrix, (rank, size, size))
    energy = np.einsum("sim,mij,sjm,m->s", points, matrices, points, weights, optimize=True)
    energy += 0 if linear is None else np.sum(points * linear, (1, 2))
    return importance(moments(points), energy)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_vector_kernel_matches_importance_sampling(scheme):
    matrix, weights, linear = problem(4, 1)
    draws, _ = run(mcmc.vector_bmf(matrix, linear[:, 0], scheme=scheme), np.eye(4)[0], 500)
    assert (
        discrepancy(batch_means(moments(flat(draws))), expected_moments(matrix, weights, linear))
        < LIMIT
    )


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("scheme", [*SCHEMES, "rotation"])
def test_closed_forms_at_every_concentration(scheme, dtype):
    """Watson's and Fisher's mean squares across the mode, from a start on an eigenvector."""
    kappas = np.array([0, 4, 1e4, 1e8])
    watson = np.append(
        (1 - special.hyp1f1(1.5, 2.5, kappas[:2]) / special.hyp1f1(0.5, 1.5, kappas[:2]) / 3) / 2,
        0.5 / kappas[2:],
    )
    fisher = np.append(1 / 3, (1 / np.tanh(kappas[1:]) - 1 / kappas[1:]) / kappas[1:])
    axis = np.eye(3, dtype=dtype)[2]

    def chain(key, quadratic, linear):
        arguments = quadratic * np.outer(axis, axis), linear * axis
        if scheme == "rotation":
            kernel, start = mcmc.matrix_bmf(arguments[0], C=arguments[1][:, None]), np.eye(3)[:, :1]
        else:
            kernel, start = mcmc.vector_bmf(*arguments, scheme=scheme), np.eye(3)[0]

        def step(state, key):
            state, _ = kernel.step(key, state)
            return state, state.position.ravel()

        return jax.lax.scan(step, kernel.init(start), jax.random.split(key, 2000))[1]

    strengths = np.block([[kappas, 0 * kappas], [0 * kappas, kappas]]).astype(dtype)
    draws = jax.jit(jax.vmap(chain))(jax.random.split(KEY, 8), *strengths)
    assert draws.dtype == dtype
    squares = (
        np.asarray(draws, float)[:, 80:, :2].swapaxes(0, 1) ** 2
        / np.append(watson, fisher)[:, None]
    )
    assert discrepancy(batch_means(squares, 64), (1, 0)) < LIMIT


@pytest.mark.parametrize(
    ("size", "rank", "own", "linear", "options"),
    [
        (4, 2, False, False, {}),
        (5, 2, False, True, {}),
        (4, 2, True, True, {}),
        (3, 3, False, True, {}),
        (3, 3, True, False, {}),
        (1, 1, False, True, {}),
        (4, 2, True, True, {"scheme": "rejection"}),
        (3, 2, False, True, {"scheme": "grid"}),
        (3, 3, True, True, {"scheme": "slice"}),
        (4, 2, False, True, {"max_tries": 1}),
        (3, 3, True, False, {"max_tries": 1}),
        (3, 2, False, True, {"scheme": "rejection", "max_tries": 1}),
        (3, 2, False, True, {"scheme": "slice", "max_tries": 1}),
    ],
)
def test_matrix_kernel_matches_importance_sampling(size, rank, own, linear, options):
    arguments = problem(size, rank, own, linear)
    draws, capped = run(mcmc.matrix_bmf(*arguments, **options), np.eye(size)[:, :rank], 700)
    observed = batch_means(moments(flat(draws)))
    assert discrepancy(observed, expected_moments(*arguments)) < LIMIT
    if "max_tries" in options:
        assert capped.mean() > 0.05
    elif size > 1:
        assert capped.mean() < 0.1
        assert discrepancy(observed, expected_moments(1.5 * arguments[0], *arguments[1:])) > LIMIT


def test_a_few_partners_serve_a_large_space():
    size, kappa = 40, 25.0
    matrices = np.zeros((2, size, size))
    matrices[0, 0, 0] = kappa
    draws, _ = run(mcmc.matrix_bmf(matrices), np.eye(size)[:, :2], 300, chains=4)
    exact = special.hyp1f1(1.5, size / 2 + 1, kappa) / special.hyp1f1(0.5, size / 2, kappa) / size
    assert discrepancy(batch_means(flat(draws)[:, 0, 0] ** 2, 32), (exact, 0)) < LIMIT


def test_a_strong_linear_term_is_found_from_the_other_determinant():
    turn = uniform_columns(np.random.default_rng(0), 1, 6, 6)[0]
    mirror = np.eye(6) - 2 * np.ones((6, 6)) / 6
    values, vectors = np.linalg.eigh(mirror)
    pull = 1e4 * turn @ (vectors * (2 + values)) @ vectors.T
    draws, _ = run(mcmc.matrix_bmf(np.zeros((6, 6)), C=pull), turn @ mirror, 60, chains=4)
    assert np.abs(draws[:, -1] - turn).max() < 0.05


def test_the_default_mixes_where_eigenvalues_and_weights_spread():
    turn = uniform_columns(np.random.default_rng(0), 1, 8, 8)[0]
    matrix = (turn * [1e6, 1e6, 1e6, 1e3, 1, 0, 0, 0]) @ turn.T
    draws, _ = run(mcmc.matrix_bmf(matrix, [1, 1e-6]), np.eye(8)[:, :2], 500, chains=4)
    assert effective_sample_size((turn.T @ draws[:, 100:]) ** 2).min() > 0.1 * 1600


def test_orthonormality_survives_100_000_steps_in_float32():
    for rank in (2, 4):
        kernel = mcmc.matrix_bmf(*(part.astype("f4") for part in problem(4, rank)))

        def step(index, state, kernel=kernel):
            return kernel.step(jax.random.fold_in(KEY, index), state)[0]

        end = jax.lax.fori_loop(0, 100_000, step, kernel.init(np.eye(4)[:, :rank])).position
        assert end.dtype == "f4"
        assert_allclose(end.T @ end, np.eye(rank), atol=3e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mcmc.vector_bmf(np.full((2, 2), np.nan)), r"A\[0, 0\] is NaN"),
        (lambda: mcmc.vector_bmf(np.eye(2), np.ones(3)), r"c must have shape \(2,\)"),
        (lambda: mcmc.vector_bmf(np.eye(2), scheme="gibbs"), "scheme must be one of"),
        (lambda: mcmc.vector_bmf(np.eye(2)).init([1, 1]), "unit norm"),
        (lambda: mcmc.matrix_bmf(np.eye(2), np.ones(3)), "p ≤ N = 2, but b has 3"),
        (lambda: mcmc.matrix_bmf(np.eye(3), np.ones(2), np.ones((3, 1))), "b has 2, C has 1"),
        (lambda: mcmc.matrix_bmf(np.eye(3), C=np.ones((2, 2))), r"C must have shape \(3, 2\)"),
        (lambda: mcmc.matrix_bmf(np.triu(np.ones((3, 3)))), "not symmetric"),
        (lambda: mcmc.matrix_bmf(np.eye(3)).init(np.ones((3, 2))), "orthonormal columns"),
        (lambda: mcmc.matrix_bmf(np.eye(3)).init(np.eye(3)[:2]), "position must have shape"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("scheme", ["rotation", "slice"])
def test_nan_under_jit_gives_nan_and_does_not_hang(scheme):
    def step(matrix):
        kernel = mcmc.matrix_bmf(matrix, scheme=scheme)
        return kernel.step(KEY, kernel.init(np.eye(3)[:, :2]))[0].position

    good, bad = jax.jit(jax.vmap(step))(np.array([np.eye(3), np.eye(3) * np.nan]))
    assert np.isfinite(good).all() and np.isnan(bad).all()


def test_without_a_quadratic_term_the_law_is_matrix_von_mises_fisher():
    linear, rng = np.array([[2.0, 0], [1, -1], [0, 1.5]]), np.random.default_rng(0)
    draws = run(mcmc.matrix_bmf(None, C=linear), np.eye(3, 2), 2000)[0][:, 100:].reshape(-1, 3, 2)
    uniform = uniform_columns(rng, 200_000, 3, 2)
    expected = importance(moments(uniform), np.sum(uniform * linear, (1, 2)))
    assert discrepancy(batch_means(moments(draws)), expected) < LIMIT
