"""`n_starts`, the best of several starts, and `order="init"`, rows that continue the start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

import jaxjd
from jaxjd import estimators, separation
from jaxjd._numerics.linalg import fixed_rotations
from tests.paths import on_path
from tests.sets import ORTHOGONAL, SIZE, SOLVERS, exact_set, noisy_set, normal


def on_paths(engine, in_jax):
    """The JAX code of both options is shared by all solvers, so a few stand for the rest there."""
    cases = [(name, "engine") for name in engine]
    cases += [pytest.param(name, "jax", marks=pytest.mark.thorough) for name in in_jax]
    return pytest.mark.parametrize(("name", "path"), cases)


@pytest.fixture(autouse=True)
def _on_its_path(request):
    given = getattr(request.node, "callspec", None)
    with on_path(given.params.get("path", "engine") if given else "engine"):
        yield


def check_follows(solver, matrices, seed, scales=1):
    """Shuffle a solution and change its phases: the result must do the same."""
    rng, solution = np.random.default_rng(seed), solver(matrices, tol=1e-11)
    order = rng.permutation(len(solution.diagonalizer))
    phases = normal(rng, (len(order), 1), np.iscomplexobj(solution.diagonalizer))
    phases /= np.abs(phases)
    rows = phases * np.asarray(solution.diagonalizer)[order]
    following = solver(matrices, init=scales * rows, order="init", tol=1e-11)
    assert_allclose(following.diagonalizer, rows, atol=1e-7)
    assert_allclose(following.mixing, np.asarray(solution.mixing)[:, order] / phases.T, atol=1e-6)
    assert_allclose(following.diagonals, np.asarray(solution.diagonals)[:, order], atol=1e-7)


@on_paths(SOLVERS, ["uwedge"])
@given(seed=st.integers(0, 10_000))
def test_the_result_has_the_order_and_the_signs_of_the_start(name, path, seed):
    scales = 1 if name in ORTHOGONAL else np.logspace(-9, 9, SIZE)[:, None]
    check_follows(SOLVERS[name], noisy_set(seed), seed, scales)


@on_paths(["logdet", "jacobi"], ["jacobi"])
def test_so_it_has_with_complex_matrices_and_fewer_components(name, path):
    def solver(matrices, **options):
        return SOLVERS[name](matrices, n_components=3, **options)

    check_follows(solver, noisy_set(0, complex_=True), 1)


@on_paths(["logdet"], ["logdet"])
def test_the_units_of_the_channels_do_not_change_the_match(name, path):
    matrices, mixing = exact_set(0, orthogonal=False)
    rows = (np.eye(SIZE) + 0.1 * np.random.default_rng(0).normal(size=(SIZE, SIZE)))[::-1]
    units = np.logspace(-4, 4, SIZE)
    start = rows @ np.linalg.inv(mixing) / units
    solution = SOLVERS[name](units * units[:, None] * matrices, init=start, order="init")
    found = np.abs(np.asarray(solution.diagonalizer) * units @ mixing).argmax(1)
    assert found.tolist() == list(range(SIZE))[::-1]


@on_paths(["logdet", "uwedge"], ["logdet"])
def test_rows_move_steadily_along_a_path_of_weights(recording, x64_off, name, path):
    blocks = recording("eeg")[:5120, ::4].reshape(10, 512, 8)
    matrices = np.array([np.cov(block.T) for block in blocks], "f4")
    weights = np.exp(0.03 * np.random.default_rng(0).normal(size=(500, 10)).cumsum(0))

    def jumps(order):
        def step(rows, weights):
            solution = SOLVERS[name](matrices, weights=weights, init=rows, order=order)
            overlaps = solution.diagonalizer @ jnp.linalg.inv(rows)
            return solution.diagonalizer, jnp.any(jnp.diagonal(overlaps) < abs(overlaps).max(1))

        return jax.lax.scan(step, SOLVERS[name](matrices).diagonalizer, weights)[1].sum()

    assert jumps("init") <= 10 < jumps("sorted")


def test_a_bad_order_is_named():
    with pytest.raises(ValueError, match="order='init' needs an init"):
        jaxjd.diagonalize(noisy_set(0), order="init")
    with pytest.raises(ValueError, match="order must be one of 'sorted', 'init'"):
        jaxjd.diagonalize(noisy_set(0), init=np.eye(SIZE), order="given")


def rugged_sets(count=24):
    """Return sets that are mostly noise, and so have several minima."""
    return np.array([noisy_set(seed, 24, 6, noise=30) for seed in range(0, 2 * count, 2)])


@pytest.mark.thorough
@on_paths(SOLVERS, ["jadoc"])
@pytest.mark.filterwarnings("ignore::jaxjd.ConvergenceWarning")
def test_more_starts_never_end_higher_and_sometimes_lower(name, path):
    one, many = (SOLVERS[name](rugged_sets(), n_starts=count, max_steps=300) for count in (1, 6))
    gains = 1 - np.asarray(many.loss / one.loss)
    assert gains.min() > -1e-7 and gains.max() > 1e-4


@pytest.mark.parametrize("name", ["logdet", "jacobi"])
def test_the_winner_is_that_of_separate_calls_and_so_is_its_gradient(name):
    def score(matrices, **options):
        solution = SOLVERS[name](matrices, tol=1e-11, **options)
        return jnp.sum(solution.diagonalizer**4) + jnp.sum(solution.loss), solution

    sets, slope = rugged_sets(), jax.jit(jax.grad(score, has_aux=True), static_argnames="n_starts")
    start = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    sets /= np.sqrt(np.einsum("bkii->b", sets))[:, None, None, None]
    gradient, many = slope(sets, init=start, n_starts=4)
    expected, settled = slope(sets, init=many.diagonalizer)
    assert_allclose(many.diagonalizer, settled.diagonalizer, atol=1e-7)
    assert_allclose(gradient, expected, atol=1e-6 * np.abs(expected).max())
    if name == "jacobi":
        starts = (fixed_rotations(4, 6, np.dtype(float)) @ start)[:, None]
        losses = SOLVERS[name](sets, init=starts, tol=1e-11).loss
        assert_allclose(many.loss, losses.min(0), rtol=1e-10)


def test_the_starts_are_one_sequence():
    for dtype in map(np.dtype, (float, complex)):
        turns = fixed_rotations(7, 3, dtype)
        assert_allclose(turns[:4], fixed_rotations(4, 3, dtype), atol=0)
        assert_allclose(turns @ turns.conj().mT, np.tile(np.eye(3), (7, 1, 1)), atol=1e-14)


@on_paths(["jacobi"], ["jacobi"])
def test_a_loss_that_leaves_the_float_range_still_picks_the_winner(name, path, x64_off):
    sets = rugged_sets().astype("f4")
    solve = jax.jit(jax.vmap(lambda unit: SOLVERS[name](unit * sets, n_starts=6).diagonalizer))
    expected, *others = solve(np.float32([1, 2.0**-90, 2.0**80]))
    assert_allclose(others, [expected] * 2, atol=2e-3)
    with on_path("engine"):
        assert np.abs(SOLVERS[name](sets).diagonalizer - expected).max() > 0.1


@on_paths(["logdet"], ["logdet"])
def test_a_bad_member_stays_bad_and_the_order_still_follows_init(name, path):
    sets = rugged_sets(3)
    with on_path("engine"):
        start = SOLVERS[name](sets, n_starts=6).diagonalizer[:, ::-1]
    sets[1, 0, 0, 1] = np.nan
    solution = jax.jit(lambda sets: SOLVERS[name](sets, init=start, order="init", n_starts=6))(sets)
    assert solution.status.tolist() == [0, jaxjd.Status.NOT_FINITE, 0]
    assert_allclose(solution.diagonalizer[::2], start[::2], atol=1e-4)


@pytest.mark.parametrize("name", ["logdet"])
def test_eight_starts_find_most_of_the_best_minima_of_eeg(recording, name):
    rng, blocks = np.random.default_rng(0), recording("eeg").astype(float).reshape(3, 20, 256, 32)
    windows = [blocks[index % 3][..., rng.permutation(32)[:16]] for index in range(12)]
    sets = np.array([[np.cov(block.T) for block in window] for window in windows])
    whiteners = np.linalg.inv(np.linalg.cholesky(sets.mean(1)))
    starts = np.linalg.qr(rng.normal(size=(16, 1, 16, 16)))[0] @ whiteners
    best = SOLVERS[name](sets, init=starts).loss.min(0)
    missed = [np.sum(SOLVERS[name](sets, n_starts=count).loss > best + 1e-6) for count in (1, 8)]
    assert missed[1] <= missed[0] / 2


@pytest.mark.parametrize("count", [0, 1.0, None, 10**13])
def test_a_bad_count_is_named(count):
    with pytest.raises(ValueError, match="n_starts"):
        jaxjd.diagonalize(noisy_set(0), n_starts=count)


@pytest.mark.parametrize("method", ["sobi", "jade", "nonstationary", "spectral"])
def test_more_starts_reach_the_blind_separators_and_their_estimators(method):
    """Gaussian noise has many minima, whatever it is separated by."""
    kinds = {"sobi": "SOBI", "jade": "JADE", "nonstationary": "Nonstationary", "spectral": "AJDC"}
    sets, separate = np.random.default_rng(0).normal(size=(6, 600, 8)), getattr(separation, method)
    one, many = (separate(sets, n_starts=count).unmixing for count in (1, 8))
    changed = np.argmax(np.abs(one - many).max((1, 2)))
    assert np.abs(one[changed] - many[changed]).max() > 0.1
    model = clone(getattr(estimators, kinds[method])(n_starts=8)).fit(sets[changed])
    assert_allclose(model.components_, many[changed], atol=1e-3)


def test_more_starts_reach_the_methods_with_classes():
    rng, labels = np.random.default_rng(0), np.arange(120) % 8
    samples, epochs = rng.normal(size=(8, 120, 8)), rng.normal(size=(8, 120, 8, 2))
    one, many = (separation.cpc(samples, labels, n_starts=count).statistic for count in (1, 8))
    changed = np.argmax(one - many)
    assert many[changed] < one[changed] - 0.01
    model = estimators.CommonPCA(n_starts=8).fit(samples[changed], labels)
    assert model.statistic_ == pytest.approx(float(many[changed]), rel=1e-5)

    one, many = (separation.csp(epochs, labels, n_starts=count).unmixing for count in (1, 8))
    changed = np.argmax(np.abs(one - many).max((1, 2)))
    assert np.abs(one[changed] - many[changed]).max() > 0.1
    model = estimators.CSP(None, n_starts=8).fit(epochs[changed], labels)
    assert_allclose(model.filters_, many[changed], atol=1e-3)
