"""`tangents_in_jax` as one linear primitive, whose transpose the engine can compute.

Its operands are a `Point` and then the arrays in which it is linear, which have the whole batch
shape. It maps the changes of the inputs named in `changed` to those of the solution's `fields`.
Once `transposed`, it maps cotangents the other way.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.interpreters import ad

from jaxjd._native import primitives
from jaxjd._numerics import loops
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.devices import Device
from jaxjd._solvers.contracts import Method
from jaxjd._solvers.pipeline.setting import Given
from jaxjd._solvers.pipeline.tangents import Point, Tangents, tangents_in_jax


class _Map(NamedTuple):
    """Which linear map a primitive stands for. `tree` is the structure of its `Point`."""

    method: Method
    on_engine: bool
    tree: Any
    changed: tuple[str, ...]
    fields: tuple[str, ...]
    transposed: bool

    def split(self, operands: Sequence[Any]) -> tuple[Point, Sequence[Any]]:
        count = self.tree.num_leaves
        return self.tree.unflatten(operands[:count]), operands[count:]

    def sides(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return the names of the linear operands, and those of the results."""
        return (self.fields, self.changed) if self.transposed else (self.changed, self.fields)

    def member_type(self, name: str, matrices: Any) -> tuple[tuple[int, ...], np.dtype]:
        (count, size, _), dtype = matrices.shape[-3:], matrices.dtype
        real, components = np.finfo(dtype).dtype, self.method.n_components
        return {
            "matrices": ((count, size, size), dtype),
            "weights": ((count,), real),
            "regularization": ((), real),
            "diagonalizer": ((components, size), dtype),
            "diagonals": ((count, components), real if self.method.kind.hermitian else dtype),
            "mixing": ((size, components), dtype),
            "loss": ((), real),
        }[name]


def _result_types(*operands: ShapedArray, choice: _Map) -> list[ShapedArray]:
    (point, linear), (given, found) = choice.split(operands), choice.sides()
    batch = linear[0].shape[: linear[0].ndim - len(choice.member_type(given[0], point.matrices)[0])]
    types = (choice.member_type(name, point.matrices) for name in found)
    return [primitives.array_type(linear[0], batch + shape, dtype) for shape, dtype in types]


@own_settings
def _in_jax(_: Device | None, *operands: Array, choice: _Map) -> list[Array]:
    point, linear = choice.split(operands)

    def forward(*changes: Array) -> list[Array]:
        named = dict(zip(choice.changed, changes, strict=True))
        tangents = tangents_in_jax(choice.method, point, Given(**named))
        return loops.vary_together([getattr(tangents, name) for name in choice.fields])

    if not choice.transposed:
        return forward(*linear)
    types = _result_types(*map(jax.typeof, operands), choice=choice)
    return list(jax.linear_transpose(forward, *types)(list(linear)))


def _batched(operands: Sequence[Array], axes: Sequence[int | None], choice: _Map) -> Any:
    point, given = choice.split(operands)[0], choice.sides()[0]
    size = next(
        one.shape[axis] for one, axis in zip(operands, axes, strict=True) if axis is not None
    )
    # The shapes of a batch element are wanted here only for their lengths.
    own_axes = [len(choice.member_type(name, point.matrices)[0]) for name in given]
    moved = primitives.mapped_axis_first(
        operands, axes, jax.tree.leaves(point.own_axes()) + own_axes
    )
    count = choice.tree.num_leaves
    linear = [
        jnp.broadcast_to(array, (size, *array.shape)) if axis is None else array
        for array, axis in zip(moved[count:], axes[count:], strict=True)
    ]
    return _tangents_p.bind(*moved[:count], *linear, choice=choice)


def _transpose(cotangents: Sequence[Any], *operands: Any, choice: _Map) -> list[Any]:
    count, (given, found) = choice.tree.num_leaves, choice.sides()
    known = {
        name: cotangent
        for name, cotangent in zip(found, cotangents, strict=True)
        if not isinstance(cotangent, ad.Zero)
    }
    wanted = tuple(
        name
        for name, one in zip(given, operands[count:], strict=True)
        if ad.is_undefined_primal(one)
    )
    if not known:
        return [None] * len(operands)
    changed, fields = (tuple(known), wanted) if choice.transposed else (wanted, tuple(known))
    back = choice._replace(changed=changed, fields=fields, transposed=not choice.transposed)
    results = dict(
        zip(wanted, _tangents_p.bind(*operands[:count], *known.values(), choice=back), strict=True)
    )
    return [None] * count + [results.get(name) for name in given]


def _higher_derivative(operands: Sequence[Array], tangents: Sequence[Any], choice: _Map) -> Any:
    filled = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_in_jax, None, choice=choice), tuple(operands), filled)


_tangents_p = primitives.new_primitive("jaxjd_tangents", _in_jax, _result_types, _batched)
ad.primitive_transposes[_tangents_p] = _transpose
ad.primitive_jvps[_tangents_p] = _higher_derivative


def tangents(method: Method, on_engine: bool, point: Point, changes: Given) -> Tangents:
    """Return `tangents_in_jax`. `on_engine` allows the engine, for a method that it serves."""
    changed = tuple(name for name, one in changes._asdict().items() if one is not None)
    choice = _Map(method, on_engine, jax.tree.structure(point), changed, Tangents._fields, False)
    linear = [
        jnp.broadcast_to(change, point.status.shape + choice.member_type(name, point.matrices)[0])
        for name, change in zip(changed, jax.tree.leaves(changes), strict=True)
    ]
    operands = loops.vary_together(jax.tree.leaves(point) + linear)
    return Tangents(*_tangents_p.bind(*operands, choice=choice))
