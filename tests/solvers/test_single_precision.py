"""Right answers with x64 off, against the float64 solution of the same numbers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import butter, sosfiltfilt

import jaxjd
from tests.paths import on_fastest_path
from tests.sets import (
    COUNT,
    ORTHOGONAL,
    SIZE,
    SOLVERS,
    degrees_off,
    every_solver,
    exact_set,
    logdet_loss,
    noisy_set,
    transformed,
)

pytestmark = pytest.mark.usefixtures("x64_off")


def covariances(blocks):
    return np.array([np.cov(block.T) for block in blocks])


def quietly(solver, matrices, **options):
    with warnings.catch_warnings(action="ignore", category=jaxjd.ConvergenceWarning):
        return solver(matrices, **options)


def in_double(solver, matrices, **options):
    with jax.enable_x64(True):
        return jax.device_get(
            quietly(solver, matrices.astype(np.promote_types(matrices.dtype, float)), **options)
        )


def degrees_from_double(name, rows, matrices, **options):
    """Return how far the rows move in double precision, which rules out another minimum."""
    # The engine is quick, and the tests in `tests/engine` hold it to the JAX code.
    with on_fastest_path():
        start = np.asarray(rows, np.promote_types(matrices.dtype, float))
        exact = in_double(SOLVERS[name], matrices, init=start, tol=1e-9, **options)
    return degrees_off(rows, exact.diagonalizer, None if name in ORTHOGONAL else matrices)


def crosstalk(rows, reference, matrices):
    """Return the largest amplitude of a wrong component of `reference` in any of the `rows`."""
    powers = np.einsum("kii->i", np.abs(transformed(reference, matrices.astype(float))))
    leaks = np.abs(np.asarray(rows, float) @ np.linalg.inv(reference)) * np.sqrt(powers)
    return np.sort(leaks / leaks.max(1, keepdims=True))[:, -2].max()


@every_solver
@settings(max_examples=60)
@example(seed=0, log_condition=3, log_shift=0, log_scale=0)
@example(seed=0, log_condition=1, log_shift=2, log_scale=0)
@example(seed=1, log_condition=1, log_shift=1.5, log_scale=0)
@example(seed=0, log_condition=1, log_shift=4, log_scale=0)
@example(seed=2, log_condition=3.75, log_shift=3, log_scale=0)
@given(
    seed=st.integers(0, 10_000),
    log_condition=st.floats(0, 5),
    log_shift=st.floats(-1, 4),
    log_scale=st.integers(-26, 12),
)
def test_a_converged_result_is_the_double_precision_one(
    name, seed, log_condition, log_shift, log_scale
):
    rng = np.random.default_rng(seed)
    mixing, spectrum = (
        np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0],
        np.logspace(0, -log_condition, SIZE),
    )
    if name in ORTHOGONAL:
        matrices = mixing @ (np.sqrt(np.outer(spectrum, spectrum)) * noisy_set(seed)) @ mixing.T
        matrices = matrices + 10**log_shift * np.eye(SIZE)
    else:
        mixing = mixing * np.sqrt(spectrum)
        matrices = mixing @ (noisy_set(seed) + 10**log_shift * np.eye(SIZE)) @ mixing.T
    matrices = (0.5 * (matrices + matrices.mT) * 10.0**log_scale).astype("f4")
    solution = quietly(SOLVERS[name], matrices)
    if solution.converged:
        assert degrees_from_double(name, solution.diagonalizer, matrices) < 2
    else:
        # Weak components in noise can leave the fit of AC-DC without a minimum.
        assert name == "acdc" and log_condition > 1.5


def real_sets(recording):
    pixels = recording("jasper_ridge").reshape(10, 250, 198) / 5000
    blocks, rng = recording("eeg").astype(float).reshape(6, 10, 256, 32), np.random.default_rng(0)
    windows = [pixels[..., first : first + 8] for first in range(0, 190, 2)]
    windows += [blocks[index % 6][..., rng.permutation(32)[:8]] for index in range(25)]
    return np.array([covariances(window) for window in windows], "f4")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in SOLVERS]
    + [("jadoc", {"rank": 5}), ("jade", {"n_components": 6}), ("logdet", {"n_components": 6})],
)
def test_the_weakest_components_of_real_sets(recording, name, options):
    sets = real_sets(recording)
    solution = quietly(SOLVERS[name], sets, **options)
    solved = np.asarray(solution.converged)
    if name == "acdc":
        # Its loss has no minimum on most of these, and the patterns run together.
        conditions = np.linalg.cond(solution.mixing)
        assert solved.sum() >= 5 and conditions[~solved].min() > 50
    else:
        assert solved.mean() > 0.97
    errors = degrees_from_double(
        name, np.asarray(solution.diagonalizer)[solved], sets[solved], **options
    )
    assert errors.max() < 2


@pytest.mark.parametrize("name", ["logdet", "pham", "jadoc"])
def test_a_slow_iteration_does_not_stop_in_a_flat_valley(recording, name):
    pixels = recording("jasper_ridge").reshape(10, 250, 198) / 5000
    sets = np.array(
        [covariances(pixels[..., first : first + 32]) for first in range(0, 166, 15)], "f4"
    )
    rows = [SOLVERS[name](matrices).diagonalizer for matrices in sets]
    assert degrees_from_double(name, np.array(rows), sets).max() < 2


@pytest.mark.parametrize("name", ["jacobi", "wedge", "flury"])
def test_complex_sets_that_are_asymmetric_in_their_last_bit(name):
    rng = np.random.default_rng(0)
    mixing = exact_set(0, complex_=True)[1]
    matrices = mixing @ (np.eye(SIZE) + 1e-6 * noisy_set(0, complex_=True)) @ mixing.conj().T
    matrices = (matrices + 3e-8 * rng.normal(size=matrices.shape)).astype("c8")
    assert degrees_from_double(name, SOLVERS[name](matrices).diagonalizer, matrices) < 2


def test_channels_in_very_different_units_from_any_start():
    units = np.logspace(3, -3, SIZE)
    sets = np.array([units * units[:, None] * noisy_set(seed, noise=1) for seed in range(60)], "f4")
    starts = np.array([exact_set(seed)[1] for seed in range(100, 160)], "f4")
    solution = quietly(SOLVERS["jade"], sets, init=starts)
    errors = degrees_from_double("jade", solution.diagonalizer, sets)
    # From such a start, powers that span 1e12 may stall, and must then say so.
    assert solution.converged.mean() > 0.75 and errors[np.asarray(solution.converged)].max() < 2


def test_close_components_that_the_cut_of_jadoc_keeps():
    rng = np.random.default_rng(0)
    powers = rng.uniform(1, 2, (60, COUNT, SIZE)) * [9, 9, 3, 1, 0.1]
    powers[..., 1] = powers[..., 0] * (1 + 2e-6 * rng.normal(size=(60, COUNT)))
    axes = np.array([exact_set(seed)[1] for seed in range(60)])[:, None]
    sets = ((axes * powers[:, :, None]) @ axes.mT).astype("f4")
    rows = SOLVERS["jadoc"](sets, rank=4).diagonalizer
    assert degrees_from_double("jadoc", rows, sets, rank=4).max() < 2


def mixings(rng, count, condition):
    left, right = np.linalg.qr(rng.normal(size=(2, count, 1, SIZE, SIZE)))[0]
    return left * np.geomspace(1, 1 / condition, SIZE) @ right


@pytest.mark.thorough
@pytest.mark.parametrize("condition", [3, 30])
def test_close_profiles_with_oblique_patterns(condition):
    rng = np.random.default_rng(0)
    patterns, powers = mixings(rng, 12, condition), rng.uniform(0.5, 2, (12, COUNT, SIZE))
    gaps = np.geomspace(3e-6, 1e-4, 12)[:, None]
    powers[..., 1] = powers[..., 0] * (1 + gaps * rng.normal(size=(12, COUNT)))
    sets = (patterns * powers[:, :, None] @ patterns.mT).astype("f4")
    solutions = [quietly(jaxjd.acdc, matrices) for matrices in sets]
    assert np.mean([solution.converged for solution in solutions]) > 0.7
    for solution, matrices in zip(solutions, sets, strict=True):
        if solution.converged:
            assert degrees_from_double("acdc", solution.diagonalizer, matrices) < 2


@every_solver
def test_ill_conditioned_matrices_that_are_proportional_up_to_rounding(name):
    rng = np.random.default_rng(0)
    for patterns in mixings(rng, 4, 100):
        matrices = rng.uniform(1, 5, (COUNT, 1, 1)) * (patterns @ patterns.mT)
        solution = SOLVERS[name](matrices.astype("f4"))
        assert logdet_loss(transformed(np.asarray(solution.diagonalizer, float), matrices)) < 1e-5


@pytest.mark.parametrize("options", [{"rank": 16}, {"rank": 16, "regularization": 9}])
def test_jadoc_near_the_identity(options):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(16, 16)))[0]
    matrices = np.float32(np.eye(16) + 1e-5 * (axes * rng.uniform(0, 2, (4, 1, 16))) @ axes.T)
    assert degrees_off(jaxjd.jadoc(matrices, **options).diagonalizer, axes.T) < 1


@every_solver
@pytest.mark.parametrize("noise", [0, 0.1])
def test_matrices_that_differ_by_a_thousandth(name, noise):
    exact, axes = exact_set(0, 4, 16)
    matrices = (np.eye(16) + 1e-3 * (noisy_set(0, 4, 16, noise=noise) if noise else exact)).astype(
        "f4"
    )
    solution = SOLVERS[name](matrices)
    expected = in_double(SOLVERS[name], matrices, tol=1e-11).diagonalizer if noise else axes.T
    assert crosstalk(solution.diagonalizer, expected, matrices) < 0.02


@pytest.mark.parametrize("name", ["logdet", "pham", "wedge", "jade", "flury", "acdc"])
def test_the_same_fault_in_double_precision(name):
    exact, axes = exact_set(0)
    for difference in (1e-6, 1e-9):
        matrices = np.eye(SIZE) + difference * exact
        solution = in_double(SOLVERS[name], matrices)
        solved = crosstalk(solution.diagonalizer, axes.T, matrices) < 1e-3
        assert solved if solution.converged else difference < 1e-8


@pytest.mark.parametrize("name", ["jade", "jacobi"])
@pytest.mark.parametrize("common", ["identity", "projector"])
def test_a_large_common_part_hides_nothing(name, common):
    noise = np.random.default_rng(0).normal(size=(3, 12, 12))
    small = np.round(8 * (noise + noise.mT)) / 8
    if common == "identity":
        expected = SOLVERS[name](small.astype("f4"))
        for shift in (1e3, 1e5, np.array([-1e4, 0, 1e5])[:, None, None]):
            solution = SOLVERS[name]((small + shift * np.eye(12)).astype("f4"))
            assert_allclose(solution.loss, expected.loss, rtol=1e-5)
    else:
        matrices = (small + 1e3 * np.diag(np.arange(12) % 2)).astype("f4")
        solution = SOLVERS[name](matrices)
        exact = in_double(SOLVERS[name], matrices, init=np.asarray(solution.diagonalizer, float))
        assert_allclose(solution.loss, exact.loss, rtol=1e-4)


@pytest.mark.parametrize("name", ["logdet", "pham", "wedge", "uwedge"])
def test_neighbouring_hyperspectral_bands(recording, name):
    pixels = recording("jasper_ridge").reshape(4, 625, 198) / 5000
    solved = 0
    for first in range(0, 183, 6):
        matrices = covariances(pixels[..., first : first + 16]).astype("f4")
        solution = jax.jit(SOLVERS[name])(matrices)
        if solution.status == jaxjd.Status.NOT_DEFINITE:
            assert np.linalg.cond(matrices.astype(float)).max() > 1e6
            continue
        assert solution.converged, first
        rows = np.asarray(solution.diagonalizer, float)
        exact = in_double(SOLVERS[name], matrices, init=rows, tol=1e-5).diagonalizer
        ours, best = (
            logdet_loss(transformed(one, matrices.astype(float))) for one in (rows, exact)
        )
        assert ours == pytest.approx(best, rel=1e-3), first
        solved += 1
    assert solved >= 20


@every_solver
def test_numpy_float64_is_solved_as_given_and_returned_in_float32(name):
    axes = exact_set(0)[1]
    powers = np.random.default_rng(0).uniform(1, 2, (COUNT, 1, SIZE)) * [1, 1, 1, 1e-3, 1e-9]
    matrices = (axes * powers) @ axes.T
    solution, expected = quietly(SOLVERS[name], matrices), in_double(SOLVERS[name], matrices)
    for ours, exact in zip(jax.tree.leaves(solution), jax.tree.leaves(expected), strict=True):
        assert isinstance(ours, jax.Array) and ours.dtype in ("float32", "int32")
        assert_allclose(ours, exact, rtol=1e-6, atol=1e-37)
    assert not jax.config.jax_enable_x64


def test_alpha_band_blocks(recording):
    band = sosfiltfilt(
        butter(4, (8, 13), "band", fs=128, output="sos"), recording("eeg").astype(float), axis=0
    )
    assert jaxjd.diagonalize(covariances(band.reshape(60, 256, 32))).loss < 31.7


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_diagonals_that_float32_cannot_hold_are_reported(unit):
    with pytest.warns(RuntimeWarning, match="range of float32.*jax_enable_x64"):
        solution = jaxjd.diagonalize(unit * noisy_set(0))
    assert_allclose(solution.diagonalizer, jaxjd.diagonalize(noisy_set(0)).diagonalizer, atol=1e-5)


def test_float64_that_a_jitted_function_closes_over_is_rounded():
    traced = jax.jit(lambda: jaxjd.diagonalize(noisy_set(0)))()
    assert_allclose(traced.diagonalizer, jaxjd.diagonalize(noisy_set(0)).diagonalizer, atol=1e-3)


@pytest.mark.parametrize("name", ["logdet", "pham", "wedge"])
def test_the_gradient_through_a_pair_of_eeg_covariances(recording, name):
    def by_eigh(pair):
        whitener = jnp.linalg.inv(jnp.linalg.cholesky(pair[0] + pair[1]))
        rows = jnp.linalg.eigh(whitener @ pair[0] @ whitener.T)[1].T @ whitener
        return jnp.sum((rows / jnp.linalg.norm(rows, axis=1, keepdims=True)) ** 4)

    def slopes(score):
        gradients = np.asarray(jax.jit(jax.vmap(jax.grad(score)))(pairs))
        return (gradients + gradients.mT).reshape(30, -1)

    rng, blocks = np.random.default_rng(0), recording("eeg").astype(float).reshape(60, 256, 32)
    pairs = np.array(
        [covariances(blocks[rng.permutation(60)].reshape(2, -1, 32)) for _ in range(30)]
    )
    with jax.enable_x64(True):
        exact = slopes(by_eigh)
    errors = slopes(lambda pair: jnp.sum(SOLVERS[name](pair).diagonalizer ** 4)) - exact
    assert np.max(np.linalg.norm(errors, axis=1) / np.linalg.norm(exact, axis=1)) < 0.03


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["logdet", "flury", "wedge", "jade", "jadoc"])
def test_a_small_gap_keeps_its_gradient(name):
    """Turning the set turns the filters, however close two profiles are."""
    rng, axes = np.random.default_rng(0), exact_set(0)[1]
    powers = rng.uniform(1, 2, (2, 1, SIZE))
    powers[:, 0, 1] = powers[:, 0, 0] * [1, 1.001]
    matrices = ((axes * powers) @ axes.T).astype("f4")
    turn = np.outer(axes[:, 0], axes[:, 1]) - np.outer(axes[:, 1], axes[:, 0])
    direction = (turn @ matrices - matrices @ turn).astype("f4")
    rows, change = jax.jvp(
        lambda given: SOLVERS[name](given).diagonalizer, (matrices,), (direction,)
    )
    assert_allclose(change, -rows @ turn, atol=0.02)
