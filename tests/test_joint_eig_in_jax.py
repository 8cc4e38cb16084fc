"""The parts of `joint_eig` that only JAX runs: derivatives, exports and code for accelerators."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxjd
from benchmarks.joint_eig import commuting
from jaxjd._solvers.joint_eig.eigenvectors import left_eigenvectors, portable_left_eigenvectors
from tests.parallel.test_cuda import assert_lowers
from tests.solvers.test_derivatives import central_difference, check_first_derivatives
from tests.test_conventions import traced_in_strict_shard_map
from tests.test_joint_eig import degrees_between

pytestmark = pytest.mark.thorough


@pytest.mark.parametrize("dtype", ["c8", "c16"])
@pytest.mark.parametrize("size", [1, 2, 12])
def test_the_eigenvectors_for_accelerators_against_scipy(size, dtype):
    rng = np.random.default_rng(0)
    real, imaginary = rng.normal(size=(2, 20, size, size))
    identity = np.eye(size)
    distinct = [*real, *(real + 1j * imaginary), np.roll(identity, 1, 0), real[0] + real[0].T]
    distinct += [np.diag(np.arange(1.0, size + 1)) + np.eye(size, k=side) for side in (-1, 1)]
    repeated = [identity, 0 * identity, np.ones((size, size)), identity + np.eye(size, k=-1)]
    matrices = np.array(distinct + repeated, dtype)
    with jax.enable_x64(dtype == "c16"):
        found = np.asarray(jax.jit(portable_left_eigenvectors)(matrices), complex)
    for index, (matrix, rows) in enumerate(zip(matrices.astype(complex), found, strict=True)):
        level = 10 * size * np.finfo(dtype).eps
        values = np.diag(rows @ matrix @ rows.conj().T)
        assert_allclose(np.linalg.norm(rows, axis=1), 1, level)
        assert_allclose(rows @ matrix, values[:, None] * rows, 0, level * np.linalg.norm(matrix))
        if index < len(distinct):
            assert degrees_between(rows, scipy.linalg.eig(matrix.T)[1].T) < 0.1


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


def test_derivatives_follow_the_scaling_of_a_small_matrix():
    units = np.logspace(0, 2, 4)
    scales = np.array([1, 1, 1e-3])[:, None, None] * units / units[:, None]
    point = commuting(0, 3, 4, 3, noise=0.02)[0], np.arange(1.0, 4)
    direction = commuting(1, 3, 4, 3, noise=1)[0], np.array([1.0, -1, 0.5])
    check_first_derivatives(
        lambda given, weights: fields(given * scales, weights), point, direction
    )


@pytest.mark.usefixtures("x64_off")
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_exports_for_accelerators_with_its_gradient(platform):
    score = jax.value_and_grad(lambda given: jnp.abs(jaxjd.joint_eig(given).diagonalizer).sum())
    exported = jax.export.export(jax.jit(score), platforms=[platform])(np.zeros((8, 3, 4, 4), "f4"))
    assert not re.search("f64|lapack|callback|geev|geqrf|gesvd|@Qr", exported.mlir_module())


@pytest.mark.usefixtures("x64_off")
def test_the_eigenvectors_for_accelerators_lower_in_a_shard_map():
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "batch"), jax.sharding.PartitionSpec("batch")
    solve = jax.shard_map(left_eigenvectors, mesh=mesh, in_specs=split, out_specs=split)
    assert_lowers(jax.jit(solve).trace(np.ones((2, 4, 4), "c8")))


@pytest.mark.usefixtures("x64_off")
def test_it_keeps_to_jaxs_conventions():
    matrices = commuting(0, 3, 4, 3)[0].astype("f4")
    slope = jax.grad(lambda given: jnp.abs(jaxjd.joint_eig(given).diagonalizer).sum())
    assert traced_in_strict_shard_map(slope, matrices)[0].out_info.dtype == "f4"
    assert_lowers(jax.jit(slope).trace(matrices))
    assert jax.export.export(jax.jit(jaxjd.joint_eig))(matrices).serialize()
