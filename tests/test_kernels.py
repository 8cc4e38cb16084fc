import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxjd import kernels
from jaxjd._numerics import round_robin
from tests.sets import COUNT, SIZE, adjoint, exact_set, noisy_set, normal, transformed


def rotated_loss(rows, factors):
    def loss(lower):
        lower = jnp.tril(lower, -1)
        return kernels.jadoc_loss(jax.scipy.linalg.expm(lower - lower.conj().T) @ rows, factors)

    return loss


@pytest.mark.parametrize("complex_", [False, True])
def test_jadoc_gradient_is_the_gradient_of_the_loss(complex_):
    factors = kernels.jadoc_factors(
        noisy_set(0, complex_=complex_), rank=2, weights=np.arange(COUNT)
    )
    rows = exact_set(5, complex_=complex_)[1]
    expected = jax.grad(rotated_loss(rows, factors))(np.zeros_like(rows)).conj()
    assert_allclose(kernels.jadoc_gradient(rows, factors), expected, atol=1e-13)


@pytest.mark.thorough
def test_jadoc_hessian_is_exact_at_an_exact_solution():
    matrices, mixing = exact_set(0)
    factors = kernels.jadoc_factors(matrices, rank=SIZE)
    hessian = jax.hessian(rotated_loss(mixing.T, factors))(np.zeros((SIZE, SIZE)))
    expected = np.diag(np.tril(kernels.jadoc_hessian_diagonal(mixing.T, factors), -1).ravel())
    assert_allclose(hessian.reshape(expected.shape), expected, atol=1e-13)


def test_kernels_take_batch_axes():
    batch = np.array([noisy_set(0), noisy_set(1)])
    together = kernels.jadoc_update(np.eye(SIZE), kernels.jadoc_factors(batch))
    assert_allclose(
        together[1], kernels.jadoc_update(np.eye(SIZE), kernels.jadoc_factors(batch[1])), atol=1e-6
    )
    rows, result = kernels.pham_sweep(np.eye(SIZE), batch)
    assert_allclose(result[1], transformed(rows[1], batch[1]), atol=1e-13)


@given(
    seed=st.integers(0, 1000),
    complex_=st.booleans(),
    spread=st.sampled_from([0, 1e-14, 1e-8, 1, 100]),
)
def test_pair_transform_diagonalizes_p_and_q(seed, complex_, spread):
    others = noisy_set(seed, COUNT + 1, 2, noise=3, complex_=complex_)
    blocks, weights = others[0] + spread * others[1:], np.arange(1.0, COUNT + 1)
    pencil = np.array(
        [np.tensordot(weights / blocks[:, row, row].real, blocks, 1) for row in (0, 1)]
    )
    transform = kernels.pham_pair_transform(blocks, weights=weights)
    result = transformed(transform, pencil / weights.sum())
    assert_allclose(result[:, 0, 1], 0, atol=1e-13)
    assert np.linalg.det(transform) == pytest.approx(1)
    ratios = np.diag(result[0]).real / np.diag(result[1]).real
    assert ratios[0] <= ratios[1] * (1 + 1e-12)


@given(seed=st.integers(0, 1000), complex_=st.booleans(), exponent=st.integers(-8, 2))
def test_expm_skew_matches_scipy(seed, complex_, exponent):
    generator = 10.0**exponent * normal(np.random.default_rng(seed), (7, 7), complex_)
    generator -= adjoint(generator)
    assert_allclose(kernels.expm_skew(generator), scipy.linalg.expm(generator), atol=1e-12)


@pytest.mark.parametrize("scale", [0, 2])
def test_expm_skew_is_differentiable(scale):
    point, direction = np.random.default_rng(0).normal(size=(2, 4, 4))
    point, direction = scale * (point - point.T), direction - direction.T
    jacobian = jax.jacrev(kernels.expm_skew)(point)
    assert_allclose(
        np.tensordot(jacobian, direction),
        scipy.linalg.expm_frechet(point, direction)[1],
        atol=1e-12,
    )


@pytest.mark.parametrize("size", range(2, 12))
def test_the_schedule_meets_every_pair_once_and_returns_home(size):
    seated, met = np.arange(size), []
    for _ in range(round_robin.num_rounds(size)):
        met += [
            pair
            for pair in zip(seated, seated[round_robin.partners(size)], strict=True)
            if pair[0] < pair[1]
        ]
        seated = seated[round_robin.next_seats(size)]
    assert sorted(met) == list(itertools.combinations(range(size), 2))
    assert seated.tolist() == list(range(size))
