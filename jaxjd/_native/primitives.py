"""Primitives that are JAX code, unless their platform has a native kernel for them.

The choice is made when a program is lowered, since only then are its platform and its devices
known. By then `vmap` has become a batch axis too, so a batch is solved alike however it was made.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxjd._arguments.memory import bytes_of, require_memory
from jaxjd._native import engine, platforms
from jaxjd._native.cuda import first_stage
from jaxjd._numerics.rules import define_batching, lowering_of
from jaxjd._parallel.devices import Device

#: A kernel is a lowering rule that is also handed the portable one. It falls back on that for the
#: calls, or the parts of a call, that it does not serve.
_KERNELS: dict[str, dict[str, Callable[..., Any]]] = {
    "cpu": {"jaxjd_solve": engine.lower_solve, "jaxjd_tangents": engine.lower_tangents},
    "cuda": {"jaxjd_solve": first_stage.lower_solve},
}


def _lower(
    name: str,
    in_jax: Callable[..., Sequence[Array]],
    platform: str | None,
    context: Any,
    *operands: Any,
    **choices: Any,
) -> Any:
    on_cpu = platform == "cpu"
    device = Device.cpu() if on_cpu else Device.accelerator(platforms.local_device(context))
    if on_cpu and platforms.runs_here(context):
        # Only now is the whole batch known, which any argument, `vmap` or `n_starts` may bring.
        needed = bytes_of((context.avals_in, context.avals_out))
        require_memory("the batch and its results", needed, "solve fewer problems at a time")
    portable = lowering_of(functools.partial(in_jax, device), multiple_results=True)
    kernel = _KERNELS[platform].get(name) if platform else None
    if kernel and platforms.runs_here_alone(context):
        return kernel(portable, context, *operands, **choices)
    return portable(context, *operands, **choices)


def new_primitive(
    name: str,
    in_jax: Callable[..., Sequence[Array]],
    result_types: Callable[..., Sequence[ShapedArray]],
    batched: Callable[..., Sequence[Array]],
) -> Primitive:
    """Return a primitive with several results, defined by `in_jax(device, *operands, **choices)`.

    `batched(operands, axes, **choices)` is its rule for `vmap`, with the mapped axis first.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(result_types)

    @primitive.def_impl
    def eagerly(*operands: Array, **choices: Any) -> list[Array]:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(primitive.bind, **choices))(*operands)  # type: ignore[no-any-return]

    define_batching(primitive, batched)
    for platform in (None, *_KERNELS):
        rule = functools.partial(_lower, name, in_jax, platform)
        mlir.register_lowering(primitive, rule, platform=platform)
    return primitive


def array_type(like: ShapedArray, shape: tuple[int, ...], dtype: np.dtype) -> ShapedArray:
    """Return the type of a result that varies along the same axes of a `shard_map` as `like`."""
    sharding = like.sharding.update(spec=jax.sharding.PartitionSpec())
    return like.update(shape=shape, dtype=dtype, weak_type=False, sharding=sharding)


def mapped_axis_first(
    operands: Sequence[Array], axes: Sequence[int | None], own_axes: Sequence[int]
) -> list[Array]:
    """Make the axis of `vmap` the first batch axis. The other operands broadcast as they are."""
    depths = [
        array.ndim - own - (axis is not None)
        for array, own, axis in zip(operands, own_axes, axes, strict=True)
    ]

    def in_front(array: Array, axis: int | None, depth: int) -> Array:
        if axis is None:
            return array
        return jnp.expand_dims(jnp.moveaxis(array, axis, 0), range(1, 1 + max(depths) - depth))

    return list(map(in_front, operands, axes, depths))
