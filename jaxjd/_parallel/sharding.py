"""Running on the devices that the input is sharded over."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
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


class Layout(NamedTuple):
    """The `sharding` of the argument that the others follow, which has the index `lead`.

    It `is_whole` if every device is known to hold all of every argument.
    """

    sharding: NamedSharding
    lead: int = 0
    is_whole: bool = False

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> "Layout | None":
        """Follow the first array that is split. Return None if there is no mesh to take care of.

        Only the last array may be None.
        """
        mesh, traced = None, False
        for lead, array in enumerate(arrays):
            if array is None or type(array) is np.ndarray:
                continue
            if sharding := sharding_of(array):
                if any(sharding.spec):
                    return cls(sharding, lead)
                mesh = sharding.mesh
            traced |= isinstance(array, jax.core.Tracer)
        if mesh is None:
            mesh = jax.sharding.get_abstract_mesh()
            if mesh.empty or mesh.manual_axes or mesh.size == 1:
                return None
        hidden = traced and AxisType.Auto in mesh.axis_types
        return cls(NamedSharding(mesh, PartitionSpec()), 0, not (hidden or mesh.manual_axes))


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
    function: Callable[[Any], Any], layout: Layout | None, arguments: Any, own_axes: Any
) -> Any:
    """Call `function(arguments)`, whose results all begin with the batch axes.

    `own_axes` is as in `over_batch`. Where at most batch axes are split, each device solves its
    elements by itself and nothing is exchanged.
    """
    if layout is None:
        return function(arguments)
    sharding, lead, is_whole = layout
    mesh, first = sharding.mesh, jax.tree.leaves(arguments)[lead]
    spec = (*sharding.spec, *(None,) * first.ndim)[: first.ndim]
    outer = first.ndim - jax.tree.leaves(own_axes)[lead]
    depth = max(jax.tree.leaves(jax.tree.map(lambda a, own: a.ndim - own, arguments, own_axes)))
    batch_spec = PartitionSpec(*(None,) * (depth - outer), *spec[:outer])
    if any(spec[outer:]) or not (is_whole or any(spec[:outer])):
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


def on_any_mesh(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a compiled function, whose formulas know of no mesh, take arrays that lie on one.

    An array that is known to be split is gathered, and every device gets the whole result. Loops
    on split arrays would exchange data in each step, and on a CPU two such loops can deadlock.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        tree: Any
        leaves, tree = jax.tree.flatten((args, kwargs))
        arrays = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        layouts = {place: one for place, array in arrays.items() if (one := sharding_of(array))}
        if not layouts:
            return function(*args, **kwargs)

        def of_arrays(arrays: dict[int, Any]) -> Any:
            split = (place for place, sharding in layouts.items() if any(sharding.spec))
            arrays = arrays | {place: on_every_device(arrays[place]) for place in split}
            args, kwargs = tree.unflatten([arrays.get(*own) for own in enumerate(leaves)])
            return function(*args, **kwargs)

        return partitioned(of_arrays, next(iter(layouts.values())).mesh, PartitionSpec(), arrays)

    return wrapped


def on_every_device(array: jax.Array) -> jax.Array:
    """Gather an array inside a `partitioned` function."""
    sharding = sharding_of(array)
    if sharding is None or AxisType.Auto not in sharding.mesh.axis_types:
        return array
    return jax.lax.with_sharding_constraint(array, NamedSharding(sharding.mesh, PartitionSpec()))  # type: ignore[no-any-return]
