"""The loop of a solver, and how it runs over a batch."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxjd._numerics import loops
from jaxjd._parallel.sharding import sharding_of
from jaxjd._solvers.contracts import Limits

#: The number of matrix entries that the lanes may hold together, which keeps them in the cache.
_POOL_ENTRIES = 64_000
_FEWEST_LANES = 4
#: An accelerator goes on with a third of its members once the others are done. Each such stage is
#: compiled anew, and three leave only the slowest 4%.
_SHRINKAGE, _MOST_SHRINKS = 3, 3
#: Below this many entries a step takes the time of launching its kernels, whatever its size.
_LEAST_BUSY_ENTRIES = 2**17

_State = TypeVar("_State")
_Result = TypeVar("_Result")


class Loop(NamedTuple, Generic[_State, _Result]):
    """A `while` loop whose functions close over no arrays. `collect` picks what is kept."""

    running: Callable[[Limits, _State], Array]
    advance: Callable[[Any, Limits, _State], _State]
    collect: Callable[[_State], _Result]

    def run(self, constants: Any, limits: Limits, state: _State) -> _Result:
        """Run the loop from `state`.

        Under plain `vmap` all members wait for the slowest. A CPU does better with one member
        after the other, or, if they are so small that a step costs mostly its dispatch, with a
        few lanes that are refilled. That takes more steps, which an accelerator pays for. So
        there all members start together, and the batch shrinks as they finish.
        """
        # Handing out members one by one would gather a batch that the compiler has split.
        if any(sharding_of(leaf) for leaf in jax.tree.leaves((constants, state))):
            return self._run_one((constants, limits, state))
        entries = max(leaf.size for leaf in jax.tree.leaves((constants, state)))
        # Each way to run a batch would otherwise trace the step again.
        shared = self._replace(advance=jax.jit(self.advance, inline=True))
        return shared._run_any_batch((constants, limits, state), entries)

    def _run_any_batch(self, arguments: tuple[Any, Limits, _State], entries: int) -> _Result:
        run = custom_vmap(self._run_one)

        @run.def_vmap
        def run_batch(size: int, batched: Any, arguments: Any) -> tuple[_Result, Any]:
            def take(index: Array) -> Any:
                def pick(array: Array, has_axis: bool) -> Array:
                    if has_axis:
                        return jnp.take(array, index, 0, mode="clip")
                    return jnp.broadcast_to(array, index.shape + array.shape)

                return jax.tree.map(pick, arguments, batched[0])

            def on_cpu() -> _Result:
                width = min(_POOL_ENTRIES // entries, size)
                if width < _FEWEST_LANES:
                    return lax.map(lambda index: self._run_one(take(index)), jnp.arange(size))
                return self._run_lanes(take, size, width)

            def on_accelerator() -> _Result:
                widths = [size // _SHRINKAGE**stage for stage in range(1, _MOST_SHRINKS + 1)]
                busy = [width for width in widths if width * entries >= _LEAST_BUSY_ENTRIES]
                return self._run_shrinking(take(jnp.arange(size)), busy)

            # A batch can be empty, and in an export its size can be a symbol.
            if isinstance(size, int) and size > 0:
                result = lax.platform_dependent(cpu=on_cpu, default=on_accelerator)
            else:
                result = self._run_shrinking(take(jnp.arange(size)), [])
            return result, jax.tree.map(lambda _: True, result)

        return run(arguments)  # type: ignore[no-any-return]

    def _run_one(self, arguments: tuple[Any, Limits, _State]) -> _Result:
        constants, limits, state = arguments
        state = loops.while_loop(
            lambda state: self.running(limits, state),
            lambda state: self.advance(constants, limits, state),
            state,
        )
        return self.collect(state)

    def _run_shrinking(self, arguments: tuple[Any, Limits, _State], widths: list[int]) -> _Result:
        """Step all members until those at work fit in the first of `widths`, and go on so."""
        if not widths:
            return jax.vmap(self._run_one)(arguments)
        constants, limits, states = arguments
        at_work = functools.partial(jax.vmap(self.running), limits)

        def step(states: _State) -> _State:
            following = jax.vmap(self.advance)(constants, limits, states)
            keep = functools.partial(jax.vmap(jnp.where), at_work(states))
            return jax.tree.map(keep, following, states)  # type: ignore[no-any-return]

        states = loops.while_loop(lambda states: jnp.sum(at_work(states)) > widths[0], step, states)
        # Members that are done fill the places that are left, and stay as they are.
        members = jnp.argsort(~at_work(states))[: widths[0]]
        rest = jax.tree.map(lambda array: array[members], (constants, limits, states))
        return jax.tree.map(  # type: ignore[no-any-return]
            lambda old, new: old.at[members].set(new, unique_indices=True),
            jax.vmap(self.collect)(states),
            self._run_shrinking(rest, widths[1:]),
        )

    def _run_lanes(self, take: Callable[[Array], Any], size: int, width: int) -> _Result:
        """Step `width` members at once, and hand each lane the next member when it is done."""
        _, all_limits, all_starts = take(jnp.arange(size))
        needed = jax.vmap(self.running)(all_limits, all_starts)
        Carry = tuple[Array, _State, _Result]  # type: ignore[valid-type]

        def step(carry: Carry) -> Carry:
            members, states, results = carry
            constants, limits, _ = take(members)
            states = jax.vmap(self.advance)(constants, limits, states)
            done = ~jax.vmap(self.running)(limits, states)
            targets = jnp.where(done & needed[members], members, size)
            results = jax.tree.map(
                lambda old, new: old.at[targets].set(new, mode="drop"),
                results,
                jax.vmap(self.collect)(states),
            )
            members = jnp.where(done, jnp.max(members) + jnp.cumsum(done), members)
            refill = functools.partial(jax.vmap(jnp.where), done)
            states = jax.tree.map(refill, take(members)[2], states)
            return jnp.minimum(members, size), states, results

        members = jnp.arange(width)
        start = members, take(members)[2], jax.vmap(self.collect)(all_starts)
        return loops.while_loop(lambda carry: jnp.any(carry[0] < size), step, start)[2]
