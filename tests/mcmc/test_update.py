"""The single step for parameters that change."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.diagnostics import effective_sample_size
from numpy.testing import assert_allclose
from scipy import special

from jaxjd.mcmc import update_matrix_bmf
from tests.mcmc.test_bmf import expected_moments, flat, problem
from tests.monte_carlo import (
    KEY,
    LIMIT,
    batch_means,
    discrepancy,
    independent,
    moments,
    uniform_columns,
)

pytestmark = pytest.mark.thorough

START = np.eye(3, 2)


@functools.partial(jax.jit, static_argnums=(0, 1), static_argnames="scheme")
def chains(count, length, start, A=None, b=None, C=None, scheme="rotation"):
    def step(X, key):
        return (update_matrix_bmf(key, X, A, b, C, scheme=scheme),) * 2

    keys = jax.random.split(KEY, (count, length))
    return jax.vmap(lambda keys: jax.lax.scan(step, start, keys)[1])(keys)


@pytest.mark.parametrize(
    ("size", "rank", "terms"),
    [
        pytest.param(5, 3, "C", id="routine-linear"),
        pytest.param(4, 2, "A", id="routine-quadratic"),
        *[(size, rank, "C") for size, rank in [(1, 1), (2, 1), (4, 1), (3, 2), (2, 2), (3, 3)]],
        *[(size, rank, "A C") for size, rank in [(1, 1), (3, 1), (4, 2), (3, 3)]],
        *[(4, 2, "each"), (4, 2, "each C"), (3, 3, "each"), (4, 2, ""), (3, 3, "")],
        pytest.param(4, 2, "A C auxiliary", id="routine-auxiliary"),
        *[(2, 1, "A auxiliary"), (4, 3, "A auxiliary"), (4, 2, "each C auxiliary")],
    ],
)
def test_an_update_keeps_the_law(size, rank, terms):
    matrix, weights, linear = problem(size, rank, "each" in terms, "C" in terms)
    given = matrix if "A" in terms or "each" in terms else None
    matrix = 0 * matrix if given is None else matrix
    scheme = "auxiliary" if "auxiliary" in terms else "rotation"
    draws = np.asarray(chains(16, 1500, np.eye(size, rank), given, weights, linear, scheme=scheme))
    observed = batch_means(moments(flat(draws)))
    assert discrepancy(observed, expected_moments(matrix, weights, linear)) < LIMIT
    if terms and size > 1:
        weaker = 0.7 * matrix, weights, None if linear is None else 0.7 * linear
        assert discrepancy(observed, expected_moments(*weaker)) > LIMIT


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_one_column_has_fishers_spread_at_every_concentration(dtype):
    """The other column is free, so the first has the von Mises-Fisher law."""
    size = 30
    for kappa in (0, 1e-30, 3, 40, 1e4, 1e8):
        linear = np.zeros((size, 2), dtype)
        linear[1, 0] = kappa
        draws = np.asarray(chains(16, 500, np.eye(size, 2, dtype=dtype), C=linear))
        assert draws.dtype == dtype
        orders = size / 2, size / 2 - 1
        exact = np.divide(*special.ive(orders, kappa)) / kappa if kappa > 1 else 1 / size
        squares = np.mean(flat(draws)[:, 2:, 0].astype(float) ** 2, 1) / exact
        assert discrepancy(batch_means(squares), (1, 0)) < LIMIT


@pytest.mark.parametrize("size", [pytest.param(12, id="routine"), 3])
def test_an_update_mixes_under_strong_and_unequal_pulls(size):
    """Near the mode, the angle between two singular directions has the precision `s_i + s_j`."""
    rng, strengths = np.random.default_rng(0), np.array([1e8, 1e5, 1e3])
    left, right = uniform_columns(rng, 1, size, size)[0], uniform_columns(rng, 1, 3, 3)[0]
    draws = chains(8, 500, np.eye(size, 3), C=left[:, :3] * strengths @ right.T)
    local = left.T @ np.asarray(draws)[:, 20:] @ right
    precisions = np.append(strengths, np.zeros(size - 3))[:, None] + strengths
    squares = (local**2 * precisions)[..., np.tri(size, 3, -1, bool)]
    assert discrepancy(batch_means(squares.reshape(8 * 480, -1)), (1, 0)) < LIMIT
    assert effective_sample_size(squares).min() > 0.5 * 8 * 480


@pytest.mark.parametrize("weights", [(1, 1e-6), (1, -1)])
def test_an_update_mixes_where_eigenvalues_spread(weights):
    turn = uniform_columns(np.random.default_rng(0), 1, 8, 8)[0]
    matrix = (turn * [1e6, 1e6, 1e6, 1e3, 1, 0, 0, 0]) @ turn.T
    draws = chains(4, 500, np.eye(8, 2), matrix, np.array(weights, float))
    assert effective_sample_size((turn.T @ draws[:, 100:]) ** 2).min() > 0.1 * 1600


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_auxiliary_scheme_mixes_where_the_sought_eigenvalues_stand_clear(dtype):
    """Near its mode `e_i`, entry `j` of a column has the precision `2 b_i (λ_i − λ_j)`."""
    values, weights = np.array([1, 0.1, 0, 0, -0.1, -0.2, -0.2, -1]), np.array([2e4, -1e4])
    turn = uniform_columns(np.random.default_rng(0), 1, 8, 8)[0]
    given = (np.eye(8, 2), (turn * (values + 50)) @ turn.T, weights)
    draws = chains(8, 520, *(one.astype(dtype) for one in given), scheme="auxiliary")
    precisions = 2 * weights * (values[[0, -1]] - values[1:-1, None])
    squares = (turn.T @ np.asarray(draws)[:, 20:])[..., 1:-1, :] ** 2 * precisions
    assert discrepancy(batch_means(squares.reshape(4000, -1)), (1, 0)) < LIMIT
    assert effective_sample_size(squares).min() > 0.5 * 4000


def test_the_auxiliary_scheme_moves_in_any_unit(x64_off):
    """Where a matrix or a weight vanishes, there is nothing to factor, and the column is free."""
    matrix, start = np.diag([3.0, 1, 0, -1]), uniform_columns(np.random.default_rng(0), 1, 4, 2)[0]
    for A, b in [
        (0 * matrix, [1, 1]),
        (np.eye(4), [1, 1]),
        (matrix, [1e4, 0]),
        (1e-30 * matrix, [1e-20, 1e-30]),
        (1e30 * matrix, [1e-26, 0]),
    ]:
        draws = np.asarray(chains(4, 500, start, A, np.array(b, float), scheme="auxiliary"))
        assert np.abs(draws.mT @ draws - np.eye(2)).max() < 1e-5
        share = 1 / 4 if b[1] else 1 / 3
        assert (
            discrepancy(batch_means(draws[:, 20:, 2:, 1].reshape(-1, 2) ** 2), (share, 0)) < LIMIT
        )


def test_the_auxiliary_scheme_finds_the_mode_of_any_pull(x64_off):
    start = uniform_columns(np.random.default_rng(0), 1, 3, 1)[0]
    for strength in 1e8, 1e19, 1e30:
        draws = chains(2, 30, start, np.diag([strength, 0, 0]), np.ones(1), scheme="auxiliary")
        assert np.abs(draws[:, -1, 1:]).max() < 1e-3


@pytest.mark.parametrize("quadratic", [None, "rotation", "auxiliary"])
def test_updates_keep_a_joint_law(quadratic):
    """Geweke's test: data are drawn given `X`, then `X` given the data, so `X` stays uniform."""
    weights = np.array([3.0, -2])

    def play(X, keys):
        noisy = X * weights + jax.random.normal(keys[0], X.shape)
        square = X * weights @ X.T + jax.random.normal(keys[1], (6, 6))
        A = (square + square.T) / 2 if quadratic else None
        new = update_matrix_bmf(
            keys[2], X, A, weights, noisy * weights, scheme=quadratic or "rotation"
        )
        fits = [jnp.append(jnp.sum(Y * noisy, 0), jnp.diag(Y.T @ square @ Y)) for Y in (new, X)]
        return new, (fits[0] - fits[1])[: 4 if quadratic else 2]

    starts = uniform_columns(np.random.default_rng(0), 4000, 6, 2)
    keys = jax.random.split(KEY, (4000, 10, 3))
    ends, changes = jax.device_get(jax.vmap(functools.partial(jax.lax.scan, play))(starts, keys))
    assert discrepancy(independent(changes.mean(1)), (0, 0)) < LIMIT
    assert discrepancy(independent(moments(ends)), independent(moments(starts))) < LIMIT


