"""The forward solve as one primitive."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray

from jaxjd._arguments.precision import in_single_precision, single_dtype
from jaxjd._native import primitives
from jaxjd._numerics import loops
from jaxjd._parallel.batch_axes import batch_shape
from jaxjd._parallel.devices import Device
from jaxjd._solution import Solution
from jaxjd._solvers.contracts import Inputs, Method
from jaxjd._solvers.pipeline.solve import solve_in_jax


def _result_types(
    *operands: ShapedArray, tree: Any, method: Method, narrow: bool, **_: bool
) -> list[ShapedArray]:
    inputs, components = tree.unflatten(operands), method.n_components
    count, size, _ = inputs.matrices.shape[-3:]
    dtype = single_dtype(inputs.matrices.dtype) if narrow else inputs.matrices.dtype
    real, batch = np.finfo(dtype).dtype, batch_shape(inputs, inputs.own_axes())
    fields = [
        ((components, size), dtype),
        ((count, components), real if method.kind.hermitian else dtype),
        ((size, components), dtype),
        ((), real),
        ((), np.dtype(np.int32)),
        ((), np.dtype(np.int32)),
        ((), real),
    ]
    return [primitives.array_type(inputs.matrices, batch + shape, dtype) for shape, dtype in fields]


def _batched(operands: Sequence[Array], axes: Sequence[int | None], **choices: Any) -> Any:
    own_axes = jax.tree.leaves(choices["tree"].unflatten(operands).own_axes())
    return _solve_p.bind(*primitives.mapped_axis_first(operands, axes, own_axes), **choices)


def _in_jax(
    device: Device, *operands: Array, tree: Any, method: Method, narrow: bool, on_engine: bool
) -> list[Array]:
    results = jax.tree.leaves(solve_in_jax(method, device, tree.unflatten(operands)))
    return loops.vary_together(in_single_precision(results) if narrow else results)


_solve_p = primitives.new_primitive("jaxjd_solve", _in_jax, _result_types, _batched)


def solve_from_one_start(
    method: Method, on_engine: bool, narrow: bool, inputs: Inputs
) -> tuple[Solution, Array]:
    """Return `solve_in_jax`, rounded to single precision if `narrow`.

    `on_engine` allows the engine, for a method that it serves.
    """
    operands, tree = jax.tree.flatten(loops.vary_together(inputs))
    *fields, relative_loss = _solve_p.bind(
        *operands, tree=tree, method=method, narrow=narrow, on_engine=on_engine
    )
    return Solution(*fields), relative_loss
