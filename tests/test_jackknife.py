"""The jackknife, against separate solves and against the truth of simulations."""

import functools
import pickle

import chex
import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxjd
from benchmarks.coverage import MIXING
from benchmarks.jackknife import SOURCES, coverage, of_blocks, recordings
from jaxjd import Status, jackknife
from tests.sets import SOLVERS, adjoint, each, noisy_set, normal

pytestmark = pytest.mark.usefixtures("x64_off")
STACK = noisy_set(0)


def errors(result):
    return np.array([columns["sd"].ravel() for columns in result.summary().values()])


def solved_without(groups, matrices, solver):
    """Return the filters without each group, from cold starts, aligned with those of all."""
    whole, found = solver(matrices), []
    for group in groups:
        weights = 1.0 - np.isin(range(len(matrices)), group)
        rows = np.asarray(solver(matrices, weights=weights).diagonalizer)
        rows = rows[abs(rows @ np.asarray(whole.mixing)).argmax(0)]
        links = np.sum(np.asarray(whole.diagonalizer) * rows.conj(), 1, keepdims=True)
        found.append(rows * links / abs(links))
    return np.array(found)


@each(list(SOLVERS))
def test_a_solver_gives_the_replicates_of_separate_solves(name):
    expected = solved_without(range(6), STACK, SOLVERS[name])
    result = jackknife(STACK, SOLVERS[name])
    chex.assert_trees_all_equal(result.estimate, SOLVERS[name](STACK))
    assert_allclose(result.diagonalizer, expected, atol=1e-5)
    assert_allclose(result.mixing, np.linalg.inv(expected), atol=1e-5)


@pytest.mark.thorough
def test_so_does_joint_eig():
    matrices = np.linalg.solve(STACK.mean(0), STACK)
    expected = solved_without(range(6), matrices, jaxjd.joint_eig)
    assert_allclose(jackknife(matrices, jaxjd.joint_eig).diagonalizer, expected, atol=1e-4)


def test_the_summary_is_tukeys():
    result = jackknife(STACK)
    for name, columns in result.summary(0.9).items():
        estimate = np.asarray(getattr(result.estimate, name), float)
        pseudovalues = 6 * estimate - 5 * np.asarray(getattr(result, name), float)
        error = np.hypot(scipy.stats.sem(pseudovalues), (pseudovalues.mean(0) - estimate) / 5)
        assert_allclose(columns["mean"], estimate)
        assert_allclose(columns["sd"], error, rtol=1e-6)
        ends = scipy.stats.t.interval(0.9, 5, estimate, error)
        assert_allclose([columns["lower"], columns["upper"]], ends, atol=1e-7)


@pytest.mark.parametrize("name", SOURCES)
def test_intervals_hold_their_level(name):
    for share, _ in coverage(of_blocks(recordings(SOURCES[name], 150)), MIXING).values():
        assert 0.85 < share < 0.96


def test_so_do_those_of_complex_trials_of_unequal_length_in_a_subspace():
    rng, lengths = np.random.default_rng(0), np.geomspace(20, 200, 30).astype(int)
    mixing = np.eye(4, 3) + 0.3 * normal(rng, (4, 3), True)
    sources = rng.uniform(0.5, 2, (100, 30, 3, 1)) * normal(rng, (100, 30, 3, 200), True)
    trials = mixing @ sources * (np.arange(200) < lengths[:, None, None])
    matrices = trials @ adjoint(trials) / lengths[:, None, None]
    for share, _ in coverage(jackknife(matrices, weights=lengths, n_components=3), mixing).values():
        assert 0.85 < share < 0.96


def test_groups_are_neighbours():
    matrices = noisy_set(0, 40)
    for result, count in (jackknife(matrices), 20), (jackknife(matrices, n_groups=5), 5):
        expected = solved_without(np.split(np.arange(40), count), matrices, jaxjd.diagonalize)
        assert_allclose(result.diagonalizer, expected, atol=1e-5)


@pytest.mark.parametrize("count", [12, 60])
def test_a_matrix_of_zero_weight_is_no_observation(count):
    matrices, weights = noisy_set(0, count), np.where(np.arange(count) % 12 < 6, 0, 3)
    expected = jackknife(matrices[weights > 0]).summary()
    actual = jackknife(matrices, functools.partial(jaxjd.diagonalize, weights=weights)).summary()
    chex.assert_trees_all_close(dict(actual), dict(expected), atol=1e-6)


def test_the_rows_follow_the_users_init():
    plain = jackknife(STACK)
    init = -np.asarray(plain.estimate.diagonalizer)[::-1]
    result = jackknife(STACK, init=init, order="init", n_starts=2)
    assert_allclose(result.diagonalizer, -np.asarray(plain.diagonalizer)[:, ::-1], atol=1e-5)


def test_a_loose_tolerance_does_not_narrow_the_intervals():
    tight = jackknife(STACK)
    loose = jackknife(STACK, init=tight.estimate, tol=0.3)
    assert_allclose(errors(loose), errors(tight), rtol=1e-3)


def test_replicates_that_stop_short_give_no_intervals():
    with pytest.warns(jaxjd.ConvergenceWarning, match="a replicate did not converge.*max_steps"):
        result = jackknife(STACK, init=jaxjd.diagonalize(STACK), tol=1e-4, max_steps=1)
    assert result.estimate.converged and result.status == Status.MAX_STEPS
    assert np.isnan(errors(result)).all()


@pytest.mark.thorough
def test_under_jit_and_vmap_units_do_not_matter_and_a_bad_set_spoils_only_itself():
    matrices = (np.array([1, 1e-26, 1e12, 1, np.nan])[:, None, None, None] * STACK).astype("f4")
    weights = np.ones((5, 6))
    weights[3, 2:] = 0
    result = jax.jit(jax.vmap(lambda one, shares: jackknife(one, weights=shares)))(
        matrices, weights
    )
    assert result.status.tolist() == [0, 0, 0, Status.BAD_WEIGHTS, Status.NOT_FINITE]
    found = errors(result).reshape(2, 5, -1).swapaxes(0, 1)
    assert_allclose(found[:3], [errors(jackknife(STACK))] * 3, rtol=2e-3)
    assert np.isnan(found[3:]).all()


def test_it_is_stored_whole():
    result = jackknife(STACK)
    assert result.mixing.dtype == np.float32
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize("options", [{"n_groups": 3}, {"weights": [9, 1, 1, 1, 1, 1]}])
def test_few_groups_get_a_warning(options):
    with pytest.warns(UserWarning, match="count as only .* more matrices"):
        jackknife(STACK, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jackknife(STACK[:2]), "at least 3 matrices.*has 2; split"),
        (lambda: jackknife(STACK, weights=np.tri(6)[::-1]), r"the set at \(4,\) has 2"),
        (lambda: jackknife(STACK, n_groups=2), "n_groups must be at least 3"),
        (lambda: jackknife(np.eye(5) * np.eye(5)[:, None], jaxjd.uwedge), "Without one group"),
        (lambda: jackknife(STACK, lambda stack, **_: jaxjd.pham(stack)), "must pass weights"),
        (lambda: jackknife(STACK, "pham"), "must be a function"),
        (lambda: jackknife(STACK).summary(90), "probability must be between"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
