"""Running chains side by side."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.memory import bytes_of, require_memory
from jaxjd._numerics import loops
from jaxjd._parallel.batch_axes import batch_shape, over_batch
from jaxjd._parallel.sharding import partitioned, sharding_of
from jaxjd._progress import show_progress
from jaxjd.bayes._posterior import Posterior
from jaxjd.mcmc._algorithm import Scheme, Target, advance

_Result = TypeVar("_Result")
#: The positions of all chains, and how many updates of each have reached their cap.
_Chains = tuple[Any, Array]
_Step = Callable[[Array, _Chains], _Chains]

_DEFAULT_CHAINS = 4
#: The fields of a posterior that have an axis of chains.
_BY_CHAIN = "draws", "aligned", "logdensity", "num_capped", "last_position"


class Schedule(NamedTuple):
    """The lengths of a run, which are fixed at compile time."""

    num_warmup: int
    num_draws: int
    thin: int
    progress: bool

    @classmethod
    def read(cls, num_warmup: int, num_draws: int, thin: int, progress: bool) -> "Schedule":
        """Check a user's choice. R-hat needs two draws in each half of a chain."""
        return cls(
            arrays.as_count("num_warmup", num_warmup, 0),
            arrays.as_count("num_draws", num_draws, 4),
            arrays.as_count("thin", thin),
            bool(progress),
        )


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
    last = getattr(init, "last_position", None) or {
        name: jnp.take(init.draws[name], -1, len(outer)) for name in shapes
    }
    for name, shape in shapes.items():
        checks.require_shape(f"the last draw of {name} in init", last[name], outer + shape)
    return {name: jnp.asarray(array, dtype) for name, array in last.items()}, outer[-1]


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
    """Apply `function(keys, problem, earlier)` to each element of a batch, with its own keys."""
    batch = batch_shape(arguments, own_axes)
    if any(
        array.shape[: len(batch) + 1] != (*batch, len(keys)) for array in jax.tree.leaves(earlier)
    ):
        raise ValueError(
            f"init must have the batch axes {batch} of the data, and {len(keys)} chains"
        )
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


def run_chains(
    keys: Array,
    target: Target,
    start: Callable[[Array], Any] | dict[str, Array],
    scheme: Scheme,
    schedule: Schedule,
    record: Callable[[Any], _Result],
) -> tuple[_Result, Array, Any]:
    """Return `record` of each kept position, as (chain, draw, ...), each chain's caps and its end.

    `start` is a function of a chain's key, or the positions of all chains.
    """
    total = schedule.num_warmup + schedule.num_draws * schedule.thin

    # Both kinds of loop are traced, and `jit` lets them share the traces of the step and record.
    @functools.partial(jax.jit, inline=True)
    def step(index: Array, chains: _Chains) -> _Chains:
        move = functools.partial(advance, target, scheme)
        positions, num_capped = jax.vmap(move)(fold_in(keys, index + 1), chains[0])
        if schedule.progress:
            show = functools.partial(show_progress, total, "steps")
            due = (index >= 0) & ((total - index - 1) % max(total // 100, 1) == 0)
            lax.cond(due, lambda: jax.debug.callback(show, index + 1), lambda: None)
        return positions, chains[1] + num_capped.astype(jnp.int32)

    record_all = jax.jit(jax.vmap(record), inline=True)
    chains = (
        jax.vmap(start)(fold_in(keys, 0)) if callable(start) else start,
        jnp.zeros(len(keys), jnp.int32),
    )
    require_room_for_draws(schedule.num_draws * bytes_of(jax.eval_shape(record_all, chains[0])))
    (last, num_capped), records = lax.platform_dependent(
        cpu=lambda: loops.vary_together(_draw_by_draw(step, record_all, schedule, chains)),
        default=lambda: loops.vary_together(_in_equal_rounds(step, record_all, schedule, chains)),
    )
    return jax.tree.map(lambda array: jnp.swapaxes(array, 0, 1), records), num_capped, last


def _draw_by_draw(
    step: _Step, record: Callable[[Any], _Result], schedule: Schedule, chains: _Chains
) -> tuple[_Chains, _Result]:
    """Run the chains on a CPU, where a loop with traced bounds costs nothing.

    XLA dissolves a static loop of one step. Beside the large buffer of draws, the step's small
    operations are then spread over threads, which can double its time.
    """

    def draw(chains: _Chains, number: Array) -> tuple[_Chains, _Result]:
        # The warm-up is part of the first draw, so the step is compiled only once.
        end = schedule.num_warmup + (number + 1) * schedule.thin
        chains = loops.fori_loop(jnp.where(number == 0, 0, end - schedule.thin), end, step, chains)
        return chains, record(chains[0])

    return loops.scan(draw, chains, jnp.arange(schedule.num_draws, dtype=jnp.int32))


def _in_equal_rounds(
    step: _Step, record: Callable[[Any], _Result], schedule: Schedule, chains: _Chains
) -> tuple[_Chains, _Result]:
    """Return the same from rounds of `thin` steps, with static loops and no `cond`.

    A GPU waits for the host at each pass of a loop of unknown length, and at each `cond`.
    """
    # Idle steps, of negative index, fill the warm-up to a whole number of rounds.
    num_idle = -schedule.num_warmup % schedule.thin
    warmup_rounds = (num_idle + schedule.num_warmup) // schedule.thin

    def play_round(number: Array, carry: tuple[_Chains, _Result]) -> tuple[_Chains, _Result]:
        def step_unless_idle(offset: Array, old: _Chains) -> Any:
            index = jnp.int32(number * schedule.thin + offset - num_idle)
            new = step(index, old)
            choose = functools.partial(jnp.where, index >= 0)
            return jax.tree.map(choose, new, old) if num_idle else new

        chains = loops.fori_loop(0, schedule.thin, step_unless_idle, carry[0])
        # The warm-up writes to the place of the first draw, which then overwrites it.
        place = jnp.maximum(number - warmup_rounds, 0)
        return chains, jax.tree.map(
            lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, place, 0),
            carry[1],
            record(chains[0]),
        )

    blank = jax.tree.map(
        lambda one: jnp.zeros((schedule.num_draws, *one.shape), one.dtype),
        jax.eval_shape(record, chains[0]),
    )
    return loops.fori_loop(0, warmup_rounds + schedule.num_draws, play_round, (chains, blank))