@pytest.mark.parametrize(("rank", "quadratic"), [(2, False), (4, False), (5, False), (2, True)])
def test_long_chains_of_updates_stay_orthonormal_in_float32(rank, quadratic, x64_off):
    matrix, weights, linear = problem(5, rank)
    draws = chains(1, 100_000, np.eye(5, rank), matrix if quadratic else None, weights, linear)
    assert draws.dtype == "f4"
    assert np.abs(draws.mT @ draws - np.eye(rank)).max() < 1e-5


def test_plain_calls_compile_once_and_survive_degenerate_pulls(x64_off, caplog):
    update_matrix_bmf(KEY, START, C=START)
    keys = list(jax.random.split(KEY, 30))
    pulls = [0 * START, np.ones((3, 2)), START[:, ::-1], np.outer(START[:, 0], [0, 1])]
    with jax.log_compiles():
        for scale in (1e-38, 1e-19, 1, 1e10, 1e30):
            for pull in pulls:
                draws = np.array([update_matrix_bmf(key, START, C=scale * pull) for key in keys])
                assert np.abs(draws.mT @ draws - np.eye(2)).max() < 1e-5
                assert draws.std(0).max() > 0.1 or scale > 1
    assert "Compiling" not in caplog.text
    assert_allclose(update_matrix_bmf(KEY, START.tolist(), C=1e30 * START), START, atol=1e-5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"key": 0}, "key must come from"),
        ({"scheme": "slice"}, "scheme must be"),
        ({"key": jax.random.split(KEY)}, "one key"),
        ({"X": START[:, 0]}, r"X must have shape \(N, p\)"),
        ({"X": START.T}, "transpose it"),
        ({"X": 2 * START}, "orthonormal columns"),
        ({"X": 1j * START}, "X must be real"),
        ({"A": np.eye(2)}, r"A must have shape \(3, 3\) or \(2, 3, 3\)"),
        ({"A": np.tri(3)}, "not symmetric"),
        ({"b": [1, 2, 3]}, r"b must have shape \(2,\)"),
        ({"b": [1, np.inf]}, r"b\[1\] is inf"),
        ({"C": START.T}, r"C must have shape \(3, 2\)"),
        ({"C": START * np.nan}, r"C\[0, 0\] is NaN"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        update_matrix_bmf(**{"key": KEY, "X": START} | given)


@pytest.mark.parametrize(
    "members",
    [
        {
            "X": [START, 2 * START, START, START],
            "C": [START, START, START + np.inf, START * np.nan],
        },
        {
            "X": [START] * 4,
            "A": [np.eye(3), np.tri(3), np.diag([np.inf, 0, 0]), np.eye(3)],
            "b": [[1, 2], [1, 2], [1, 2], [1, np.nan]],
        },
    ],
)
def test_only_the_bad_members_of_a_batch_are_nan(members):
    arrays = {name: np.array(values) for name, values in members.items()}
    draws = jax.vmap(functools.partial(update_matrix_bmf, KEY))(**arrays)
    assert_allclose(draws[0].T @ draws[0], np.eye(2), atol=1e-12)
    assert np.isnan(draws[1:]).all()


def test_a_derivative_is_refused():
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.jit(jax.grad(lambda C: update_matrix_bmf(KEY, START, C=C).sum())).lower(START)
