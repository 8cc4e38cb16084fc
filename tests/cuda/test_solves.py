"""The public call through the kernel, on emulated threads."""

import functools
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxjd
from benchmarks import accelerator, workloads
from benchmarks.without_gpu import rehearsal
from jaxjd import Status
from tests.paths import on_path
from tests.sets import ORTHOGONAL, SOLVERS, degrees_off, exact_set, hard_set, noisy_set

pytestmark = pytest.mark.thorough

SERVED = ["logdet", "flury", "jade"]
BATCH = np.array([noisy_set(seed) for seed in range(3)], "f4")


def on_the_card(emulated, function, *arguments, blocks, device=rehearsal.H100):
    before = emulated.blocks
    with rehearsal.as_on_a_gpu(device), emulated.as_card():
        result = jax.block_until_ready(function(*arguments))
    assert emulated.blocks - before == blocks
    return result


def in_jax(function, *arguments):
    with on_path("jax"):
        return function(*arguments)


@pytest.mark.usefixtures("x64_off")
@pytest.mark.parametrize(
    ("name", "batch", "count", "size", "dtype"),
    [
        ("logdet", 4096, 10, 8, "f4"),
        ("logdet", 24, 20, 32, "f4"),
        ("logdet", 256, 10, 8, "c8"),
        ("flury", 256, 10, 8, "f4"),
        ("jade", 256, 10, 8, "f4"),
        ("jade", 24, 20, 32, "f4"),
    ],
)
def test_real_sets_come_out_as_well_as_in_jax(name, batch, count, size, dtype, emulated, recording):
    matrices = workloads.covariance_sets(recording("eeg").astype(float), batch, count, size, dtype)
    solve = jax.jit(SOLVERS[name])
    ours, theirs = on_the_card(emulated, solve, matrices, blocks=batch), in_jax(solve, matrices)
    assert np.all(ours.converged) and np.all(theirs.converged)
    assert np.mean(np.abs(ours.loss / theirs.loss - 1) > 1e-4) <= accelerator.MINIMA_LIMIT
    if name != "flury":
        rows = np.asarray(ours.diagonalizer)
        assert accelerator.imbalances(matrices, rows, name == "jade").max() < 2e-5


@pytest.mark.parametrize("name", SERVED)
def test_hard_sets_give_the_components_of_the_jax_code(name, card):
    orthogonal, solve = name in ORTHOGONAL, jax.jit(SOLVERS[name])

    @settings(max_examples=60, suppress_health_check=list(HealthCheck))
    @given(st.integers(0, 10_000), st.floats(0, 4), st.floats(-2, 0), st.sampled_from([0, 0.1]))
    def compare(seed, log_fall, log_gap, noise):
        matrices = hard_set(seed, orthogonal, log_fall=log_fall, log_gap=log_gap, noise=noise)
        ours = solve(matrices)
        theirs = plain(matrices)
        assert ours.status == theirs.status
        metric = None if orthogonal else matrices
        assert degrees_off(ours.diagonalizer, theirs.diagonalizer, metric) < 2

    before = card.blocks
    with on_path("jax"):
        plain = solve.lower(BATCH[0]).compile()
    compare()
    assert card.blocks - before >= 60


@pytest.mark.usefixtures("x64_off")
@pytest.mark.parametrize("share", [1e-4, 1e-6, 1e-8])
def test_pairs_that_single_precision_cannot_resolve_are_left_to_jax(share, emulated):
    """With nearly all weight on one matrix, every pair of components is nearly tied."""
    matrices = np.array([noisy_set(seed) for seed in range(64)], "f4")
    weights = np.array([1, *[share] * 5], "f4")
    solve = functools.partial(jaxjd.diagonalize, weights=weights)
    ours, theirs = on_the_card(emulated, solve, matrices, blocks=64), in_jax(solve, matrices)
    assert np.all(ours.converged) and np.mean(ours.num_steps) < 2 * np.mean(theirs.num_steps)


@pytest.mark.parametrize(("name", "dtype"), [("logdet", "f8"), ("jade", "c16")])
def test_a_plain_call_in_double_precision_finds_an_exact_solution(name, dtype, emulated):
    matrices, mixing = exact_set(0, 6, 9, orthogonal=name == "jade", complex_=dtype == "c16")
    solution = on_the_card(emulated, SOLVERS[name], matrices, blocks=1)
    assert solution.diagonalizer.dtype == dtype
    assert jaxjd.metrics.amari_index(solution.diagonalizer @ mixing) < 1e-10


