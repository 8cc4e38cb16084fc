"""The stopping rule: the engine and the JAX code apply it alike, and each threshold is needed."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxjd
from benchmarks import workloads
from jaxjd._solvers import api
from jaxjd._solvers.stopping_rule import StoppingRule
from tests import symmetric
from tests.paths import on_path
from tests.sets import SOLVERS, degrees_off, exact_set, noisy_set, off_rms, transformed

pytestmark = pytest.mark.thorough


def with_rule(name, **thresholds):
    """Return a compiled solver whose rule has these thresholds."""
    run = api.run

    def changed(method, *arguments):
        return run(method._replace(iteration=method.iteration.stopping(**thresholds)), *arguments)

    @jax.jit
    def solve(matrices, **options):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(api, "run", changed)
            return SOLVERS.get(name, name)(matrices, **options)

    return lambda matrices, **options: jax.device_get(solve(matrices, **options))


def noisy_sets(count=10, size=5):
    return np.array(
        [noisy_set(seed, count, size, noise=0.02 * (1 + seed % 8)) for seed in range(200)]
    )


def assert_same_steps(solve, sets, tols):
    for tol in tols:
        with on_path("engine"):
            engine = solve(sets, tol=tol)
        with on_path("jax"):
            reference = solve(sets, tol=tol)
        assert_array_equal(engine.status, reference.status)
        # Where polishing reaches rounding error, the rounding decides on its last step.
        differ = engine.num_steps != reference.num_steps
        assert differ.mean() < 0.1
        assert_allclose(engine.diagonalizer[differ], reference.diagonalizer[differ], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "size"),
    [("logdet", 5), ("logdet", 8), ("jade", 5), ("uwedge", 5), ("pham", 5), ("jadoc", 5)],
)
def test_both_back_ends_take_the_same_steps(name, size):
    """At N = 8 there is a rough stage, which ends by its rounding errors below these tolerances."""
    assert_same_steps(with_rule(name), noisy_sets(size=size), [1e-1, 1e-2, 1e-3])


def test_both_back_ends_follow_another_rule():
    thresholds = {"early_steps": 3, "early_tol": 1e-3, "least_steps": 2, "brisk_steps": 1}
    solve, sets = with_rule("logdet", quadratic_gain=0, **thresholds), noisy_sets()
    assert_same_steps(solve, sets, [1e-1, 1e-4])
    assert set(solve(sets, tol=1e-1).num_steps) == {2, 3, 4}


def test_a_loose_tolerance_returns_the_last_step_and_not_the_start(recording):
    signals = recording("eeg")[9120:9760, 22:28].astype(float).reshape(5, 128, 6)
    matrices = np.array([np.cov(block.T) for block in signals])
    for path in ("engine", "jax"):
        with on_path(path):
            start = jaxjd.ffdiag(matrices, tol=0.03, max_steps=0).loss
            assert jaxjd.ffdiag(matrices, tol=0.03).loss < 0.5 * start


def correlated(batch, size):
    """Return sets that are about as hard as those of EEG."""
    pieces = workloads.excerpts(workloads.eeg_likeness(), batch, 2560, size)
    return np.array([[np.cov(block.T) for block in one.reshape(10, -1, size)] for one in pieces])


def graded(weak):
    """Return sets with two strong components, and 22 of noise that are `weak` times as strong."""
    sets = []
    for rng in map(np.random.default_rng, range(24)):
        factors = rng.normal(size=(6, 24, 96)) * np.where(np.arange(24) < 2, 1, weak**0.5)[:, None]
        basis, matrices = np.linalg.qr(rng.normal(size=(24, 24)))[0], factors @ factors.mT
        matrices[:, :2, 2:] = matrices[:, 2:, :2] = 0
        sets.append(basis @ matrices @ basis.T)
    return np.array(sets)


def steps(name, sets, solution):
    return solution.num_steps.sum()


def failures(name, sets, solution):
    return np.count_nonzero(solution.status)


def degrees(name, sets, solution):
    exact = with_rule(name)(sets.astype(float), init=solution.diagonalizer.astype(float), tol=1e-11)
    return degrees_off(solution.diagonalizer, exact.diagonalizer).max()


def residual(name, sets, solution):
    return off_rms(transformed(solution.diagonalizer, sets))


def loss(name, sets, solution):
    return solution.loss


def ill_conditioned(digits):
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0] * np.logspace(
        0, -digits, 8
    )
    return mixing @ noisy_sets(size=8)[:10] @ mixing.T


def low_rank(size):
    return np.asarray(jaxjd.simulate.rotated(jax.random.key(0), 10, size, 0.5).matrices)


FROM_IDENTITY = {"init": np.eye(8)}
#: A threshold, the value that turns it off, a solver, its input and options, a measure of harm, and
#: the factor by which that then grows at least.
NEEDS = [
    ("brisk_steps", math.inf, "uwedge", lambda: correlated(12, 24).astype("f4"), {}, degrees, 5),
    ("finest_target", 0, "uwedge", lambda: correlated(50, 8), {}, steps, 1.2),
    ("quadratic_gain", 0, "logdet", lambda: exact_set(0, 10, 8)[0], {}, residual, 100),
    ("least_gain", 0, "uwedge", lambda: correlated(12, 24), {"tol": 1e-11}, degrees, 100),
    ("patience", math.inf, "logdet", lambda: correlated(12, 8), {"tol": 0.0}, steps, 5),
    ("downhill_patience", 1, "jade", lambda: graded(1e-9), {}, failures, 1),
    ("descends", True, "uwedge", lambda: correlated(200, 8), {}, failures, 1),
    ("single_resolution", 0, "uwedge", lambda: ill_conditioned(1.2), FROM_IDENTITY, steps, 2),
    ("double_resolution", 0, "logdet", lambda: correlated(12, 8), {"tol": 0.0}, failures, 1),
    ("rough_tol", 0, "logdet", lambda: noisy_sets(size=8), {"tol": 1e-12}, steps, 1.2),
    ("rough_patience", 30, "logdet", lambda: ill_conditioned(1.2), FROM_IDENTITY, steps, 1.2),
    ("most_rough_steps", 2**24, "uwedge", lambda: ill_conditioned(3), FROM_IDENTITY, failures, 1),
    ("slack", 0, jaxjd.jadoc, lambda: low_rank(200), {}, steps, 2),
    ("cheap_work", 0, jaxjd.jadoc, lambda: low_rank(20), {}, degrees, 100),
    ("few_steps", -1, "jade", lambda: symmetric.coupled(8, uneven=0.03), FROM_IDENTITY, loss, 1.01),
    ("most_nudges", 0, "logdet", lambda: symmetric.mirrored(8), FROM_IDENTITY, failures, 1),
]


@pytest.mark.parametrize(
    ("threshold", "off", "name", "make", "options", "harm", "factor"),
    NEEDS,
    ids=[case[0] for case in NEEDS],
)
def test_a_threshold_is_needed(threshold, off, name, make, options, harm, factor):
    sets = make()
    usual, without = (
        harm(name, sets, with_rule(name, **changes)(sets, **options))
        for changes in ({}, {threshold: off})
    )
    assert without > factor * usual


def test_no_threshold_is_left_out():
    """The others are choices of a caller, which `test_jadoc.py` and `test_sources.py` test."""
    choices = {"least_steps", "early_steps", "early_tol"}
    assert {case[0] for case in NEEDS} == set(StoppingRule._fields) - choices
