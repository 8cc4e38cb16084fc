"""Joint eigenvalues, against sets that are built from theirs."""

import functools
import re

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment, minimize

import jaxjd
from benchmarks.joint_eig import by_combinations, commuting, eigenvalue_error
from jaxjd import Status
from jaxjd._solvers.joint_eig import start as similar_start
from jaxjd._solvers.joint_eig.eigenvectors import portable_left_eigenvectors
from tests.paths import traced_anew
from tests.sets import degrees_off

pytestmark = pytest.mark.usefixtures("path")

seeds = st.integers(0, 10_000)
compiled = jax.jit(jaxjd.joint_eig)


def in_single(matrices, **options):
    """Solve as most users do, but under `jit`, where a status takes the place of a message."""
    with jax.enable_x64(False):
        return jax.device_get(compiled(np.asarray(matrices, "c8"), **options))


def with_eigenvalues(values, rng, condition=3, complex_=False):
    """Return matrices with these joint eigenvalues, and their left eigenvectors."""
    size = np.shape(values)[1]
    real, imaginary = rng.normal(size=(2, 2, size, size))
    left, right = np.linalg.qr(real + 1j * imaginary if complex_ else real)[0]
    rows = left * np.geomspace(1, condition, size) @ right
    return np.linalg.inv(rows) * np.array(values)[:, None] @ rows, rows


def relative_error(found, values):
    sizes = np.abs(values).max(1, keepdims=True)
    return eigenvalue_error(np.asarray(found) / sizes, values / sizes)


def degrees_between(rows, others):
    rows, others = (np.asarray(one, complex) for one in (rows, others))
    rows, others = (one / np.linalg.norm(one, axis=1, keepdims=True) for one in (rows, others))
    cosines = np.abs(rows @ others.conj().T)
    return np.degrees(np.arccos(min(cosines[linear_sum_assignment(-cosines)].min(), 1)))


def documented_loss(rows, matrices):
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    stack = rows @ matrices @ np.linalg.inv(rows)
    return np.sum(np.abs(stack * (1 - np.eye(len(rows)))) ** 2) / len(matrices)


def jordan_pair(rng, length, hidden=True):
    jordan = scipy.linalg.block_diag(
        np.eye(length) + np.eye(length, k=1), np.diag(np.arange(2.0, 8 - length))
    )
    basis = np.eye(6) + hidden * 0.3 * rng.normal(size=(6, 6))
    return basis @ np.array([jordan, jordan @ jordan]) @ np.linalg.inv(basis)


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
@example(seed=0, length=3, hidden=True)
@given(seed=seeds, length=st.integers(2, 6), hidden=st.booleans())
def test_a_defective_set_says_so(dtype, seed, length, hidden):
    matrices = jordan_pair(np.random.default_rng(seed), length, hidden).astype(dtype)
    with pytest.raises(ValueError, match="defective"):
        jaxjd.joint_eig(matrices)


@pytest.mark.parametrize("portable", [False, True], ids=["cpu", "accelerator"])
def test_many_sets_are_told_apart_and_solved_with_either_start(portable, path, monkeypatch):
    if portable:
        if path == "engine":
            pytest.skip("the engine has eigenvectors of its own")
        monkeypatch.setattr(similar_start, "left_eigenvectors", portable_left_eigenvectors)
    rng = np.random.default_rng(0)
    defective = [jordan_pair(rng, 2 + index % 5, index >= 5) for index in range(300)]
    spectra = [rng.normal(size=(2, 6)) for _ in range(200)]
    spectra += [np.array([[1, 1, 1, 2, 2, 2], [3, 3, 3, 3, 0, 0]])] * 100
    sound = [with_eigenvalues(values, rng, 50, rng.random() < 0.5)[0] for values in spectra]
    with jax.enable_x64(False), traced_anew():
        solution = jax.jit(lambda given: jaxjd.joint_eig(given))(np.array(defective + sound, "c8"))
    assert solution.status.tolist() == [Status.DEFECTIVE] * 300 + [Status.CONVERGED] * 300
    errors = map(relative_error, np.asarray(solution.diagonals)[300:], spectra)
    assert max(errors) < np.finfo("f4").eps * 50**2


@given(seed=seeds, exponent=st.integers(-12, 12))
def test_a_jordan_block_in_a_matrix_of_other_units_is_found(seed, exponent):
    rng = np.random.default_rng(seed)
    diagonal = np.diag([1.0, 1, 2, 3, 4, 5])
    jordan = diagonal + np.diag([1.0, 0, 0, 0, 0], 1)
    rows = with_eigenvalues(np.ones((1, 6)), rng)[1]
    matrices = np.linalg.inv(rows) @ np.array([diagonal * 10.0**exponent, jordan]) @ rows
    assert in_single(matrices).status == Status.DEFECTIVE


