"""What would serialize a large batch on a GPU, counted in the module that is lowered for CUDA."""

import functools
import re
from collections import Counter
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import lognorm

import jaxjd
from benchmarks.without_gpu import counting
from benchmarks.without_gpu.rehearsal import as_on_a_gpu
from jaxjd._numerics.linalg import gram_schmidt
from jaxjd._solvers.contracts import Limits
from jaxjd._solvers.driver import loop
from tests.parallel.test_cuda import assert_batched
from tests.paths import on_path, traced_anew
from tests.sets import SOLVERS, noisy_set, normal
from tests.uses import KEY

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("x64_off")]
LARGE_BATCH = jax.ShapeDtypeStruct((100_000, 10, 8, 8), "f4")


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("solver", "size", "kept"),
    [
        (functools.partial(SOLVERS["wedge"], n_components=36), 40, 36),
        (SOLVERS["jacobi"], 40, 40),
        (jaxjd.joint_eig, 40, 40),
        (functools.partial(jaxjd.jadoc, rank=2), 96, 96),
    ],
    ids=["subspace", "orthogonal", "joint_eig", "deep cut"],
)
def test_large_problems_with_a_start_call_only_batched_factorizations(solver, size, kept):
    """`test_cuda` holds every solver and its gradient to the same, without a start."""
    shapes = (jax.ShapeDtypeStruct(shape, "f4") for shape in [(4, 3, size, size), (4, kept, size)])
    assert_batched(for_cuda(lambda matrices, init: solver(matrices, init=init), *shapes))


@pytest.mark.parametrize("name", ["logdet", "jade", "uwedge", "jadoc", "acdc"])
def test_scratch_is_at_most_five_times_the_input(name):
    with on_path("jax"):
        plan = jax.jit(jax.vmap(SOLVERS[name])).lower(LARGE_BATCH).compile().memory_analysis()
    assert plan.temp_size_in_bytes < 5 * plan.argument_size_in_bytes


@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize("shape", [(3, 7, 4), (5, 5), (6, 3), (4, 1)])
def test_a_gpu_forms_the_basis_of_a_qr_decomposition_by_matmuls(shape, dtype):
    """A first column that is already reduced, or is zero, needs no reflector."""
    columns = normal(np.random.default_rng(0), (3, *shape), dtype == "c8").astype(dtype)
    columns[1, ..., 1:, 0], columns[2, ..., 0] = 0, 0
    assert "orgqr" not in for_cuda(gram_schmidt, columns)
    with as_on_a_gpu():
        found = jax.jit(gram_schmidt)(columns)
    basis, triangle = np.linalg.qr(columns)
    signs = np.where(np.diagonal(triangle, 0, -2, -1).real < 0, -1, 1)
    assert_allclose(found, basis * signs[..., None, :], atol=1e-5)


def test_a_subspace_above_rank_32_is_aligned_without_an_svd_for_each_draw():
    data = np.random.default_rng(0).normal(size=(60, 36)).astype("f4")
    options = {"concentration": 1, "noise_variance": 1, "num_warmup": 2, "num_draws": 7}
    sample = functools.partial(jaxjd.bayes.subspace, KEY, prior_basis=np.eye(36, 33), **options)
    operands = re.findall(r"cusolver_gesvd.* : \(tensor<(\w+)xf32>", for_cuda(sample, data))
    assert operands == ["36x33"]
    posterior = jax.jit(sample)(data)
    draws, mean = np.asarray(posterior.draws["basis"], float), np.asarray(posterior.mean["basis"])
    left, _, right = np.linalg.svd(draws.mT @ mean)
    assert_allclose(posterior.aligned["basis"], draws @ left @ right, atol=1e-3)


def widths_of_loops(text):
    """Return the number of members in each loop that steps L-BFGS at N = 8."""
    loops = re.findall(r"stablehlo.while.*", text)
    return [int(one) for line in loops for one in re.findall(r"tensor<(\d+)x8x64xf32>", line)[:1]]


def card(gigabytes):
    return SimpleNamespace(memory_stats=lambda: {"bytes_limit": gigabytes * 10**9})


@pytest.mark.parametrize(
    ("gigabytes", "width"), [(1, 3226), (4, 12_500), (60, 26_214), (0, 26_214)]
)
def test_parts_follow_the_memory_and_each_stage_is_lowered_once(gigabytes, width):
    """Each stage has a loop over groups of steps, and one over the steps of a group."""
    with as_on_a_gpu(card(gigabytes)):
        assert widths_of_loops(for_cuda(jaxjd.diagonalize, LARGE_BATCH)) == 4 * [width]


def test_a_solve_on_an_accelerator_stays_within_half_of_its_memory():
    with as_on_a_gpu(card(1)):
        plan = jax.jit(jaxjd.diagonalize).lower(LARGE_BATCH).compile().memory_analysis()
    assert plan.temp_size_in_bytes < 0.5e9


@pytest.mark.parametrize(("lanes", "least_share", "most_waits"), [(270, 0.25, 15), (30, 0.7, 45)])
def test_the_work_and_the_waits_of_a_batch(lanes, least_share, most_waits, monkeypatch):
    """The numbers of steps spread as they do on real sets, and reach 74."""
    monkeypatch.setattr(loop, "_BUSY_ENTRIES", lanes)
    needed = lognorm.ppf((np.arange(270) * 97 % 270 + 0.5) / 270, 0.45, scale=20).astype("i4")
    counter = loop.Loop(
        lambda limits, count: count < limits.max_steps,
        lambda _, limits, count: count + 1,
        lambda count: count,
    )
    run = jax.vmap(lambda steps: counter.run(None, Limits(jnp.zeros(()), steps), 0 * steps))
    with as_on_a_gpu(), counting.labelled(runs := Counter()):
        assert_array_equal(jax.jit(run)(needed), needed)
        jax.effects_barrier()
    waits, steps = sorted(runs.values())
    assert waits <= most_waits and needed.sum() / (lanes * steps) > least_share


@pytest.mark.parametrize(("name", "lanes"), [("logdet", 4), ("logdet", 29), ("jacobi", 4)])
def test_parts_and_lanes_change_no_result(name, lanes, monkeypatch):
    batch = np.array([noisy_set(seed, noise=0.02 * (seed % 7) ** 2) for seed in range(29)], "f4")
    batch[4, 0, 0, 0] = np.nan
    with on_path("jax"):
        alone = jax.jit(lambda batch: jax.lax.map(SOLVERS[name], batch))(batch)
    monkeypatch.setattr(loop, "_BUSY_ENTRIES", 200 * lanes)
    # This card takes twelve members at a time.
    with as_on_a_gpu(card(6e-4)), traced_anew():
        together = jax.jit(lambda batch: SOLVERS[name](batch))(batch)
    assert_array_equal(together.status, alone.status)
    assert len(set(alone.num_steps.tolist())) > 4 and alone.converged.sum() == 28
    assert_allclose(together.diagonalizer, alone.diagonalizer, atol=1e-3)


def test_one_problem_stops_at_its_limit_within_a_group_of_steps():
    solve = jax.jit(lambda steps: jaxjd.diagonalize(noisy_set(0).astype("f4"), max_steps=steps))
    with on_path("jax"):
        expected = [solve(steps) for steps in (0, 2, 100)]
    with as_on_a_gpu():
        found = [solve(steps) for steps in (0, 2, 100)]
    assert [int(one.num_steps) for one in found[:2]] == [0, 2]
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.status == theirs.status
        assert_allclose(ours.diagonalizer, theirs.diagonalizer, atol=1e-4)
