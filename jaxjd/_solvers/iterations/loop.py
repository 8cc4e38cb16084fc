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

_State = TypeVar("_State")
_Result = TypeVar("_Result")


class Loop(NamedTuple, Generic[_State, _Result]):
    """A `while` loop whose functions close over no arrays. `collect` picks what is kept."""

    running: Callable[[Limits, _State], Array]
    advance: Callable[[Any, Limits, _State], _State]
    collect: Callable[[_State], _Result]

    def run(self, constants: Any, limits: Limits, state: _State) -> _Result:
        """Run the loop from `state`.

        Under plain `vmap` all members wait for the slowest. A GPU gains more than it loses
        by that. A CPU does better with one member after the other, or, if they are so small
        that a step costs mostly its dispatch, with a few lanes that are refilled.
        """
        # Handing out members one by one would gather a batch that the compiler has split.
        if any(sharding_of(leaf) for leaf in jax.tree.leaves((constants, state))):
            return self._run_one((constants, limits, state))
        entries = max(leaf.size for leaf in jax.tree.leaves((constants, state)))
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

            def at_once() -> _Result:
                return jax.vmap(self._run_one)(take(jnp.arange(size)))

            result = lax.platform_dependent(cpu=on_cpu, default=at_once) if size else at_once()
            return result, jax.tree.map(lambda _: True, result)

        return run((constants, limits, state))  # type: ignore[no-any-return]

    def _run_one(self, arguments: tuple[Any, Limits, _State]) -> _Result:
        constants, limits, state = arguments
        state = loops.while_loop(
            lambda state: self.running(limits, state),
            lambda state: self.advance(constants, limits, state),
            state,
        )
        return self.collect(state)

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
