"""On a GPU, chains run without asking the host how to go on, and keep the draws of a CPU.

A GPU waits for the host at each `cond`, and at each turn of a loop whose length is not known when
it is compiled. In a jaxpr such a loop is a `while`, and any other is a `scan`.
"""

import collections
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxjd import bayes
from jaxjd.bayes._chains import Chunk, Schedule, fold_in, run_chains
from jaxjd.bayes._sampler import _run_in_chunks
from jaxjd.mcmc._algorithm import Scheme, advance
from tests.uses import BASIS, KEY, OPTIONS, SIGNALS, covariances

pytestmark = pytest.mark.thorough

KEYS, START = jax.random.split(KEY, 3), {"place": np.zeros((3, 50), "f4")}
#: Pairs of `num_warmup` and `thin`: no warm-up, and those that `thin` divides, cuts and exceeds.
SCHEDULES = [(0, 1), (5, 1), (0, 3), (6, 3), (7, 3), (1, 4)]
PRIOR = bayes.SeparationPrior(
    BASIS, np.zeros(5), 9.0, np.eye(5), 9.0, np.eye(2), column_covariance=np.eye(3)
)
SAMPLERS = {
    "diagonalize": lambda x, **run: bayes.diagonalize(KEY, x.reshape(-1, 5, 5), **run),
    "subspace": lambda x, **run: bayes.subspace(KEY, x, BASIS, **OPTIONS, **run),
    "separate": lambda x, **run: bayes.separate(KEY, x, 2, prior=PRIOR, **run),
    "common_components": lambda x, **run: bayes.common_components(KEY, covariances(x), 50, **run),
}


class Walk(NamedTuple):
    """A walk in whole numbers, which no rounding can change. Only its step takes a floor."""

    def move(self, pool, position, scheme):
        strides = jnp.floor(100 * pool.uniform(*position["place"].shape))
        return {"place": position["place"] + strides}, jnp.sum(strides < 10)


def walk(keys, schedule, record=lambda position: position["place"]):
    chains = START, jnp.zeros(3, "i4")
    (last, num_capped), draws = run_chains(
        keys, Walk(), chains, Scheme(), schedule, lambda _, position: record(position)
    )
    return draws, num_capped, last


def walk_in_chunks(keys, schedule):
    """Three steps at a time, so that chunks end inside the warm-up and between two draws."""

    @jax.jit
    def go_on(chains, numbers):
        traced, chunk = Schedule(*numbers[2:], False), Chunk(numbers[0], 3)
        return run_chains(keys, Walk(), chains, Scheme(), traced, lambda _, x: x["place"], chunk)

    return _run_in_chunks(go_on, 3, schedule, (START, jnp.zeros(3, "i4")), None)


@pytest.fixture(params=["cpu", "default"])
def either_platform(request, monkeypatch):
    """Run the loops of the CPU, and then those of accelerators on the CPU."""
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *given, **branches: branches[request.param](*given)
    )


def equations(jaxpr):
    """Yield all that CUDA runs. A `cond` on the platform is settled before compiling."""
    for equation in jaxpr.eqns:
        if platforms := equation.params.get("branches_platforms"):
            chosen = next(i for i, names in enumerate(platforms) if not names or "cuda" in names)
            yield from equations(equation.params["branches"][chosen])
            continue
        yield equation
        for parameter in jax.tree.leaves(equation.params):
            if hasattr(parameter, "eqns"):
                yield from equations(parameter)


def primitives(jaxpr):
    return collections.Counter(equation.primitive.name for equation in equations(jaxpr))


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_only_the_loops_of_one_platform_are_compiled(platform):
    traced = jax.jit(lambda keys: walk(keys, Schedule(7, 4, 3, False))).trace(KEYS)
    assert traced.lower(lowering_platforms=(platform,)).as_text().count("stablehlo.floor") == 1


@pytest.mark.parametrize(("num_warmup", "thin"), SCHEDULES)
@pytest.mark.parametrize("progress", [False, True])
def test_every_loop_is_static_and_holds_the_step_once(num_warmup, thin, progress):
    schedule = Schedule(num_warmup, 4, thin, progress)
    counts = primitives(jax.make_jaxpr(lambda keys: walk(keys, schedule))(KEYS))
    assert (counts["while"], counts["cond"], counts["floor"]) == (0, progress, 1)


def test_a_chunk_is_a_static_loop_for_any_schedule():
    def run(begin, *lengths):
        chains, schedule = (START, jnp.zeros(3, "i4")), Schedule(*lengths, False)
        return run_chains(KEYS, Walk(), chains, Scheme(), schedule, lambda _, x: x, Chunk(begin, 8))

    counts = primitives(jax.make_jaxpr(run)(*np.int32([0, 7, 4, 3])))
    assert (counts["while"], counts["cond"], counts["floor"]) == (0, 0, 1)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_samplers_chains_never_wait_for_the_host(name):
    """The solve that finds a start may wait, so this looks only in the loop over the draws."""
    num_draws = 1009  # No other loop is as long.
    run = {"num_warmup": 7, "num_draws": num_draws, "thin": 3}
    jaxpr = jax.make_jaxpr(lambda x: SAMPLERS[name](x, **run))(SIGNALS)
    (loop,) = [one for one in equations(jaxpr) if one.params.get("length", 0) >= num_draws]
    counts = primitives(loop.params["jaxpr"])
    assert (counts["while"], counts["cond"]) == (0, 0)


@pytest.mark.parametrize(("num_warmup", "thin"), SCHEDULES)
def test_the_draws_are_those_of_single_steps(num_warmup, thin, either_platform):
    position, places, num_capped = START, [], 0
    for number in range(1, num_warmup + 4 * thin + 1):
        position, capped = single_step(number, position)
        places.append(position["place"])
        num_capped += capped
    for run in (walk, walk_in_chunks):
        draws, counted, last = run(KEYS, Schedule(num_warmup, 4, thin, False))
        assert_array_equal(draws, np.stack(places[num_warmup + thin - 1 :: thin], 1))
        assert_array_equal(counted, num_capped)
        assert_array_equal(last["place"], places[-1])


@jax.jit
def single_step(number, position):
    return jax.vmap(lambda *own: advance(Walk(), Scheme(), *own))(fold_in(KEYS, number), position)


def test_the_progress_bar_counts_only_real_steps(capsys, either_platform):
    jax.block_until_ready(walk(KEYS, Schedule(1, 4, 4, True)))
    jax.effects_barrier()
    shown = [line.split()[-2] for line in capsys.readouterr().err.split("\r")[1:]]
    assert shown == [f"{done}/17" for done in range(1, 18)]


@pytest.mark.parametrize("batched", [False, True])
def test_only_the_kept_draws_take_memory_and_no_step_copies_them(batched, either_platform):
    schedule = Schedule(10_001, 1000, 10, False)

    def run(keys):
        return walk(keys, schedule, lambda position: position["place"][:5])[0]

    function, keys = (jax.vmap(run), jnp.stack([KEYS, KEYS])) if batched else (run, KEYS)
    compiled = jax.jit(function).lower(keys).compile()
    plan = compiled.memory_analysis()
    # One buffer is filled, and the output is its transpose. A copy would need a second.
    assert plan.temp_size_in_bytes < 1.5 * plan.output_size_in_bytes
    # The entry comes last in the text, and the bodies of the loops before it.
    loops = compiled.as_text().split("\nENTRY ")[0].splitlines()
    made = [line.partition(" copy(")[0] for line in loops if " copy(" in line]
    assert not [line for line in made if "1000,3,5]" in line]
