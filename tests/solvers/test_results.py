"""What a solution must be, for every solver."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxjd
from tests.sets import (
    COUNT,
    ORTHOGONAL,
    SIZE,
    SOLVERS,
    adjoint,
    every_solver,
    exact_set,
    logdet_loss,
    noisy_set,
    normal,
    off_rms,
    transformed,
)

seeds = st.integers(0, 10_000)


@every_solver
@pytest.mark.parametrize("dtype", ["f8", "c16", "f4", "c8"])
def test_exact_sets_are_recovered_to_rounding_error(name, dtype):
    for seed in range(5):
        matrices, mixing = exact_set(seed, orthogonal=name in ORTHOGONAL, complex_="c" in dtype)
        solution = SOLVERS[name](matrices.astype(dtype))
        assert solution.diagonalizer.dtype == solution.mixing.dtype == dtype
        assert solution.loss.dtype == np.finfo(dtype).dtype
        residual = off_rms(transformed(solution.diagonalizer, matrices))
        assert residual < 50 * np.finfo(dtype).eps * np.abs(matrices).max()
        leak = np.abs(solution.diagonalizer @ mixing)
        assert (
            np.sort(leak / leak.max(1, keepdims=True))[:, -2].max()
            < np.finfo(dtype).eps ** 0.5 * 10
        )


@every_solver
@pytest.mark.parametrize("complex_", [False, True])
def test_fields_follow_the_conventions(name, complex_):
    matrices, weights = noisy_set(0, complex_=complex_), np.arange(1.0, COUNT + 1)
    solution = SOLVERS[name](matrices, weights=weights)
    rows = np.asarray(solution.diagonalizer)
    result = transformed(rows, matrices)
    assert solution.converged and solution.status == jaxjd.Status.CONVERGED
    assert_allclose(np.linalg.norm(rows, axis=1), 1, atol=1e-14)
    assert_allclose(rows[np.arange(SIZE), np.abs(rows).argmax(1)], np.abs(rows).max(1), atol=1e-14)
    assert np.all(np.diff(weights @ solution.diagonals.real) < 0)
    assert_allclose(solution.diagonals, np.einsum("kii->ki", result), atol=1e-13)
    assert_allclose(solution.mixing @ rows, np.eye(SIZE), atol=1e-13)
    if name in ORTHOGONAL:
        assert_allclose(rows @ adjoint(rows), np.eye(SIZE), atol=1e-14)
    if name == "jadoc":
        ridge = np.average(np.einsum("kii->k", matrices).real, weights=weights) / SIZE
        expected = logdet_loss(result + ridge * np.eye(SIZE), weights)
    elif name in ("logdet", "flury", "pham"):
        expected = logdet_loss(result, weights)
    elif name == "acdc":
        design = np.einsum("im,jm->ijm", solution.mixing, solution.mixing.conj()).reshape(-1, SIZE)
        expected = np.average(
            np.linalg.lstsq(design, matrices.reshape(COUNT, -1).T)[1], weights=weights
        )
    else:
        energies = np.sum(np.abs(result * (1 - np.eye(SIZE))) ** 2, (1, 2))
        expected = np.average(energies, weights=weights)
    assert solution.loss == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize(("first", "second"), [("logdet", "pham"), ("jade", "jacobi")])
@given(seed=seeds)
def test_solvers_of_one_criterion_agree(first, second, complex_, seed):
    matrices = noisy_set(seed, noise=0.03, complex_=complex_)
    one, other = (SOLVERS[name](matrices, tol=1e-12) for name in (first, second))
    assert_allclose(one.diagonalizer, other.diagonalizer, atol=1e-8)


@pytest.mark.parametrize("name", ["jade", "jacobi"])
@pytest.mark.parametrize("complex_", [False, True])
def test_no_rotation_improves_indefinite_asymmetric_matrices(name, complex_):
    rng = np.random.default_rng(0)
    matrices = normal(rng, (COUNT, SIZE, SIZE), complex_)
    result = transformed(SOLVERS[name](matrices).diagonalizer, matrices)
    for _ in range(50):
        generator = 1e-3 * normal(rng, (SIZE, SIZE), complex_)
        turn = scipy.linalg.expm(generator - adjoint(generator))
        assert off_rms(transformed(turn, result)) > off_rms(result)


@pytest.mark.parametrize("name", ["wedge", "jacobi"])
def test_complex_eigenvalues_are_recovered(name):
    _, mixing = exact_set(0, orthogonal=name in ORTHOGONAL, complex_=True)
    values = normal(np.random.default_rng(1), (COUNT, 1, SIZE), True)
    matrices = (mixing * values) @ adjoint(mixing)
    assert off_rms(transformed(SOLVERS[name](matrices).diagonalizer, matrices)) < 1e-13


@given(seed=seeds)
def test_least_squares_reaches_the_ffdiag_fixed_point(seed):
    rng = np.random.default_rng(seed)
    mixing, noise = rng.normal(size=(SIZE, SIZE)), 0.02 * rng.normal(size=(COUNT, SIZE, SIZE))
    matrices = (
        mixing
        @ (rng.normal(size=(COUNT, 1, SIZE)) * np.eye(SIZE) + noise + adjoint(noise))
        @ mixing.T
    )
    result = transformed(SOLVERS["wedge"](matrices).diagonalizer, matrices)
    moments = np.einsum("kii,kij->ij", result, result)
    norms = np.sqrt(np.diag(moments))
    assert_allclose(moments / np.sqrt(norms[:, None] ** 3 * norms), np.eye(SIZE), atol=1e-6)


@every_solver
@given(seed=seeds, exponent=st.integers(-26, 12), order=st.permutations(range(COUNT)))
def test_scale_and_order_of_the_matrices_do_not_matter(name, seed, exponent, order):
    matrices = noisy_set(seed)
    plain, changed = SOLVERS[name](matrices), SOLVERS[name](matrices[order] * 10.0**exponent)
    assert_allclose(changed.diagonalizer, plain.diagonalizer, atol=1e-8)
    assert_allclose(changed.diagonals, plain.diagonals[np.array(order)] * 10.0**exponent, rtol=1e-7)


@every_solver
@pytest.mark.parametrize("scale", [1e-26, 1e12])
@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_units_do_not_matter_in_single_precision(name, scale, dtype):
    matrices = noisy_set(0, complex_="c" in dtype)
    solution = SOLVERS[name]((matrices * scale).astype(dtype))
    assert_allclose(solution.diagonalizer, SOLVERS[name](matrices).diagonalizer, atol=1e-3)


@pytest.mark.parametrize("name", ["logdet", "pham"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-7), ("f4", 1e-3)])
def test_channels_may_differ_in_scale_by_a_million(name, dtype, tolerance):
    matrices, units = noisy_set(0), np.array([1e3, 1e-3, 1, 1e-3, 1e2])
    plain = SOLVERS[name](matrices)
    scaled = SOLVERS[name]((units[:, None] * matrices * units).astype(dtype))
    assert float(scaled.loss) == pytest.approx(float(plain.loss), rel=tolerance)
    leak = np.abs((scaled.diagonalizer * units) @ plain.mixing)
    assert np.sort(leak / leak.max(1, keepdims=True))[:, -2].max() < tolerance


@every_solver
@given(seed=seeds, repeated=st.integers(0, COUNT - 2))
def test_a_weight_of_two_is_a_repeated_matrix(name, seed, repeated):
    matrices, weights = noisy_set(seed), np.ones(COUNT)
    weights[[repeated, -1]] = 2, 0
    weighted = SOLVERS[name](matrices, weights=weights, tol=1e-12)
    matrices[-1] = matrices[repeated]
    plain = SOLVERS[name](matrices, tol=1e-12)
    assert_allclose(weighted.diagonalizer, plain.diagonalizer, atol=1e-8)
    assert weighted.loss == pytest.approx(plain.loss)


@every_solver
def test_input_is_never_modified(name):
    arrays = {"matrices": noisy_set(0), "weights": np.arange(1.0, COUNT + 1), "init": np.eye(SIZE)}
    copies = {key: value.copy() for key, value in arrays.items()}
    SOLVERS[name](**arrays)
    for key, value in arrays.items():
        assert_array_equal(value, copies[key])


@every_solver
def test_a_warm_start_stays_where_it_is(name):
    matrices = noisy_set(0)
    cold = SOLVERS[name](matrices)
    warm = SOLVERS[name](matrices, init=cold.diagonalizer)
    assert warm.num_steps <= 2 < cold.num_steps
    assert_allclose(warm.diagonalizer, cold.diagonalizer, atol=1e-5)


@every_solver
def test_n_components_solves_within_the_leading_subspace(name):
    matrices = noisy_set(0)
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE + 2, SIZE)))[0]
    reduced = SOLVERS[name](basis @ matrices @ basis.T, n_components=SIZE, tol=1e-12)
    plain = SOLVERS[name](matrices, tol=1e-12)
    assert_allclose(np.abs(reduced.diagonalizer), np.abs(plain.diagonalizer @ basis.T), atol=1e-8)
    assert_allclose(reduced.mixing, np.linalg.pinv(reduced.diagonalizer), atol=1e-12)
    assert_allclose(reduced.diagonals, plain.diagonals, atol=1e-8)


@given(seed=seeds, complex_=st.booleans())
def test_phams_criterion_never_rises(seed, complex_):
    matrices = noisy_set(seed, noise=5, complex_=complex_)
    with warnings.catch_warnings(action="ignore", category=jaxjd.ConvergenceWarning):
        losses = [jaxjd.pham(matrices, max_steps=steps).loss for steps in range(12)]
    assert np.all(np.diff(losses) <= 1e-14) and losses[-1] < losses[0]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "solver",
    [
        SOLVERS["flury"],
        jaxjd.jacobi,
        lambda *args, **options: jaxjd.jadoc(*args, accelerate=False, **options),
    ],
)
def test_orthogonality_survives_hundreds_of_single_precision_steps(solver):
    factors = np.random.default_rng(0).normal(size=(30, 64, 96))
    with warnings.catch_warnings(action="ignore", category=jaxjd.ConvergenceWarning):
        solution = solver((factors @ adjoint(factors)).astype("f4"), tol=0, max_steps=400)
    rows = np.asarray(solution.diagonalizer, float)
    assert solution.num_steps >= 200
    assert_allclose(rows @ rows.T, np.eye(64), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "complex_"), [("logdet", True), ("jade", False), ("pham", False), ("jacobi", True)]
)
def test_early_single_precision_steps_do_not_limit_accuracy(name, complex_):
    matrices, _ = exact_set(0, 40, 32, orthogonal=name in ORTHOGONAL, complex_=complex_)
    result = transformed(SOLVERS[name](matrices).diagonalizer, matrices)
    assert off_rms(result) < 1e-13 * np.abs(matrices).max()


@pytest.mark.parametrize("name", ["logdet", "pham"])
def test_matrices_beyond_single_precision_are_solved_in_double(name):
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(32, 32)))[0]
    matrices = (mixing * 10 ** rng.uniform(-9, 0, (40, 1, 32))) @ mixing.T
    assert SOLVERS[name](matrices).loss < 1e-10


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("ratio", [1e-8, 1, 1e8])
def test_two_matrices_start_at_their_generalized_eigenvectors(ratio, complex_):
    pair = noisy_set(0, count=2, noise=3, complex_=complex_)
    solution = jaxjd.diagonalize(pair * np.array([1, ratio])[:, None, None])
    assert solution.num_steps <= 2
    assert off_rms(transformed(solution.diagonalizer, pair)) < 1e-12
