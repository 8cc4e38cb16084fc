"""Solvers, separation and samplers keep to JAX's conventions, with x64 off as users have it."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxjd
from tests.parallel.test_cuda import assert_lowers
from tests.sets import SOLVERS, noisy_set
from tests.uses import SIGNALS, USES

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("x64_off")]
STACK = noisy_set(0).astype("f4")


def traced_in_strict_shard_map(function, argument, lower=jax.stages.Traced.lower):
    """Every one of these checks is made while tracing and lowering, so nothing needs to compile."""
    mesh = jax.make_mesh((1,), ("members",), axis_types=(jax.sharding.AxisType.Auto,))
    spec = PartitionSpec("members")
    on_each = jax.shard_map(
        lambda part: jax.tree.map(lambda leaf: leaf[None], function(part[0])),
        mesh=mesh,
        in_specs=spec,
        out_specs=spec,
    )
    members = jax.device_put(argument[None], NamedSharding(mesh, spec))
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.transfer_guard_device_to_device("disallow"),
    ):
        return lower(jax.jit(on_each).trace(members)), members


@pytest.mark.parametrize("name", USES)
def test_a_use_lowers_for_cuda_in_shard_map_under_strict_promotion(name):
    def lower(traced):
        assert all(leaf.shape[0] == 1 for leaf in jax.tree.leaves(traced.out_info))
        assert_lowers(traced, has_products=name != "stats.von_mises_fisher")

    traced_in_strict_shard_map(USES[name], SIGNALS, lower)


@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_and_its_gradient_trace_there_too(name, dtype, path):
    def score(matrices):
        solution = SOLVERS[name](matrices, n_components=4, init=np.eye(4, 5))
        return jnp.sum(jnp.abs(solution.diagonalizer)) + solution.loss

    lowered, _ = traced_in_strict_shard_map(jax.grad(score), STACK.astype(dtype))
    assert lowered.out_info.dtype == dtype


@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_so_does_a_layer_of_all_components_with_several_starts(dtype, path):
    def score(matrices):
        weights = jnp.arange(1.0, 7) * matrices[0, 0, 0].real
        solution = jaxjd.diagonalize(
            matrices, weights=weights, init=np.eye(5), order="init", n_starts=2
        )
        return jnp.sum(jnp.abs(jaxjd.fill_failed(solution).diagonalizer)) + solution.loss

    lowered, members = traced_in_strict_shard_map(jax.grad(score), STACK.astype(dtype))
    if path == "engine":
        expected = jax.jit(jax.grad(score))(members[0])
        chex.assert_trees_all_close(lowered.compile()(members)[0], expected, atol=1e-5)


def test_a_gradient_exports_for_any_size_of_batch():
    slope = jax.jit(jax.grad(lambda sets: jaxjd.diagonalize(sets, n_starts=2).diagonals.sum()))
    batch = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("members"), *STACK.shape), "f4")
    assert jax.export.export(slope)(batch).out_avals[0].shape == batch.shape


@pytest.mark.parametrize("name", ["sobi", "matrix_bmf", "bingham"])
def test_those_settings_change_no_number(name):
    lowered, members = traced_in_strict_shard_map(USES[name], SIGNALS)
    first = jax.tree.map(lambda leaf: leaf[0], lowered.compile()(members))
    chex.assert_trees_all_close(first, jax.jit(USES[name])(SIGNALS), atol=1e-3, rtol=1e-3)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_every_way_to_call_gives_one_result(self):
        solution, expected = self.variant(jaxjd.diagonalize)(STACK), jaxjd.diagonalize(STACK)
        chex.assert_trees_all_equal_shapes_and_dtypes(solution, expected)
        chex.assert_trees_all_close(solution, expected, atol=1e-5)


def test_new_values_do_not_trace_again():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def loss(matrices, tol, max_steps):
        return jaxjd.diagonalize(matrices, tol=tol, max_steps=max_steps).loss

    assert loss(STACK, 1e-5, 100) < loss(STACK, 1e-2, 0)


def test_an_export_is_serialized_with_its_solution():
    exported = jax.export.export(jax.jit(jaxjd.diagonalize))(STACK)
    solution = jax.export.deserialize(exported.serialize()).call(STACK)
    assert isinstance(solution, jaxjd.Solution) and solution.converged
    expected = jaxjd.diagonalize(STACK)
    chex.assert_trees_all_close(solution.diagonalizer, expected.diagonalizer, atol=1e-4)


def test_squarings_that_no_member_needs_are_skipped():
    """Under `vmap`, a `cond` whose condition differs between members becomes a `select`."""
    generators = np.random.default_rng(0).normal(size=(3, 4, 4)) * [[[0.01]], [[1]], [[300]]]
    generators = (generators - generators.mT).astype("f4")
    batched = jax.vmap(jaxjd.kernels.expm_skew)
    assert str(jax.make_jaxpr(batched)(generators)).count("cond[") == 2

    def slopes(function):
        return jax.grad(lambda given: jnp.sum(jnp.sin(function(given))))(generators)

    def skew_part(matrices):
        return matrices - matrices.mT

    expected = slopes(jax.vmap(jax.scipy.linalg.expm))
    chex.assert_trees_all_close(skew_part(slopes(batched)), skew_part(expected), atol=5e-3)


def test_complex_jacobi_calls_eigh_only_for_its_start():
    program = jax.jit(jaxjd.jacobi).trace(noisy_set(0, complex_=True).astype("c8"))
    text = program.lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("custom_call @cusolver_syevd") == 1
