"""From a problem to its posterior: starting the chains, running them, and summarizing the draws.

Under `jit`, and for sharded input, all three are one program. Any other call runs its chains in
chunks of a fixed number of steps, so that no program depends on the length of the run. On a CPU it
summarizes in NumPy. That takes far less time than compiling the summary would, and far less memory
than XLA plans for it.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._arguments.memory import bytes_of
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arrays import belongs_on_host, deliver, for_each
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import batch_shape, over_batch
from jaxjd._parallel.sharding import sharding_of
from jaxjd._progress import show_progress
from jaxjd.bayes._chains import (
    Chains,
    Chunk,
    Keys,
    Schedule,
    over_problems,
    read_earlier,
    require_room_for_draws,
    run_chains,
    start_chains,
)
from jaxjd.mcmc._algorithm import Scheme, Target

Position = dict[str, Any]

#: The steps of a chunk. More would spread the cost of a call further, but on an accelerator the
#: last chunk is filled with idle ones.
_CHUNK_STEPS = 64
#: Chunks of large draws are shorter, and hold no more entries than this.
_CHUNK_ENTRIES = 2**24
#: NumPy summarizes this many entries in about a second, sooner than an accelerator could compile.
_MOST_ENTRIES_ON_HOST = 2**21


class Run(NamedTuple):
    """The `records` (chain, draw, ...), and for each chain its capped updates and its end."""

    records: Any
    num_capped: Any
    last: Position


class Model(Protocol):
    """One problem as a pytree, prepared for its chains."""

    @property
    def target(self) -> Target: ...

    @property
    def scheme(self) -> Scheme: ...

    @classmethod
    def of(cls, settings: Any, problem: Any, shared: Any) -> "Model":
        """Prepare an element of the batch. What is `shared` has no batch axes."""

    def start(self, key: Array) -> Position:
        """Return where a new chain begins."""

    def resume(self, earlier: Position) -> Position:
        """Return where a chain goes on, given the last draw of an earlier posterior."""

    def record(self, key: Array, position: Position) -> Any:
        """Return what is kept of a position."""

    def summarize(self, run: Run) -> Any:
        """Return the result, in JAX or in NumPy."""


class Sampler(NamedTuple):
    """A `Model` with its hashable `settings`, the `shapes` of one draw, and the length of a run."""

    model: type[Model]
    settings: Any
    shapes: Mapping[str, tuple[int, ...]]
    schedule: Schedule

    def __call__(
        self,
        key: Array,
        num_chains: int | None,
        init: Any,
        problem: Any,
        own_axes: Any,
        shared: Any = None,
        more_entries: int = 0,
    ) -> Any:
        """Sample a batch of problems. A record may have `more_entries` than those of a draw."""
        batch, dtype = batch_shape(problem, own_axes), jax.tree.leaves(problem)[0].dtype
        earlier, num_chains = read_earlier(init, num_chains, self.shapes, dtype)
        key, num_chains = Keys.read(key, num_chains)
        if init is not None and init.logdensity.shape[:-1] != (*batch, num_chains):
            raise ValueError(
                f"init must have the batch axes {batch} of the data, and {num_chains} chains"
            )
        plan = _Plan(self.model, self.settings, num_chains, tuple(jax.tree.leaves(own_axes)))
        arrays = jax.tree.leaves((key, problem, shared, earlier))
        entries = 1 + more_entries + sum(map(math.prod, self.shapes.values()))
        entries *= math.prod(batch) * num_chains
        if not is_eager_call() or entries == 0 or any(map(sharding_of, arrays)):
            return _sample_at_once(plan, self.schedule, key, problem, shared, earlier)

        require_room_for_draws(self.schedule.num_draws * entries * dtype.itemsize)
        on_cpu = all(map(belongs_on_host, arrays))
        keys, models, chains = compiled(_begin, on_cpu, 0)(plan, key, problem, shared)
        length = max(min(_CHUNK_STEPS, _CHUNK_ENTRIES // entries), 1)
        go_on = functools.partial(compiled(_go_on, on_cpu), length, keys, models)
        run = _run_in_chunks(go_on, length, self.schedule, chains, earlier)
        axes = jax.tree.map(lambda array: array.ndim - len(batch), (models, run))
        if not on_cpu and self.schedule.num_draws * entries > _MOST_ENTRIES_ON_HOST:
            return for_each(_summary_of, None, (models, run), axes)
        result = for_each(_summary_of, None, jax.device_get((models, run)), axes)
        return deliver(result, np.empty(0, dtype))


class _Plan(NamedTuple):
    """What is fixed at compile time, whatever the length of the run."""

    model: type[Model]
    settings: Any
    num_chains: int
    own_axes: tuple[int, ...]

    def over(self, function: Any, key: Array, problem: Any, earlier: Any = None) -> Any:
        axes = jax.tree.unflatten(jax.tree.structure(problem), self.own_axes)
        result = over_problems(function, Keys(key, self.num_chains).split(), problem, axes, earlier)
        require_room_for_draws(bytes_of(result))
        return result


def _summary_of(_: None, finished: tuple[Model, Run]) -> Any:
    return finished[0].summarize(finished[1])


@functools.partial(jax.jit, static_argnums=(0, 1))
@own_settings
def _sample_at_once(
    plan: _Plan, schedule: Schedule, key: Array, problem: Any, shared: Any, earlier: Any
) -> Any:
    def sample(keys: Array, problem: Any, earlier: Any) -> Any:
        model = plan.model.of(plan.settings, problem, shared)
        positions, zeros = start_chains(keys, model.start)
        if earlier is not None:
            positions = jax.vmap(model.resume)(positions | earlier)
        (last, num_capped), records = run_chains(
            keys, model.target, (positions, zeros), model.scheme, schedule, model.record
        )
        return model.summarize(Run(records, num_capped, last))

    return plan.over(sample, key, problem, earlier)


def _begin(plan: _Plan, key: Array, problem: Any, shared: Any) -> tuple[Array, Model, Chains]:
    def begin(keys: Array, problem: Any, _: None) -> tuple[Array, Model, Chains]:
        model = plan.model.of(plan.settings, problem, shared)
        return keys, model, start_chains(keys, model.start)

    return plan.over(begin, key, problem)  # type: ignore[no-any-return]


def _go_on(
    length: int, keys: Array, models: Model, chains: Chains, numbers: Array
) -> tuple[Chains, Any]:
    """Run one chunk. The `numbers` are as `_run_in_chunks` lists them."""
    begin, resumes, *lengths = numbers
    schedule, chunk = Schedule(*lengths, progress=False), Chunk(begin, length)  # type: ignore[arg-type, misc]

    def go_on(given: tuple[Array, Model, Chains]) -> tuple[Chains, Any]:
        keys, model, (positions, num_capped) = given
        choose = functools.partial(jnp.where, resumes > 0)
        chains = jax.tree.map(choose, jax.vmap(model.resume)(positions), positions), num_capped
        return run_chains(keys, model.target, chains, model.scheme, schedule, model.record, chunk)

    given = keys, models, chains
    return over_batch(go_on, given, jax.tree.map(lambda one: one.ndim - keys.ndim + 1, given))


@functools.cache
def compiled(function: Any, on_cpu: bool, level: int = 1) -> Any:
    """Return the `jit` of a function whose first argument is static.

    `on_cpu` is for an eager call there, since only an outermost `jit` may set LLVM's `level`. The
    steps of a chain are too small to gain from a level above 1, which takes a third of the compile,
    and what runs only once gains from none.
    """
    options = {"xla_backend_optimization_level": level} if on_cpu else None
    return jax.jit(own_settings(function), static_argnums=0, compiler_options=options)


def _run_in_chunks(
    go_on: Any, length: int, schedule: Schedule, chains: Chains, earlier: Position | None
) -> Run:
    """Call `go_on` for one chunk after the other, and gather the records in NumPy."""
    chains, total, kept = (chains[0] | (earlier or {}), chains[1]), schedule.num_steps, None
    outer = chains[1].shape
    for begin in range(0, total, length):
        end, resumes = min(begin + length, total), begin == 0 and earlier is not None
        chains, records = go_on(chains, np.array([begin, resumes, *schedule[:3]], np.int32))
        parts, tree = jax.tree.flatten(records)
        kept = kept or [
            np.empty((*outer, schedule.num_draws, *one.shape[len(outer) + 1 :]), one.dtype)
            for one in parts
        ]
        first, stop = map(schedule.draws_after, (begin, end))
        for whole, part in zip(kept, parts, strict=True):
            whole, part = (np.asarray(one).swapaxes(0, len(outer)) for one in (whole, part))
            whole[first:stop] = part[: stop - first]
        if schedule.progress:
            show_progress(total, "steps", end)
    return Run(jax.tree.unflatten(tree, kept), chains[1], chains[0])  # type: ignore[arg-type]
