"""The parts that exist for speed, each against a slow and plain way to the same numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxjd
from jaxjd._numerics.exponential import polynomial_rotation
from jaxjd._solvers.iterations.lbfgs_history import History
from jaxjd._solvers.problems.curvature import PairCurvature
from tests.sets import SOLVERS, adjoint, exact_set, noisy_set, normal, off_rms, transformed

seeds = st.integers(0, 10_000)


def skew(seed, norm, complex_):
    generator = normal(np.random.default_rng(seed), (12, 12), complex_)
    generator = generator - adjoint(generator)
    return generator * norm / np.linalg.norm(generator, 2)


@given(seed=seeds, norm=st.floats(0.01, 1.9), complex_=st.booleans())
def test_the_polynomial_rotation_is_butterworths_and_unitary(seed, norm, complex_):
    generator = skew(seed, norm, complex_)
    rotation = np.asarray(polynomial_rotation(generator.astype("c8" if complex_ else "f4")))
    poles = scipy.signal.buttap(8)[1] / np.sin(np.pi / 16)
    expected = np.linalg.multi_dot([np.eye(12) - generator / pole for pole in poles])
    assert_allclose(rotation, expected, atol=1e-6)
    assert_allclose(rotation @ adjoint(rotation), np.eye(12), atol=2e-6)
    assert_allclose(rotation, scipy.linalg.expm(generator), atol=1e-6 + norm**3 / 100)


@pytest.mark.parametrize("norm", [3, 10, 1e6])
def test_a_rotation_too_long_to_be_unitary_is_refused(norm):
    assert np.isnan(polynomial_rotation(jnp.float32(skew(0, norm, False)))).all()


@pytest.mark.parametrize("size", [3, 16])
def test_the_history_gives_the_directions_of_dense_bfgs(size):
    rng, memory = np.random.default_rng(0), 3
    factor = rng.normal(size=(size**2, 2 * size**2))
    hessian, scales = factor @ factor.T / size**2, rng.uniform(1, 3, (size, size))
    gradient, step, pairs = rng.normal(size=(size, size)), np.zeros((size, size)), []
    history = History.empty(jnp.asarray(step), memory)
    for turn in range(8):
        change, moved = (hessian @ step.ravel()).reshape(size, size), turn != 4
        history = history.measure(history.slopes_of(gradient + change), turn > 0, moved)
        gradient = gradient + moved * change
        pairs += [(step.ravel(), change.ravel())] if turn else []
        inverse = np.diag(1 / scales.ravel())
        for past_step, past_change in pairs[-memory:]:
            product = past_step @ past_change
            mirror = np.eye(size**2) - np.outer(past_step, past_change) / product
            inverse = mirror @ inverse @ mirror.T + np.outer(past_step, past_step) / product
        step = np.asarray(
            history.direction(change, gradient, PairCurvature(scales, None, 1.0, 1.0, 0.0), 0.0)
        )
        assert_allclose(step.ravel(), -inverse @ gradient.ravel(), atol=1e-11)
        history = history.record(change, step, np.vdot(step, gradient))


@pytest.mark.parametrize("complex_", [False, True])
@given(seed=seeds)
def test_the_start_nearly_solves_an_exact_set(seed, complex_):
    matrices, _ = exact_set(seed, orthogonal=False, complex_=complex_)
    assert jax.jit(lambda given: jaxjd.diagonalize(given, max_steps=0).loss)(matrices) < 1e-6


@pytest.mark.parametrize("name", ["logdet", "pham", "wedge"])
@pytest.mark.parametrize("spread", [0.5, 1e-3])
def test_the_start_avoids_a_saddle_that_a_stronger_block_hides(name, spread):
    rng = np.random.default_rng(0)
    matrices = 10 ** rng.uniform(-2, 2, (6, 1, 5)) * np.eye(5)
    matrices[:, 3:, 3:] = (
        np.eye(2) + spread * np.linspace(-1, 1, 6)[:, None, None] * np.eye(2)[::-1]
    )
    assert off_rms(transformed(SOLVERS[name](matrices).diagonalizer, matrices)) < 1e-10


@pytest.mark.parametrize("name", ["pham", "jacobi", "flury", "jade"])
def test_early_single_precision_steps_end_at_the_double_precision_optimum(name):
    matrices = noisy_set(0, 40, 32)
    result = transformed(SOLVERS[name](matrices).diagonalizer, matrices)
    diagonals = np.einsum("kii->ki", result)
    slopes = 1 / diagonals if name in ("pham", "flury") else diagonals
    moments = np.einsum("ki,kij->ij", slopes, result) / len(matrices)
    gradient = moments if name == "pham" else 0.5 * (moments - moments.T)
    assert off_rms(gradient[None]) < 2e-7


@given(seed=seeds)
def test_small_orthogonal_problems_get_the_best_rotation(seed):
    matrices = np.random.default_rng(seed).normal(size=(6, 2, 2))

    def loss(angle):
        turn = scipy.linalg.expm([[0, angle], [-angle, 0]])
        return 2 * off_rms(transformed(turn, matrices)) ** 2

    least = scipy.optimize.brute(
        lambda angles: loss(angles[0]), [(0, np.pi / 2)], full_output=True
    )[1]
    assert SOLVERS["jade"](matrices).loss == pytest.approx(least, rel=1e-6)
