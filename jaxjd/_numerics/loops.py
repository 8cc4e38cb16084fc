"""Control flow that holds up inside `jax.shard_map` and under `jax.vmap`.

`shard_map` tracks which values differ between devices, and wants the carry of a loop to differ
from the first step on. The loops here are those of `jax.lax`, with the carry marked accordingly.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

_Carry = TypeVar("_Carry")


def varying_axes(aval: Any) -> frozenset[str]:
    """Return the axes of a `shard_map` along which values of this abstract type may differ."""
    return frozenset(aval.mat.varying if hasattr(aval, "mat") else aval.vma)


def vary_over(axes: frozenset[str], array: Array) -> Array:
    """Mark `array` as differing along the `axes` of a `shard_map`."""
    missing = axes - varying_axes(jax.typeof(array))
    return lax.pcast(jnp.asarray(array), tuple(missing), to="varying") if missing else array


def in_shard_map() -> bool:
    """Return whether the code is being traced inside a `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def vary_together(tree: _Carry) -> _Carry:
    """Mark all arrays of a pytree as differing wherever one of them does."""
    axes = (varying_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree))
    return _vary_tree(frozenset().union(*axes), tree)


def _marked(carry: _Carry, step: Callable[[_Carry], Any]) -> _Carry:
    """Return `carry`, marked as varying wherever anything that `step` returns varies."""
    if not in_shard_map():
        return carry
    results = jax.make_jaxpr(step)(carry).out_avals
    return _vary_tree(frozenset().union(*map(varying_axes, results)), carry)


def _vary_tree(axes: frozenset[str], tree: _Carry) -> _Carry:
    return jax.tree.map(lambda array: vary_over(axes, array), tree)  # type: ignore[no-any-return]


def _like(model: _Carry, tree: _Carry) -> _Carry:
    return jax.tree.map(  # type: ignore[no-any-return]
        lambda old, new: vary_over(varying_axes(jax.typeof(old)), new), model, tree
    )


def while_loop(
    running: Callable[[_Carry], Array], step: Callable[[_Carry], _Carry], start: _Carry
) -> _Carry:
    """Return `lax.while_loop`."""
    start = _marked(start, lambda carry: (step(carry), running(carry)))
    return lax.while_loop(running, lambda carry: _like(carry, step(carry)), start)


def cond(condition: Array, if_true: Callable[[], _Carry], if_false: Callable[[], _Carry]) -> _Carry:
    """Return `lax.cond`, for branches that vary no more than their `condition` or all alike."""
    axes = varying_axes(jax.typeof(condition))
    return lax.cond(  # type: ignore[no-any-return]
        condition, lambda: _vary_tree(axes, if_true()), lambda: _vary_tree(axes, if_false())
    )


def fori_loop(
    lower: Any, upper: Any, step: Callable[[Any, _Carry], _Carry], start: _Carry
) -> _Carry:
    """Return `lax.fori_loop`."""
    start = _marked(start, lambda carry: step(jnp.asarray(lower), carry))
    return lax.fori_loop(lower, upper, lambda index, carry: _like(carry, step(index, carry)), start)  # type: ignore[no-any-return]


def scan(
    step: Callable[[_Carry, Any], tuple[_Carry, Any]],
    start: _Carry,
    inputs: Any = None,
    length: int | None = None,
) -> tuple[_Carry, Any]:
    """Return `lax.scan`."""

    def marked_step(carry: _Carry, given: Any) -> tuple[_Carry, Any]:
        following, output = step(carry, given)
        return _like(carry, following), output

    start = _marked(start, lambda carry: step(carry, jax.tree.map(lambda x: x[0], inputs))[0])
    return lax.scan(marked_step, start, inputs, length)


@custom_vmap
def largest_in_batch(count: Array) -> Array:
    """Return the non-negative `count`, or under `vmap` its maximum over the batch.

    `vmap` runs both branches of a `cond` whose condition differs between elements. A condition on
    this maximum is the same for all, so a branch that no element needs is still skipped.
    """
    return count


@largest_in_batch.def_vmap
def _largest_of_members(size: int, batched: Any, counts: Array) -> tuple[Array, bool]:
    return largest_in_batch(jnp.max(counts, 0, initial=0)), False
