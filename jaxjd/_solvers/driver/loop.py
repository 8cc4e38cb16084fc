"""The loop of a solver, and how it runs over a batch."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxjd._numerics import loops
from jaxjd._parallel.devices import Device
from jaxjd._parallel.sharding import sharding_of
from jaxjd._solvers.contracts import Limits

#: The matrix entries that the lanes of a CPU may hold together, which keeps them in its cache.
_CACHED_ENTRIES = 64_000
#: With fewer lanes than this, refilling them costs a CPU more than it saves.
_FEWEST_LANES = 4
#: The entries that keep an accelerator busy. At 3 TB/s one pass over them takes about 20 µs, or
#: several launches, so wider lanes would only waste more work on elements that are done.
_BUSY_ENTRIES = 2**24
#: An accelerator stops for the host at each test of a loop, which costs about four launches. In a
#: batch that takes a hundred steps, this many to a test balance that with the steps taken in vain.
_STEPS_PER_TEST = 6
#: Most elements of a later stage only have their start evaluated, and then take one costly step.
_LATER_STEPS_PER_TEST = 2

_State = TypeVar("_State")
_Result = TypeVar("_Result")
#: The constants, the limits and the state of one element, or of several.
_Arguments = tuple[Any, Limits, Any]


def _by_device(
    device: Device | None, on_cpu: Callable[[], _Result], on_accelerator: Callable[[], _Result]
) -> _Result:
    """Trace the branch for the `device`, or both if it is not known yet."""
    if device is None:
        return lax.platform_dependent(cpu=on_cpu, default=on_accelerator)  # type: ignore[no-any-return]
    return on_cpu() if device.is_cpu else on_accelerator()


def _choose(mask: Array, chosen: Any, others: Any) -> Any:
    return jax.tree.map(functools.partial(jax.vmap(jnp.where), mask), chosen, others)


class Loop(NamedTuple, Generic[_State, _Result]):
    """A `while` loop whose functions close over no arrays. `collect` picks what is kept."""

    running: Callable[[Limits, _State], Array]
    advance: Callable[[Any, Limits, _State], _State]
    collect: Callable[[_State], _Result]

    def run(self, constants: Any, limits: Limits, state: _State) -> _Result:
        """Run the loop from `state`. The program holds one copy of `advance`, whatever the batch.

        Under plain `vmap` all elements wait for the slowest. Here a batch takes turns in lanes,
        and each lane gets the next element when it is done. An accelerator has as many lanes as
        keep it busy. A CPU has one, or a few if a step costs mostly its dispatch.
        """
        # Handing out elements one by one would gather a batch that the compiler has split.
        if any(sharding_of(leaf) for leaf in jax.tree.leaves((constants, state))):
            return self._run_one((constants, limits, state))
        # Each way to run a batch would otherwise trace the step again.
        shared = self._replace(advance=jax.jit(self.advance, inline=True))
        return shared._run_any_batch((constants, limits, state))

    def _run_any_batch(self, arguments: _Arguments) -> _Result:
        entries, limits = max(leaf.size for leaf in jax.tree.leaves(arguments)), arguments[1]
        steps_per_test = _STEPS_PER_TEST if limits.steps_taken is None else _LATER_STEPS_PER_TEST

        @custom_vmap
        def run(arguments: _Arguments) -> _Result:
            def on_accelerator() -> _Result:
                batch = jax.tree.map(lambda array: jnp.expand_dims(array, 0), arguments)
                return jax.tree.map(lambda one: one[0], self._run_together(batch, steps_per_test))  # type: ignore[no-any-return]

            return _by_device(limits.device, lambda: self._run_one(arguments), on_accelerator)

        @run.def_vmap
        def run_batch(size: int, batched: Any, arguments: Any) -> tuple[_Result, Any]:
            def take(index: Array | None) -> Any:
                def pick(array: Array, has_axis: bool) -> Array:
                    if has_axis:
                        return array if index is None else jnp.take(array, index, 0, mode="clip")
                    lanes = (size,) if index is None else index.shape
                    return jnp.broadcast_to(array, lanes + array.shape)

                return jax.tree.map(pick, arguments, batched[0])

            def on_cpu() -> _Result:
                width = min(_CACHED_ENTRIES // entries, size)
                if width < _FEWEST_LANES:
                    return lax.map(lambda index: self._run_one(take(index)), jnp.arange(size))
                return self._run_lanes(take, size, width, 1)

            def on_accelerator() -> _Result:
                width = max(_BUSY_ENTRIES // entries, 1)
                if width < size:
                    return self._run_lanes(take, size, width, steps_per_test)
                return self._run_together(take(None), steps_per_test)

            # A batch can be empty, and in an export its size can be a symbol.
            if isinstance(size, int) and size > 0:
                result = _by_device(limits.device, on_cpu, on_accelerator)
            else:
                result = self._run_together(take(None), steps_per_test)
            return result, jax.tree.map(lambda _: True, result)

        return run(arguments)  # type: ignore[no-any-return]

    def _run_one(self, arguments: _Arguments) -> _Result:
        constants, limits, state = arguments
        state = loops.while_loop(
            lambda state: self.running(limits, state),
            lambda state: self.advance(constants, limits, state),
            state,
        )
        return self.collect(state)

    def _take_steps(
        self, constants: Any, limits: Limits, count: int, carry: tuple[Array, _State, _Result]
    ) -> tuple[Array, _State, _Result]:
        """Step several elements, given which are at work, their states and their results.

        An element that is done keeps its result while its state moves on. That spares choosing
        between two whole states in each step.
        """

        def step(_: Any, carry: tuple[Array, _State, _Result]) -> tuple[Array, _State, _Result]:
            at_work, states, results = carry
            states = jax.vmap(self.advance)(constants, limits, states)
            results = _choose(at_work, jax.vmap(self.collect)(states), results)
            return at_work & jax.vmap(self.running)(limits, states), states, results

        return step(0, carry) if count == 1 else loops.fori_loop(0, count, step, carry)

    def _run_together(self, batch: _Arguments, steps_per_test: int) -> _Result:
        constants, limits, states = batch
        start = jax.vmap(self.running)(limits, states), states, jax.vmap(self.collect)(states)
        steps = functools.partial(self._take_steps, constants, limits, steps_per_test)
        return loops.while_loop(lambda carry: jnp.any(carry[0]), steps, start)[2]

    def _run_lanes(
        self, take: Callable[[Array | None], Any], size: int, width: int, steps_per_test: int
    ) -> _Result:
        """Step `width` elements at once, and hand each lane the next element when it is done."""
        _, all_limits, all_starts = take(None)
        needed = jax.vmap(self.running)(all_limits, all_starts)
        Carry = tuple[Array, _State, _Result]  # type: ignore[valid-type]

        def step(carry: Carry) -> Carry:
            members, states, results = carry
            constants, limits, _ = take(members)
            # Each lane steps at least once. If its element needed no step, the result is dropped.
            lanes = jnp.ones(width, bool), states, jax.vmap(self.collect)(states)
            at_work, states, found = self._take_steps(constants, limits, steps_per_test, lanes)
            done = ~at_work
            targets = jnp.where(done & needed[members], members, size)
            results = jax.tree.map(
                lambda old, new: old.at[targets].set(new, mode="drop"), results, found
            )
            members = jnp.where(done, jnp.max(members) + jnp.cumsum(done), members)
            return jnp.minimum(members, size), _choose(done, take(members)[2], states), results

        members = jnp.arange(width)
        start = members, take(members)[2], jax.vmap(self.collect)(all_starts)
        return loops.while_loop(lambda carry: jnp.any(carry[0] < size), step, start)[2]
