"""Batches of small problems, which the engine solves with one problem in each lane."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxjd
from jaxjd import Status
from tests.engine.cases import NUM_GOOD, members, starts
from tests.sets import ORTHOGONAL, SOLVERS, exact_set, hard_set, noisy_set, off_rms, transformed

IN_LANES = ["logdet", "flury", "jade", "pham", "jacobi"]
in_lanes = pytest.mark.parametrize("name", IN_LANES)
#: The first is solved in double precision alone, and the second in both stages.
SHAPES = [(6, 3), (9, 7)]


def solve(name, arguments, **options):
    """Return the fields in NumPy. Under `jit` a bad member has a status, and raises nothing."""
    solution = jax.jit(lambda given: SOLVERS[name](**given, **options))(arguments)
    return jax.tree.map(np.asarray, solution)


def take(tree, index):
    return jax.tree.map(lambda field: field[index], tree)


def assert_as_one_by_one(name, arguments, **options):
    together = solve(name, arguments, **options)
    one_by_one = jax.jit(
        lambda given: jax.lax.map(lambda one: SOLVERS[name](**one, **options), given)
    )(arguments)
    assert_array_equal(together.status, one_by_one.status)
    for field in ("diagonalizer", "mixing", "diagonals", "loss"):
        for ours, theirs in zip(getattr(together, field), getattr(one_by_one, field), strict=True):
            size = np.abs(np.nan_to_num(theirs)).max() + 1e-9 * (field == "loss")
            assert_allclose(ours, theirs, rtol=0, atol=1e-5 * size, err_msg=field)
    return together


def crowd(name, count, size, dtype):
    """Return good, bad, slow and nearly degenerate members, more than fill the widest pool."""
    complex_ = np.dtype(dtype).kind == "c"
    more = [
        noisy_set(seed, count, size, noise=10.0 ** (seed % 5 - 3), complex_=complex_)
        for seed in range(24)
    ]
    twins = exact_set(0, count, size, complex_=complex_)[0] * 1e-6 + np.eye(size)
    more = np.array([*more, twins, 1e-310 * more[0], np.broadcast_to(np.eye(size), twins.shape)])
    extra = {"matrices": more.astype(dtype), "weights": np.ones((len(more), count))}
    return jax.tree.map(
        lambda *parts: np.concatenate(parts), members(name, count, size, dtype), extra
    )


@in_lanes
@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize(("count", "size"), [(2, 2), (5, 1), *SHAPES, (20, 12)])
def test_good_and_bad_members_equal_single_calls(name, count, size, dtype):
    statuses = assert_as_one_by_one(name, members(name, count, size, dtype)).status
    assert not statuses[:NUM_GOOD].any() and Status.NOT_FINITE in statuses


@pytest.mark.thorough
@in_lanes
@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize(
    "options", [{"n_components": 4}, {"n_starts": 3}, {"max_steps": 0}, {"tol": 0.0}], ids=str
)
def test_the_options_mean_the_same(name, dtype, options):
    arguments = members(name, 9, 7, dtype, options.get("n_components"))
    assert_as_one_by_one(name, take(arguments, slice(NUM_GOOD + 1)), **options)


@pytest.mark.thorough
@in_lanes
@pytest.mark.parametrize("kept", [None, 4])
@pytest.mark.parametrize("order", ["sorted", "init"])
def test_good_and_bad_starts(name, kept, order):
    init = starts(name, 7, "f8", kept)
    matrices = members(name, 9, 7, "f8", kept)["matrices"][: len(init)]
    solved = assert_as_one_by_one(
        name, {"matrices": matrices, "init": init}, n_components=kept, order=order
    )
    assert solved.status[0] == Status.CONVERGED and solved.status[-1] == Status.BAD_INIT


def test_each_member_has_its_own_limits():
    batch = np.array([noisy_set(seed, 9, 7) for seed in range(20)])
    steps = np.arange(-1, 19)
    solution = jax.vmap(lambda one, most: jaxjd.diagonalize(one, tol=0.0, max_steps=most))(
        batch, steps
    )
    assert solution.status[0] == Status.BAD_OPTION
    assert_array_equal(solution.num_steps[1:], steps[1:])


@pytest.mark.parametrize("name", ["logdet", "jade"])
def test_matrices_without_weight_keep_their_diagonals(name):
    batch = np.array([noisy_set(seed, 9, 7) for seed in range(9)])
    weights = 1 - np.eye(9)
    batch[weights == 0] = -1e30 * np.arange(49).reshape(7, 7)
    solution = SOLVERS[name](batch, weights=weights)
    for index, (matrices, rows) in enumerate(zip(batch, solution.diagonalizer, strict=True)):
        without = SOLVERS[name](np.delete(matrices, index, 0))
        assert_allclose(rows, without.diagonalizer, atol=1e-6)
        expected = np.einsum("kii->ki", transformed(rows, matrices))
        assert_allclose(solution.diagonals[index], expected, rtol=1e-9)


@in_lanes
@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize(("count", "size"), SHAPES)
def test_no_bit_depends_on_the_neighbours(name, count, size, dtype):
    arguments, rng = crowd(name, count, size, dtype), np.random.default_rng(0)
    whole = solve(name, arguments)
    assert np.ptp(whole.num_steps[whole.status == 0]) > 3
    for length in (2, 70):
        solve_some = jax.jit(lambda given: SOLVERS[name](**given))
        for _ in range(10):
            chosen = rng.integers(len(whole.status), size=length)
            jax.tree.map(
                assert_array_equal, solve_some(take(arguments, chosen)), take(whole, chosen)
            )


@settings(max_examples=25)
@given(
    st.sampled_from(IN_LANES),
    st.integers(3, 12),
    st.integers(2, 8),
    st.booleans(),
    st.integers(0, 999),
)
def test_exact_sets_become_diagonal(name, count, size, complex_, seed):
    options = {"orthogonal": name in ORTHOGONAL, "complex_": complex_}
    batch = np.array([exact_set(seed + one, count, size, **options)[0] for one in range(19)])
    for rows, matrices in zip(SOLVERS[name](batch).diagonalizer, batch, strict=True):
        assert off_rms(transformed(rows, matrices)) < 1e-8


@pytest.mark.parametrize("name", ["logdet", "flury", "jade"])
def test_hard_sets_equal_single_calls(name):
    troubles = [{"log_fall": 5}, {"log_gap": -4}, {"log_common": 3}, {"log_fall": 3, "log_gap": -3}]
    batch = [hard_set(seed, name in ORTHOGONAL, **one) for one in troubles for seed in range(5)]
    assert not assert_as_one_by_one(name, {"matrices": np.array(batch, float)}).status.any()


@pytest.mark.thorough
@pytest.mark.parametrize("choice", ["baseline", "avx2"])
def test_the_narrower_registers(choice):
    selection = "(neighbours or bad_members) and (logdet or jade)"
    command = [sys.executable, "-m", "pytest", "-q", "-m", "", __file__, "-k", selection]
    finished = subprocess.run(
        command, env=os.environ | {"JAXJD_ENGINE": choice}, capture_output=True
    )
    assert finished.returncode == 0, finished.stdout.decode()