@pytest.mark.usefixtures("x64_off")
def test_weights_starts_vmap_and_grad_together(emulated):
    def score(matrices, weights):
        solution = jaxjd.diagonalize(matrices, weights=weights, n_starts=4)
        return jnp.sum(solution.diagonalizer**4) + solution.loss

    weights = np.array([[1, 2, 0, 3, 1, 1], [3, 1, 1, 1, 0, 2]], "f4")
    each = jax.vmap(jax.vmap(jax.value_and_grad(score, (0, 1)), (0, None)), (None, 0))
    ours = on_the_card(emulated, jax.jit(each), BATCH, weights, blocks=2 * 3 * 4)
    for found, expected in zip(
        *map(jax.tree.leaves, (ours, in_jax(jax.jit(each), BATCH, weights))), strict=True
    ):
        assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_bad_members_and_limits_get_the_statuses_of_the_jax_code(card):
    batch = np.array([*BATCH, BATCH[0]])
    batch[1, 2, 0, 0], batch[2, 0] = np.nan, -batch[2, 0]
    solve = jax.jit(lambda steps: jaxjd.diagonalize(batch, max_steps=steps))
    failures = [Status.NOT_FINITE, Status.NOT_DEFINITE]
    assert solve(100).status.tolist() == [Status.CONVERGED, *failures, Status.CONVERGED]
    for steps in (0, 2):
        solution = solve(steps)
        assert solution.status.tolist() == [Status.MAX_STEPS, *failures, Status.MAX_STEPS]
        assert solution.num_steps[0] == steps
        assert_array_equal(solution.diagonalizer[0], solution.diagonalizer[3])


def is_launched(function, shape, dtype="f4", device=rehearsal.H100):
    with rehearsal.as_on_a_gpu(device):
        lowered = jax.jit(lambda given: function(given)).lower(jax.ShapeDtypeStruct(shape, dtype))
    return "jaxjd_launch" in lowered.as_text()


TURING = types.SimpleNamespace(
    **vars(rehearsal.H100) | {"compute_capability": "7.5", "shared_memory_per_block_optin": 65536}
)


@pytest.mark.usefixtures("card")
@pytest.mark.parametrize(
    ("function", "shape", "dtype", "device", "launched"),
    [
        (jaxjd.diagonalize, (4, 33, 33), "f4", rehearsal.H100, False),
        (functools.partial(jaxjd.diagonalize, n_components=5), (4, 33, 33), "f4", TURING, True),
        (jaxjd.diagonalize, (4, 17, 17), "c8", rehearsal.H100, False),
        (jaxjd.diagonalize, (20, 32, 32), "f4", TURING, False),
        (jaxjd.diagonalize, (12, 32, 32), "f4", TURING, True),
        (jaxjd.diagonalize, (4, 1, 1), "f4", rehearsal.H100, False),
        (jaxjd.pham, (4, 5, 5), "f4", rehearsal.H100, False),
        (jaxjd.jadoc, (4, 5, 5), "f4", rehearsal.H100, False),
    ],
)
def test_what_does_not_fit_takes_the_jax_code_in_silence(function, shape, dtype, device, launched):
    with warnings.catch_warnings(action="error"):
        assert is_launched(function, shape, dtype, device) == launched


def test_an_empty_batch_launches_nothing(emulated):
    solution = on_the_card(emulated, jax.jit(jaxjd.diagonalize), BATCH[:0], blocks=0)
    assert solution.diagonalizer.shape == (0, 5, 5)


def test_each_device_of_a_shard_map_launches_it(emulated):
    mesh = jax.make_mesh((1,), ("batch",), (jax.sharding.AxisType.Auto,))
    solve = jax.shard_map(
        lambda given: jaxjd.diagonalize(given).loss,
        mesh=mesh,
        in_specs=jax.P("batch"),
        out_specs=jax.P("batch"),
    )
    losses = on_the_card(emulated, jax.jit(solve), BATCH, blocks=3)
    assert_allclose(losses, jaxjd.diagonalize(BATCH).loss, atol=1e-6)


@pytest.mark.usefixtures("card")
def test_an_export_holds_no_kernel():
    exported = jax.export.export(jax.jit(jaxjd.diagonalize), platforms=["cuda"])(BATCH)
    assert "jaxjd_launch" not in exported.mlir_module()