@pytest.mark.parametrize("ratio", [1, 1e5, 1e12, 1e-12, 1e25])
def test_operators_in_different_units(ratio):
    x, y, z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    one = np.eye(2)

    def chain(*factors):
        return functools.reduce(np.kron, factors)

    energy = sum(chain(axis, axis, one) + chain(one, axis, axis) for axis in (x, y, z))
    spin = (chain(x, one, one) + chain(one, x, one) + chain(one, one, x)) / 2
    solution = in_single([ratio * energy, spin])
    energies, spins = [2, 2, 2, 2, 0, 0, -4, -4], [1.5, -1.5] + [0.5, -0.5] * 3
    assert solution.converged
    assert relative_error(solution.diagonals, np.array([ratio * np.array(energies), spins])) < 1e-6


@given(seed=seeds, exponent=st.floats(0, 30), complex_=st.booleans(), noisy=st.booleans())
def test_a_small_matrix_splits_the_eigenspaces_of_a_large_one(seed, exponent, complex_, noisy):
    rng = np.random.default_rng(seed)
    sizes = 10 ** (exponent * np.array([[0.5], [-0.5]]))
    values = sizes * [[1, 1, 1, -2, -2, -2], rng.permutation(6)]
    matrices, rows = with_eigenvalues(values, rng, complex_=complex_)
    matrices[0] += noisy * 1e-5 * sizes[0] * rng.normal(size=(6, 6))
    for solution in in_single(matrices), compiled(matrices.astype(complex)):
        assert solution.converged
        assert relative_error(solution.diagonals, values) < (1e-4 if noisy else 1e-6)
        assert degrees_between(solution.diagonalizer, rows) < 0.1


@pytest.mark.parametrize("weights", [[1e-24, 1], [1e-6, 1], [1, 1e-6]])
def test_weights_may_make_up_for_units(weights):
    values = np.array([[1e12] * 3 + [-1e12] * 3, [0, 1, 2, 0, 1, 2]])
    matrices = with_eigenvalues(values, np.random.default_rng(0))[0]
    solution = in_single(matrices, weights=np.float32(weights))
    assert solution.converged
    assert relative_error(solution.diagonals, values) < 1e-6


@given(seed=seeds)
def test_a_matrix_that_is_noise_around_zero_has_no_say(seed):
    rng = np.random.default_rng(seed)
    values = np.arange(6.0)[None]
    matrices = [with_eigenvalues(values, rng)[0][0], 1e-16 * rng.normal(size=(6, 6))]
    assert relative_error(compiled(np.array(matrices, complex)).diagonals[:1], values) < 1e-14


@pytest.mark.usefixtures("x64_off")
@pytest.mark.parametrize("unit", [1e-8, 1e-2, 1, 100, 1e8])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_companion_matrix_is_not_defective(unit, transposed):
    roots = unit * np.array([3.0, 2, 1])
    matrix = np.float32(scipy.linalg.companion(np.poly(roots)))
    assert_allclose(jaxjd.joint_eig([matrix.T if transposed else matrix]).diagonals[0], roots, 1e-4)


@given(seed=seeds, digits=st.floats(0, 8))
def test_the_units_of_the_coordinates_do_not_matter(seed, digits):
    rng = np.random.default_rng(seed)
    values, units = rng.normal(size=(2, 6)), 10 ** rng.uniform(-digits, digits, 6)
    matrices, rows = with_eigenvalues(values, rng)
    solution = in_single(matrices * units / units[:, None])
    assert solution.converged
    assert relative_error(solution.diagonals, values) < 1e-5
    assert degrees_between(solution.diagonalizer / units, rows) < 0.1


@pytest.mark.parametrize("digits", [0, 3])
def test_a_noisy_set_ends_at_a_minimum_of_the_documented_loss(digits):
    units = np.logspace(0, digits, 6)
    matrices = commuting(0, 2, 6, 3, noise=0.02, complex_=True)[0] * [[[1]], [[0.3]]]
    matrices = matrices * units / units[:, None]
    solution = compiled(matrices)
    rows = np.asarray(solution.diagonalizer)

    def after(step):
        return documented_loss(rows + step.view(complex).reshape(6, 6) @ rows, matrices)

    assert_allclose(solution.loss, minimize(after, np.zeros(72)).fun, 1e-7)


def test_the_loss_is_that_of_the_matrices_as_given():
    matrices = commuting(0, 2, 6, 3, noise=0.01, complex_=True)[0] * [[[1e6]], [[1]]]
    solution = compiled(matrices)
    assert_allclose(solution.loss, documented_loss(solution.diagonalizer, matrices), 1e-6)


@example(seed=0, digits=5.0, noisy=False)
@given(seed=seeds, digits=st.floats(0, 5), noisy=st.booleans())
def test_single_precision_converges_only_to_the_solution_in_double(seed, digits, noisy):
    rng, gap = np.random.default_rng(seed), 10**-digits
    values = np.array([[0, gap, 1, 2, -1, -2], [1, 1 + gap, 0, -1, 2, -2]])
    matrices = with_eigenvalues(values, rng)[0] + noisy * 0.1 * gap * rng.normal(size=(2, 6, 6))
    matrices = matrices.astype("c8")
    single, double = in_single(matrices), compiled(matrices.astype(complex))
    if single.converged:
        assert degrees_between(single.diagonalizer, double.diagonalizer) < 2
    else:
        assert single.status == Status.STALLED and gap < 1e-3


