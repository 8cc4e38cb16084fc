"""Derivatives in both modes, above all at repeated eigenvalues and at zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxjd.stats import bingham, von_mises_fisher
from tests.stats import exact

pytestmark = pytest.mark.thorough

RNG = np.random.default_rng(0)
POINT, ANY = exact.unit(RNG.normal(size=3)), RNG.normal(size=(3, 3))
SPECTRA = [0, 0, 0], [4, 4, -1], [30, 2, 2], [3, 3 + 1e-9, 0], [5, 1, -7]
MATRICES = [exact.with_eigenvalues(values) for values in SPECTRA]
VECTORS = np.array([[0, 0, 0], [1e-9, 0, 0], [1.5, -1.5, 0], [0.3, 0.2, -1], [40, -7, 20]])


def check_two_derivatives(function, points, direction, second=jax.jacfwd):
    """The gradient is the slope of the value, and the Hessian that of the gradient."""
    value = jax.jit(lambda point: jnp.sum(jnp.sin(function(point))))
    gradient, hessian = jax.jit(jax.grad(value)), jax.jit(second(jax.grad(value)))
    for point in points:
        for lower, higher in (value, gradient), (gradient, hessian):
            found = np.tensordot(higher(point), direction, direction.ndim)
            expected = exact.central_difference(lower, point, direction)
            assert_allclose(found, expected, atol=1e-8 + 1e-7 * np.abs(expected).max(), rtol=0)


OF_PARAMETERS = {
    "bingham.log_normalizer": bingham.log_normalizer,
    "bingham.logpdf": lambda A: bingham.logpdf(POINT, A),
    "bingham.scatter": lambda A: 3 * ANY * bingham.scatter(A),
    "vmf.log_normalizer": von_mises_fisher.log_normalizer,
    "vmf.logpdf": lambda c: von_mises_fisher.logpdf(POINT, c),
    "vmf.mean": von_mises_fisher.mean,
}


@pytest.mark.parametrize("second", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("name", OF_PARAMETERS)
def test_two_derivatives_in_the_parameter(name, second):
    points, direction = (MATRICES, ANY + ANY.T) if "bingham" in name else (VECTORS, ANY[0])
    check_two_derivatives(OF_PARAMETERS[name], points, direction, second)


def test_two_derivatives_in_the_point():
    def both(x):
        return bingham.logpdf(x, MATRICES[1]) + von_mises_fisher.logpdf(x, VECTORS[3])

    check_two_derivatives(both, [POINT], ANY[0])


@pytest.mark.parametrize("law", [bingham, von_mises_fisher], ids=["bingham", "vmf"])
def test_two_derivatives_of_a_fit(law):
    """The corners of an octahedron fit the uniform law, and heavier poles repeat an eigenvalue."""
    corners = np.concatenate([exact.rotation(3), -exact.rotation(3)])
    rng = np.random.default_rng(1)
    samples = [
        np.column_stack([corners, np.ones(6)]),
        np.column_stack([corners, [5, 1, 1, 3, 1, 1]]),
        np.column_stack([exact.unit(rng.normal(1, 1, (6, 3))), rng.uniform(1, 2, 6)]),
    ]
    check_two_derivatives(
        lambda sample: law.fit(sample[:, :3], sample[:, 3]) / 10, samples, rng.normal(size=(6, 4))
    )


def test_the_hessians_at_zero_are_the_uniform_covariances(x64_off):
    size, identity = 4, np.eye(4)
    pairs = np.einsum("ij,kl->ijkl", identity, identity)
    fourth = (pairs + pairs.transpose(0, 2, 1, 3) + pairs.transpose(0, 2, 3, 1)) / (size + 2) / size
    found = jax.hessian(bingham.log_normalizer)(jnp.zeros((size, size)))
    assert_allclose(found, fourth - pairs / size**2, atol=1e-6)
    found = jax.hessian(von_mises_fisher.log_normalizer)(jnp.zeros(size))
    assert_allclose(found, identity / size, atol=1e-6)


def test_the_score_of_a_high_concentration_keeps_its_digits():
    point = exact.unit(np.array([1, 0.02, -0.01]))

    def scores(kappa):
        axis = jnp.eye(3, dtype=kappa.dtype)[0]
        x = point.astype(kappa.dtype)
        return jnp.stack(
            [bingham.logpdf(x, jnp.diag(kappa * axis)), von_mises_fisher.logpdf(x, kappa * axis)]
        )

    for derivative in jax.jacrev(scores), jax.hessian(scores):
        compiled = jax.jit(derivative)
        assert_allclose(compiled(np.float32(1e4)), compiled(np.float64(1e4)), rtol=1e-4)


def test_derivatives_survive_scan_and_vmap():
    def total(matrices):
        return jax.lax.scan(lambda sum_, A: (sum_ + bingham.logpdf(POINT, A), None), 0.0, matrices)[
            0
        ]

    found = np.einsum("aijakl->aijkl", jax.jit(jax.hessian(total))(np.stack(MATRICES)))
    expected = jax.vmap(jax.jacfwd(bingham.scatter), 2)(np.stack(MATRICES, 2))
    assert_allclose(found, -expected, atol=1e-12)


def test_a_derivative_too_large_for_memory_is_refused_and_a_smaller_one_exports():
    with pytest.raises(ValueError, match=r"GB.*fewer directions"):
        jax.jit(jax.hessian(bingham.scatter))(np.eye(60))

    def along_itself(function):
        return lambda A: jax.jvp(function, (A,), (A,))[1]

    second, batch = jax.jit(along_itself(along_itself(bingham.scatter))), np.array(MATRICES)
    any_batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3, 3"), batch.dtype)
    assert_allclose(jax.export.export(second)(any_batch).call(batch), second(batch), atol=1e-12)
