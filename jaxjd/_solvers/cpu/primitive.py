"""The forward solve as one primitive."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.interpreters import batching

from jaxjd._arguments.precision import in_single_precision, single_dtype
from jaxjd._numerics import loops
from jaxjd._parallel.batch_axes import batch_shape
from jaxjd._solution import Solution
from jaxjd._solvers.contracts import Inputs, Method
from jaxjd._solvers.cpu import lowering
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
    return [lowering.array_type(inputs.matrices, batch + shape, dtype) for shape, dtype in fields]


def _over_members(operands: Sequence[Array], axes: Sequence[int | None], **choices: Any) -> Any:
    own_axes = jax.tree.leaves(choices["tree"].unflatten(operands).own_axes())
    results = _solve_p.bind(*lowering.mapped_axis_first(operands, axes, own_axes), **choices)
    return results, [0] * len(results)


def _in_jax(*operands: Array, tree: Any, method: Method, narrow: bool, **_: bool) -> list[Array]:
    results = jax.tree.leaves(solve_in_jax(method, tree.unflatten(operands)))
    return loops.vary_together(in_single_precision(results) if narrow else results)


def _on_engine(
    context: Any, *operands: Any, tree: Any, method: Method, on_engine: bool, **_: bool
) -> Any:
    if not (on_engine and lowering.runs_here_alone(context)):
        return None
    inputs = tree.unflatten(operands)
    present = [one is not None for one in (inputs.init, inputs.turn, inputs.ticket)]
    return lowering.call_engine(context, operands, method, present, False)


_solve_p = lowering.new_primitive("jaxjd_solve", _in_jax, _on_engine)
_solve_p.def_abstract_eval(_result_types)
batching.primitive_batchers[_solve_p] = _over_members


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
