"""Products in single precision that keep their digits, against double precision."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxjd._numerics import compensated, linalg
from tests.sets import adjoint, normal

pytestmark = pytest.mark.usefixtures("x64_off")
seeds, real_and_complex = st.integers(0, 10_000), pytest.mark.parametrize("dtype", ["f4", "c8"])


def total(slices):
    return sum(np.asarray(part, complex) for part in slices)


@pytest.mark.thorough
@real_and_complex
@pytest.mark.parametrize("size", [3, 40])
@given(seed=seeds, log_units=st.floats(0, 6))
def test_a_sliced_congruence_has_the_error_that_it_states(dtype, size, seed, log_units):
    rng, units = np.random.default_rng(seed), np.logspace(0, -log_units, size)
    rows = (normal(rng, (size, size), dtype == "c8") / units).astype(dtype)
    matrices = (units * units[:, None] * (3 + normal(rng, (2, size, size), dtype == "c8"))).astype(
        dtype
    )
    slices = jax.jit(compensated.sliced_congruence, static_argnums=2)(rows, matrices, False)
    exact = rows.astype(complex) @ matrices @ adjoint(rows)
    stated = np.max(compensated.congruence_error(rows, matrices))
    assert np.std(total(slices) - exact) < 3 * stated < 1e-9 * np.abs(exact).max()


@real_and_complex
@given(seed=seeds)
def test_rounded_rotations_are_made_exact(dtype, seed):
    rows = np.linalg.qr(normal(np.random.default_rng(seed), (9, 9), dtype == "c8"))[0].astype(dtype)
    identity = np.eye(9, dtype=dtype)[None]
    slices = jax.jit(compensated.sliced_congruence, static_argnums=2)(rows, identity, True)
    assert_allclose(total(slices), identity, atol=1e-11)


@real_and_complex
@given(seed=seeds)
def test_sliced_outer_sums(dtype, seed):
    rng = np.random.default_rng(seed)
    factors, rows = (
        rng.normal(size=(3, 4)).astype("f4"),
        normal(rng, (4, 6), dtype == "c8").astype(dtype),
    )
    lost = (2e-8 * rng.uniform(-1, 1, rows.shape) * rows).astype(dtype)
    whole = total([rows, lost])
    exact = (whole.T * factors[:, None]) @ whole.conj()
    slices = jax.jit(compensated.sliced_outer_sums)(factors, [rows, lost])
    assert_allclose(total(slices), exact, atol=1e-11 * np.abs(exact).max())


@real_and_complex
@given(seed=seeds, log_condition=st.floats(0, 6))
def test_a_basis_by_cholesky_factors_is_orthonormal_at_any_condition(dtype, seed, log_condition):
    rng = np.random.default_rng(seed)
    left, _, right = np.linalg.svd(normal(rng, (4, 7), dtype == "c8"), full_matrices=False)
    rows = (left * np.logspace(0, -log_condition, 4) @ right).astype(dtype)
    basis = np.asarray(jax.jit(linalg.row_basis)(rows), complex)
    assert_allclose(basis @ adjoint(basis), np.eye(4), atol=2e-6)
    assert_allclose(rows @ adjoint(basis) @ basis, rows, atol=2e-6)
