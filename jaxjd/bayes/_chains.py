"""Running chains side by side."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.memory import bytes_of, require_memory
from jaxjd._arrays import belongs_on_host, placed
from jaxjd._numerics import loops
from jaxjd._parallel.batch_axes import batch_shape, over_batch
from jaxjd._parallel.sharding import partitioned, sharding_of
from jaxjd._progress import show_progress
from jaxjd.bayes._diagnostics import SUPERCHAINS, superchain_size
from jaxjd.bayes._posterior import Posterior
from jaxjd.mcmc._algorithm import Scheme, Target, advance

_Result = TypeVar("_Result")
#: The positions of all chains, and how many updates of each have reached their cap.
Chains = tuple[Any, Array]

_DEFAULT_CHAINS = 4
#: The fields of a posterior that have an axis of chains.
_BY_CHAIN = "draws", "aligned", "logdensity", "num_capped", "last_position", "_unmoved"


class Schedule(NamedTuple):
    """The lengths of a run."""

    num_warmup: int
    num_draws: int
    thin: int
    progress: bool

    @classmethod
    def read(cls, num_warmup: int, num_draws: int, thin: int, progress: bool) -> "Schedule":
        """Check a user's choice. R-hat needs two draws in each half of a chain."""
        schedule = cls(
            arrays.as_count("num_warmup", num_warmup, 0),
            arrays.as_count("num_draws", num_draws, 4),
            arrays.as_count("thin", thin),
            bool(progress),
        )
        # Steps are counted in 32 bits, and the last chunk may go beyond the end.
        arrays.as_count("num_warmup + num_draws * thin", schedule.num_steps, most=2**30)
        return schedule

    @property
    def num_steps(self) -> int:
        return self.num_warmup + self.num_draws * self.thin

    def draws_after(self, num_steps: Any) -> Any:
        """Return how many draws a chain has kept after this many steps."""
        return (num_steps > self.num_warmup) * (num_steps - self.num_warmup) // self.thin


class Chunk(NamedTuple):
    """A part of a run: the index of its first step, and its fixed number of steps."""

    begin: Array
    length: int


class Keys(NamedTuple):
    """The user's key or keys, and the number of chains."""

    key: Array
    num_chains: int

    @classmethod
    def read(cls, key: Array, num_chains: int | None) -> "Keys":
        key = arrays.as_key(key)
        if key.ndim == 0:
            count = _DEFAULT_CHAINS if num_chains is None else num_chains
            return cls(key, arrays.as_count("num_chains", count))
        if key.ndim > 1 or num_chains not in (None, len(key)):
            raise ValueError(
                f"key must be one key or one for each chain, but has shape {key.shape}"
            )
        return cls(key, len(key))

    def split(self) -> Array:
        """Return one key for each chain."""
        return self.key if self.key.ndim else jax.random.split(self.key, self.num_chains)


def read_earlier(
    init: Any, num_chains: int | None, shapes: Mapping[str, tuple[int, ...]], dtype: Any
) -> tuple[dict[str, Array] | None, int | None]:
    """Return where the chains of an earlier posterior ended, and the number of chains."""
    if init is None:
        return None, num_chains
    if not isinstance(init, Posterior) or not set(shapes) <= set(init.draws):
        raise ValueError(
            f"init must be a Posterior of the same model, with draws of {tuple(shapes)}"
        )
    outer = init.logdensity.shape[:-1]
    if num_chains not in (None, outer[-1]):
        raise ValueError(f"init has {outer[-1]} chains, so omit num_chains={num_chains}")
    host = belongs_on_host(init.logdensity)
    last = getattr(init, "last_position", None) or {
        name: placed(init.draws[name], host).take(-1, len(outer)) for name in shapes
    }
    for name, shape in shapes.items():
        checks.require_shape(f"the last draw of {name} in init", last[name], outer + shape)
    return {name: placed(array, host).astype(dtype) for name, array in last.items()}, outer[-1]


def fold_in(keys: Array, number: Array | int) -> Array:
    """Return a new key for each chain."""
    return jax.vmap(jax.random.fold_in, (0, None))(keys, number)


def over_problems(
    function: Callable[[Array, Any, Any], _Result],
    keys: Array,
    arguments: Any,
    own_axes: Any,
    earlier: Any = None,
) -> _Result:
    """Apply `function(keys, problem, earlier)` to each element of a batch, with its own keys.

    `earlier` has all the batch axes.
    """
    batch = batch_shape(arguments, own_axes)
    arguments = arguments, earlier
    own_axes = own_axes, jax.tree.map(lambda array: array.ndim - len(batch), earlier)
    numbers = jnp.arange(math.prod(batch), dtype=jnp.uint32).reshape(batch)

    def run(keys: Array, arguments: Any) -> _Result:
        return over_batch(
            lambda given: function(fold_in(keys, given[1]), *given[0]),
            (arguments, numbers),
            (own_axes, 0),
        )

    sharding = sharding_of(keys)
    if sharding is None or not any(sharding.spec):
        return run(keys, arguments)
    # Chains are split like their keys, and what is computed from all of them is on every device.
    by_chain = PartitionSpec(*(None,) * len(batch), sharding.spec[0])
    specs = jax.tree.map_with_path(
        lambda path, _: by_chain if path[0].name in _BY_CHAIN else PartitionSpec(),
        jax.eval_shape(lambda: partitioned(run, sharding.mesh, PartitionSpec(), keys, arguments)),
    )
    return partitioned(run, sharding.mesh, specs, keys, arguments)  # type: ignore[no-any-return]


