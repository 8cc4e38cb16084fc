"""Running on the devices that the input is sharded over."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec


def sharding_of(array: Any) -> NamedSharding | None:
    """Return how an array lies on a mesh, or None if there is no mesh to take care of.

    Of a traced array, only the explicit axes of the mesh are known to split it.
    """
    traced = isinstance(array, jax.core.Tracer)
    sharding = getattr(jax.typeof(array) if traced else array, "sharding", None)
    if not isinstance(sharding, NamedSharding):
        return None
    axes = zip(sharding.mesh.axis_sizes, sharding.mesh.axis_types, strict=True)
    split = any(
        kind == AxisType.Explicit or (kind == AxisType.Auto and size > 1) for size, kind in axes
    )
    return sharding if split else None


def partitioned(function: Callable[..., Any], mesh: Any, result_specs: Any, *arguments: Any) -> Any:
    """Call `function`, and leave it to the compiler to split the work.

    On a mesh with explicit axes, the result is sharded as the pytree prefix `result_specs` says.
    """
    if AxisType.Explicit not in mesh.axis_types:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        shardings = jax.tree.map(lambda spec: NamedSharding(mesh, spec), result_specs)
        return jax.sharding.auto_axes(function, out_sharding=shardings)(*arguments)


def across_devices(
    function: Callable[[Any], Any], sharding: NamedSharding | None, arguments: Any, own_axes: Any
) -> Any:
    """Call `function(arguments)`, whose results all begin with the batch axes.

    `sharding` is that of the first array, and `own_axes` is as in `over_batch`. Where only batch
    axes are split, each device solves its elements by itself and nothing is exchanged.
    """
    if sharding is None:
        return function(arguments)
    mesh, first = sharding.mesh, jax.tree.leaves(arguments)[0]
    spec = (*sharding.spec, *(None,) * first.ndim)[: first.ndim]
    outer = first.ndim - jax.tree.leaves(own_axes)[0]
    depth = max(jax.tree.leaves(jax.tree.map(lambda a, own: a.ndim - own, arguments, own_axes)))
    batch_spec = PartitionSpec(*(None,) * (depth - outer), *spec[:outer])
    if any(spec[outer:]) or not any(spec[:outer]):
        return partitioned(function, mesh, batch_spec, arguments)

    def spec_of(array: jax.Array, own: int) -> PartitionSpec:
        sizes = array.shape[: array.ndim - own]
        axes = zip(tuple(batch_spec)[depth - len(sizes) :], sizes, strict=True)
        return PartitionSpec(*(axis if size > 1 else None for axis, size in axes))

    specs = jax.tree.map(spec_of, arguments, own_axes)
    on_each = jax.shard_map(
        function, mesh=mesh, in_specs=(specs,), out_specs=batch_spec, check_vma=False
    )
    if AxisType.Explicit in mesh.axis_types:
        arguments = jax.reshard(arguments, jax.tree.map(lambda s: NamedSharding(mesh, s), specs))
    return on_each(arguments)


def on_every_device(array: jax.Array) -> jax.Array:
    """Gather an array inside a `partitioned` function."""
    sharding = sharding_of(array)
    if sharding is None or AxisType.Auto not in sharding.mesh.axis_types:
        return array
    return jax.lax.with_sharding_constraint(array, NamedSharding(sharding.mesh, PartitionSpec()))  # type: ignore[no-any-return]
