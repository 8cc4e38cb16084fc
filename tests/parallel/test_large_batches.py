"""What would serialize a large batch on a GPU, counted in the module that is lowered for CUDA."""

import functools
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import lognorm

import jaxjd
from jaxjd._parallel import batch_axes
from jaxjd._solvers.contracts import Limits
from jaxjd._solvers.iterations import loop
from tests.parallel.test_cuda import assert_batched
from tests.paths import on_path, traced_anew
from tests.sets import SOLVERS, noisy_set

pytestmark = pytest.mark.usefixtures("x64_off")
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


def test_the_loops_of_a_large_batch_shrink():
    loops = re.findall(r"stablehlo.while.*", for_cuda(jaxjd.diagonalize, LARGE_BATCH))
    widths = [
        int(width) for line in loops for width in re.findall(r"tensor<(\d+)x8x64xf32>", line)[:1]
    ]
    assert widths == 2 * [12_500, 4_166, 1_388, 462]


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Run the loops of an accelerator here, and at sizes that are quick."""
    choice = {"platform_dependent": lambda cpu, default: default()}
    monkeypatch.setattr(loop, "lax", SimpleNamespace(**vars(jax.lax) | choice))
    monkeypatch.setattr(loop, "_LEAST_BUSY_ENTRIES", 1)
    monkeypatch.setattr(batch_axes, "_LEAST_PART_ENTRIES", 2000)


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_little_work_is_spent_on_members_that_are_done():
    """The numbers of steps spread as they do on real sets, where two thirds would be wasted."""
    needed, spent = (
        lognorm.ppf((np.arange(270) * 97 % 270 + 0.5) / 270, 0.45, scale=20).astype("i4"),
        [],
    )

    def advance(_, limits, count):
        jax.debug.callback(lambda _: spent.append(1), count)
        return count + 1

    counting = loop.Loop(
        lambda limits, count: count < limits.max_steps, advance, lambda count: count
    )
    run = jax.vmap(lambda steps: counting.run(None, Limits(jnp.zeros(()), steps), 0 * steps))
    assert_array_equal(run(needed), needed)
    jax.effects_barrier()
    assert needed.mean() / needed.max() < 1 / 3 and needed.sum() / len(spent) > 0.7


@pytest.mark.parametrize("name", ["logdet", "jacobi"])
def test_parts_and_shrinking_loops_change_no_result(name, request):
    batch = np.array([noisy_set(seed, noise=0.02 * (seed % 7) ** 2) for seed in range(29)], "f4")
    batch[4, 0, 0, 0] = np.nan
    with on_path("jax"):
        alone = jax.jit(lambda batch: jax.lax.map(SOLVERS[name], batch))(batch)
        request.getfixturevalue("as_on_an_accelerator")
        with traced_anew():
            together = jax.jit(lambda batch: SOLVERS[name](batch))(batch)
    assert_array_equal(together.status, alone.status)
    assert len(set(alone.num_steps.tolist())) > 4 and alone.converged.sum() == 28
    assert_allclose(together.diagonalizer, alone.diagonalizer, atol=1e-3)