def require_room_for_draws(size: Any) -> None:
    """Check that this many bytes of draws fit. While they are traced, nothing is allocated yet."""
    require_memory("the draws", size, "lower num_draws or num_chains, and raise thin instead")


def start_chains(keys: Array, start: Callable[[Array], Any]) -> Chains:
    """Start each chain by its key. The chains of a superchain all take the key of the first."""
    if size := superchain_size(len(keys)):
        keys = keys[np.minimum(np.arange(len(keys)) // size, SUPERCHAINS - 1) * size]
    return jax.vmap(start)(fold_in(keys, 0)), jnp.zeros(len(keys), jnp.int32)


def run_chains(
    keys: Array,
    target: Target,
    chains: Chains,
    scheme: Scheme,
    schedule: Schedule,
    record: Callable[[Array, Any], _Result],
    chunk: Chunk | None = None,
) -> tuple[Chains, _Result]:
    """Return where the chains end, and `record(key, position)` as (chain, draw, ...).

    With a `chunk`, only its steps are taken, and the lengths of the `schedule` may be traced. Its
    records begin with the draws that it completes, and the others mean nothing.
    """
    total = schedule.num_steps

    # Both kinds of loop are traced, and `jit` lets them share the traces of the step and record.
    @functools.partial(jax.jit, inline=True)
    def step(index: Array, chains: Chains) -> Chains:
        move = functools.partial(advance, target, scheme)
        positions, num_capped = jax.vmap(move)(fold_in(keys, index + 1), chains[0])
        if schedule.progress:
            show = functools.partial(show_progress, total, "steps")
            due = (index >= 0) & ((total - index - 1) % max(total // 100, 1) == 0)
            lax.cond(due, lambda: jax.debug.callback(show, index + 1), lambda: None)
        return positions, chains[1] + num_capped.astype(jnp.int32)

    @functools.partial(jax.jit, inline=True)
    def record_all(number: Array, positions: Any) -> _Result:
        # The steps count upward from 1, so the draws count downward from −1.
        return jax.vmap(record)(fold_in(keys, ~number), positions)

    begin, length = (0, schedule.num_draws) if chunk is None else chunk
    end = total if chunk is None else jnp.minimum(begin + length, total)
    one_draw = jax.eval_shape(record_all, jnp.int32(0), chains[0])
    require_room_for_draws(length * bytes_of(one_draw))
    blank = jax.tree.map(lambda one: jnp.zeros((length, *one.shape), one.dtype), one_draw)

    def keep(index: Array, chains: Chains, records: _Result) -> tuple[Chains, _Result]:
        """Write to the place of the draw that this step leads to. Its last step has the say."""
        number = jnp.int32(schedule.draws_after(index))
        place = number - schedule.draws_after(begin)
        return chains, jax.tree.map(
            lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, place, 0),
            records,
            record_all(number, chains[0]),
        )

    run = _Loops(step, keep, schedule, begin, end, (chains, blank))
    chains, records = lax.platform_dependent(
        cpu=lambda: loops.vary_together(run.draw_by_draw()),
        default=lambda: loops.vary_together(run.in_equal_rounds(chunk)),
    )
    return chains, jax.tree.map(lambda array: jnp.swapaxes(array, 0, 1), records)


class _Loops(NamedTuple):
    """Two ways to take the steps from `begin` to `end`, which give the same chains and records."""

    step: Callable[[Array, Chains], Chains]
    keep: Callable[[Array, Chains, Any], tuple[Chains, Any]]
    schedule: Schedule
    begin: Any
    end: Any
    carry: tuple[Chains, Any]

    def draw_by_draw(self) -> Any:
        """Run the chains on a CPU, where a loop with traced bounds costs nothing.

        XLA dissolves a static loop of one step. Beside the large buffer of draws, the step's small
        operations are then spread over threads, which can double its time.
        """
        num_warmup, _, thin, _ = self.schedule
        first, last = map(self.schedule.draws_after, (self.begin, self.end - 1))

        def draw(number: Array, carry: tuple[Chains, Any]) -> tuple[Chains, Any]:
            # The warm-up is part of the first draw, so the step is compiled only once.
            lower = jnp.int32(jnp.where(number == first, self.begin, num_warmup + number * thin))
            upper = jnp.int32(jnp.minimum(num_warmup + (number + 1) * thin, self.end))
            chains = loops.fori_loop(lower, upper, self.step, carry[0])
            return self.keep(upper - 1, chains, carry[1])

        return loops.fori_loop(first, last + 1, draw, self.carry)

    def in_equal_rounds(self, chunk: Chunk | None) -> Any:
        """Run them in static loops with no `cond`. A round has `thin` steps, or one in a chunk.

        A GPU waits for the host at each pass of a loop of unknown length, and at each `cond`. So
        idle steps fill the warm-up to a whole number of rounds, and the last chunk to its length.
        """
        stride = self.schedule.thin if chunk is None else 1
        num_idle = -self.schedule.num_warmup % stride if chunk is None else 0

        def play_round(number: Array, carry: tuple[Chains, Any]) -> tuple[Chains, Any]:
            first = jnp.int32(self.begin + number * stride - num_idle)

            def step_unless_idle(offset: Array, old: Chains) -> Any:
                index = jnp.int32(first + offset)
                new = self.step(index, old)
                choose = functools.partial(jnp.where, (index >= 0) & (index < self.end))
                return jax.tree.map(choose, new, old) if num_idle or chunk else new

            chains = loops.fori_loop(0, stride, step_unless_idle, carry[0])
            return self.keep(first + stride - 1, chains, carry[1])

        num_rounds = (num_idle + self.end) // stride if chunk is None else chunk.length
        return loops.fori_loop(0, num_rounds, play_round, self.carry)
