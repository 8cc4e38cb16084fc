"""Joint eigenvalues, against sets that are built from theirs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxjd
from benchmarks.joint_eig import by_combination, commuting, eigenvalue_error
from jaxjd import Status
from tests.parallel.test_cuda import assert_lowers
from tests.solvers.test_derivatives import central_difference, check_first_derivatives
from tests.test_conventions import traced_in_strict_shard_map

seeds = st.integers(0, 10_000)


@pytest.mark.parametrize("dtype", ["c16", "c8"])
@given(seed=seeds, share=st.floats(0, 1), exponent=st.integers(-26, 12))
def test_exact_sets_are_recovered_to_rounding_times_the_condition(dtype, seed, share, exponent):
    eps = np.finfo(dtype).eps
    condition = eps ** (-share / 4)
    matrices, values = commuting(seed, 4, 6, condition, complex_=True)
    with jax.enable_x64(dtype == "c16"):
        solution = jaxjd.joint_eig((matrices * 10.0**exponent).astype(dtype))
    size = np.linalg.norm(matrices, 2, (1, 2)).max()
    found = np.asarray(solution.diagonals, complex) / 10.0**exponent
    assert eigenvalue_error(found, values) < 20 * eps * condition * size
    rows, columns = (np.asarray(one, complex) for one in (solution.diagonalizer, solution.mixing))
    assert_allclose(
        rows @ matrices @ columns, found[:, None] * np.eye(6), atol=50 * eps * condition * size
    )


@pytest.mark.usefixtures("x64_off")
@pytest.mark.parametrize("size", [1, 4, 7])
def test_a_real_cyclic_shift(size):
    shift = np.roll(np.eye(size, dtype=int), 1, 0)
    with pytest.raises(ValueError, match="use joint_eig") if size > 1 else np.errstate():
        jaxjd.diagonalize([shift, shift @ shift])
    solution = jaxjd.joint_eig([shift, shift @ shift])
    roots = np.exp(2j * np.pi * np.arange(size) / size)
    assert solution.diagonals.dtype == "complex64"
    assert eigenvalue_error(np.asarray(solution.diagonals), np.array([roots, roots**2])) < 1e-6


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@given(seed=seeds)
def test_eigenvalues_that_repeat_within_a_matrix_or_in_all(dtype, seed):
    basis = np.random.default_rng(seed).normal(size=(6, 6)) + 3 * np.eye(6)
    for values in (
        [[1, 1, 1, 2, 2, 2], [0, 1, 2, 0, 1, 2]],
        [[0, 0, 0, 1, 1, 2], [0, 0, 0, 5, 5, 1]],
        np.ones((2, 6)),
    ):
        matrices = (basis * np.array(values)[:, None]) @ np.linalg.inv(basis)
        solution = jaxjd.joint_eig(matrices.astype(dtype))
        level = 1000 * np.finfo(dtype).eps * np.linalg.cond(basis)
        assert eigenvalue_error(np.asarray(solution.diagonals), np.array(values)) < level
        assert solution.loss**0.5 < 10 * level


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@example(seed=0, length=2, hidden=True)
@given(seed=seeds, length=st.integers(2, 6), hidden=st.booleans())
def test_a_defective_set_says_so(dtype, seed, length, hidden):
    rng = np.random.default_rng(seed)
    jordan = scipy.linalg.block_diag(
        np.eye(length) + np.eye(length, k=1), np.diag(np.arange(2.0, 8 - length))
    )
    basis = np.eye(6) + hidden * 0.3 * rng.normal(size=(6, 6))
    matrices = (basis @ np.array([jordan, jordan @ jordan]) @ np.linalg.inv(basis)).astype(dtype)
    with pytest.raises(ValueError, match="defective"):
        jaxjd.joint_eig(matrices)


def test_bad_members_of_a_batch_spoil_no_other():
    good = commuting(0, 2, 2, 3)[0]
    batch = np.array([good, [[[1, 1], [0, 1]]] * 2, good * np.nan, good])
    solution = jax.jit(jaxjd.joint_eig)(batch, weights=np.array([[1, 1]] * 3 + [[-1, 1]]))
    assert solution.status.tolist() == [0, Status.DEFECTIVE, Status.NOT_FINITE, Status.BAD_WEIGHTS]
    assert np.isnan(solution.diagonals[1:]).all()
    assert_allclose(solution.diagonals[0], jaxjd.joint_eig(good).diagonals, atol=1e-12)


def test_noisy_sets_beat_the_eigenvectors_of_a_combination():
    errors = []
    for seed in range(20):
        matrices, values = commuting(seed, 8, 6, 5, noise=0.02)
        found = np.asarray(jaxjd.joint_eig(matrices).diagonals), by_combination(matrices)
        errors.append([eigenvalue_error(one, values) for one in found])
    ours, theirs = np.mean(errors, 0)
    assert ours < 0.7 * theirs


def test_weights_starts_and_shifts():
    matrices, _ = commuting(0, 4, 5, 3, noise=0.05)
    weighted = jaxjd.joint_eig(matrices, weights=[2, 1, 1, 0], tol=1e-12)
    repeated = jaxjd.joint_eig(matrices[[0, 1, 2, 0]] + 1e4 * np.eye(5), tol=1e-12)
    assert_allclose(weighted.diagonalizer, repeated.diagonalizer, atol=1e-8)
    warm = jaxjd.joint_eig(matrices, weights=[2, 1, 1, 0], init=weighted.diagonalizer)
    assert warm.num_steps <= 2 < weighted.num_steps


def fields(matrices, weights):
    solution = jaxjd.joint_eig(matrices, weights=weights, tol=1e-13)
    return solution.diagonalizer, solution.diagonals, solution.mixing, solution.loss


@pytest.mark.parametrize("complex_", [False, True])
def test_derivatives_match_central_differences(complex_):
    point = commuting(0, 3, 4, 3, noise=0.05, complex_=complex_)[0], np.arange(1.0, 4)
    direction = commuting(1, 3, 4, 3, noise=1, complex_=complex_)[0], np.array([1.0, -1, 0.5])
    check_first_derivatives(fields, point, direction)
    if not complex_:
        slope = jax.jit(jax.grad(lambda *given: jnp.sum(jnp.sin(fields(*given)[0])).real))
        expected = central_difference(slope, point, direction)
        assert_allclose(jax.jvp(slope, point, direction)[1], expected, rtol=1e-4, atol=1e-6)


@pytest.mark.usefixtures("x64_off")
def test_it_keeps_to_jaxs_conventions():
    matrices = commuting(0, 3, 4, 3)[0].astype("f4")
    slope = jax.grad(lambda given: jnp.abs(jaxjd.joint_eig(given).diagonalizer).sum())
    assert traced_in_strict_shard_map(slope, matrices)[0].out_info.dtype == "f4"
    assert_lowers(slope, matrices)
    assert jax.export.export(jax.jit(jaxjd.joint_eig))(matrices).serialize()


def test_it_finds_the_eigenvalues_of_a_pair_that_has_no_diagonalizer():
    noise = np.random.default_rng(0).normal(size=(2, 4, 4))
    C = noise + noise.mT
    assert "joint_eig(np.linalg.solve(C[0], C[1])[None])" in Status.NO_SOLUTION.advice
    found = jaxjd.joint_eig(np.linalg.solve(C[0], C[1])[None]).diagonals
    assert eigenvalue_error(np.asarray(found), scipy.linalg.eigvals(C[1], C[0])[None]) < 1e-12