def test_a_start_takes_one_eigendecomposition_and_still_meets_the_checks(path):
    rng = np.random.default_rng(0)
    assert in_single(jordan_pair(rng, 3), init=np.eye(6, dtype="c8")).status == Status.DEFECTIVE
    values = np.array([[1e9] * 3 + [-1e9] * 3, [0, 1, 2, 0, 1, 2]])
    matrices, rows = with_eigenvalues(values, rng)
    init = (rows + 0.05 * rng.normal(size=(6, 6))).astype("c8")
    solution = in_single(matrices, init=init)
    assert solution.converged
    assert relative_error(solution.diagonals, values) < 1e-6
    calls = re.findall(r"@lapack_zgeev.*", compiled.lower(matrices, init=init).as_text())
    assert ["(tensor<1x6x6xcomplex" in call for call in calls] == [True] * (path == "jax")


def test_a_far_start_never_converges_to_wrong_eigenvalues():
    """From the identity, the loss often falls towards two rows that merge."""
    rng = np.random.default_rng(0)
    bases, values = rng.normal(size=(60, 1, 12, 12)), rng.normal(size=(60, 3, 12))
    solution = compiled(bases * values[:, :, None] @ np.linalg.inv(bases), init=np.eye(12))
    errors = np.array(list(map(eigenvalue_error, np.asarray(solution.diagonals), values)))
    assert solution.converged.mean() > 0.8
    assert errors[solution.converged].max() < 1e-9
    assert set(solution.status.tolist()) <= {Status.CONVERGED, Status.NO_MINIMUM}


def test_bad_members_of_a_batch_spoil_no_other():
    good = commuting(0, 2, 2, 3)[0]
    batch = np.array([good, [[[1, 1], [0, 1]]] * 2, good * np.nan, good])
    solution = jax.jit(jaxjd.joint_eig)(batch, weights=np.array([[1, 1]] * 3 + [[-1, 1]]))
    assert solution.status.tolist() == [0, Status.DEFECTIVE, Status.NOT_FINITE, Status.BAD_WEIGHTS]
    assert np.isnan(solution.diagonals[1:]).all()
    assert_allclose(solution.diagonals[0], jaxjd.joint_eig(good).diagonals, atol=1e-12)


def test_noisy_sets_beat_the_best_of_three_combinations():
    errors = []
    for seed in range(20):
        matrices, values = commuting(seed, 10, 20, 10, noise=0.01)
        found = np.asarray(jaxjd.joint_eig(matrices).diagonals), by_combinations(matrices)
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


def test_it_finds_the_eigenvalues_of_a_pair_that_has_no_diagonalizer():
    noise = np.random.default_rng(0).normal(size=(2, 4, 4))
    C = noise + noise.mT
    assert "joint_eig(np.linalg.solve(C[0], C[1])[None])" in Status.NO_SOLUTION.advice
    found = jaxjd.joint_eig(np.linalg.solve(C[0], C[1])[None]).diagonals
    assert eigenvalue_error(np.asarray(found), scipy.linalg.eigvals(C[1], C[0])[None]) < 1e-12


def test_the_order_of_init_and_more_starts():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(16, 3, 4, 4))
    one = jaxjd.joint_eig(matrices)
    start = np.asarray(one.diagonalizer)[:, ::-1] * np.exp(1j * rng.normal(size=(16, 4, 1)))
    assert_allclose(
        jaxjd.joint_eig(matrices, init=start, order="init").diagonalizer, start, atol=1e-4
    )
    gains = 1 - np.asarray(jaxjd.joint_eig(matrices, n_starts=5).loss / one.loss)
    assert gains.min() > -1e-7 and gains.max() > 1e-3


@pytest.mark.parametrize("divided", [False, True])
def test_real_covariances_converge_in_single_precision(recording, divided):
    """Two weak components are coupled to the strong ones far more than their eigenvalues differ."""
    eeg = recording("eeg").astype(float)
    pieces = [eeg[640 * index :][:7680, index % 2 :: 2].reshape(12, -1, 16) for index in range(12)]
    sets = np.array([[np.cov(block.T) for block in piece] for piece in pieces])
    sets = (np.linalg.solve(sets.mean(1, keepdims=True), sets) if divided else sets).astype("f4")
    single = jax.jit(jaxjd.joint_eig)(sets)
    double = jaxjd.joint_eig(sets.astype(float), init=single)
    assert single.converged.mean() >= 0.9 and single.num_steps.max() < 1000
    assert degrees_off(single.diagonalizer, double.diagonalizer)[single.converged].max() < 2


@pytest.mark.parametrize("size", [1, 2, 17, 70])
def test_one_matrix_has_scipys_eigenvalues(size, path):
    if path == "jax":
        pytest.skip("on a CPU those come from LAPACK, as SciPy's do")
    rng = np.random.default_rng(size)
    for matrix in rng.normal(size=(size, size)), np.roll(np.eye(size), 1, 0):
        found = np.asarray(jaxjd.joint_eig([matrix]).diagonals)
        assert eigenvalue_error(found, scipy.linalg.eigvals(matrix)[None]) < 1e-13
