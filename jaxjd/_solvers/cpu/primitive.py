"""The forward solve as one primitive, which becomes the engine on one CPU and JAX elsewhere.

The choice is made when a program is lowered, since only then are its platform and its devices
known. By then `vmap` has become a batch axis too, so a batch is solved alike however it was made.
The derivative is JAX's implicit rule, at the solution that either one found.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxjd._arguments.precision import in_single_precision, single_dtype
from jaxjd._numerics import loops
from jaxjd._solution import Solution
from jaxjd._solvers.contracts import Inputs, Method, Outcome
from jaxjd._solvers.cpu import loader
from jaxjd._solvers.iterations import jacobi, lbfgs, pham, wedge
from jaxjd._solvers.pipeline.solve import rebuild, solve_in_jax
from jaxjd._solvers.pipeline.tangents import direct_tangents, is_direct
from jaxjd._solvers.problems.criteria import LeastSquares, LogDet
from jaxjd._solvers.problems.definite import Definite
from jaxjd._solvers.problems.semidefinite import RoughSemidefinite, Semidefinite
from jaxjd._solvers.problems.square import Square, Symmetric

#: What the engine has, in the order of the enums in `src/contracts.h`.
_KINDS = Definite, Square, Symmetric, Semidefinite, RoughSemidefinite
_CRITERIA = LogDet, LeastSquares
_ITERATIONS = lbfgs.iterate, wedge.iterate, wedge.ffdiag, wedge.uwedge, pham.iterate, jacobi.iterate
#: The operands are the fields of `Inputs`, with `init` last since it may be missing.
_OPERANDS = {"matrices": 3, "weights": 1, "tol": 0, "max_steps": 0, "regularization": 0, "init": 2}

_solve_p = Primitive("jaxjd_solve")
_solve_p.multiple_results = True


def serves(method: Method) -> bool:
    """Return whether the engine has this method, and is there."""
    return type(method.kind) in _KINDS and method.iterate in _ITERATIONS and loader.load().loaded


def _batch_of(operands: Sequence[Any]) -> tuple[int, ...]:
    pairs = zip(operands, _OPERANDS.values(), strict=False)
    return jnp.broadcast_shapes(*(array.shape[: array.ndim - own] for array, own in pairs))


@_solve_p.def_abstract_eval
def _result_types(
    *operands: ShapedArray, method: Method, narrow: bool, **_: bool
) -> list[ShapedArray]:
    matrices, components = operands[0], method.n_components
    count, size, _ = matrices.shape[-3:]
    dtype = single_dtype(matrices.dtype) if narrow else matrices.dtype
    real, batch = np.finfo(dtype).dtype, _batch_of(operands)
    fields = [
        ((components, size), dtype),
        ((count, components), real if method.kind.hermitian else dtype),
        ((size, components), dtype),
        ((), real),
        ((), np.dtype(np.int32)),
        ((), np.dtype(np.int32)),
    ]
    # Updating an operand's type keeps the axes of a `shard_map` that it varies along.
    sharding = matrices.sharding.update(spec=jax.sharding.PartitionSpec())
    return [
        matrices.update(shape=batch + shape, dtype=dtype, weak_type=False, sharding=sharding)
        for shape, dtype in fields
    ]


@_solve_p.def_impl
def _eagerly(*operands: Array, **choices: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_solve_p.bind, **choices))(*operands)  # type: ignore[no-any-return]


def _over_members(operands: Sequence[Array], axes: Sequence[int | None], **choices: Any) -> Any:
    """Make the axis of `vmap` the first batch axis. The other operands broadcast as they are."""
    owns = list(_OPERANDS.values())
    depths = [
        array.ndim - own - (axis is not None)
        for array, own, axis in zip(operands, owns, axes, strict=False)
    ]

    def in_front(array: Array, axis: int | None, depth: int) -> Array:
        if axis is None:
            return array
        return jnp.expand_dims(jnp.moveaxis(array, axis, 0), range(1, 1 + max(depths) - depth))

    results = _solve_p.bind(*map(in_front, operands, axes, depths), **choices)
    return results, [0] * len(results)


def _in_jax(*operands: Array, method: Method, narrow: bool, **_: bool) -> list[Array]:
    fields: dict[str, Any] = {"init": None} | dict(zip(_OPERANDS, operands, strict=False))
    solution = solve_in_jax(method, Inputs(**fields))
    results = jax.tree.leaves(in_single_precision(solution) if narrow else solution)
    return loops.vary_together(results)


_lower_to_jax = mlir.lower_fun(_in_jax, multiple_results=True)


def _lower_on_cpu(
    context: Any, *operands: Any, method: Method, narrow: bool, on_engine: bool
) -> Any:
    module = context.module_context
    alone = getattr(module.axis_context, "num_devices", 1) == 1
    if not (on_engine and alone) or module.lowering_parameters.for_export:
        return _lower_to_jax(context, *operands, method=method, narrow=narrow)
    kind = method.kind
    codes = [
        _KINDS.index(type(kind)),  # type: ignore[arg-type]
        _CRITERIA.index(type(kind.criterion)),  # type: ignore[arg-type]
        kind.criterion.orthogonal,
        _ITERATIONS.index(method.iterate),
        method.n_components,
        getattr(kind, "rank", method.n_components),
    ]
    return jax.ffi.ffi_lowering(loader.TARGET)(
        context,
        *operands,
        codes=np.array(codes, np.int64),
        slack=np.float64(getattr(kind, "slack", 0)),
    )


batching.primitive_batchers[_solve_p] = _over_members
mlir.register_lowering(_solve_p, _lower_to_jax)
mlir.register_lowering(_solve_p, _lower_on_cpu, platform="cpu")


def solve_forward(
    method: Method, on_engine: bool, inputs: Inputs, narrow: bool = False
) -> Solution:
    """Solve without a derivative, and round the result to single precision if `narrow`."""
    operands = [array for name in _OPERANDS if (array := getattr(inputs, name)) is not None]
    choices = {"method": method, "narrow": narrow, "on_engine": on_engine}
    return Solution(*_solve_p.bind(*loops.vary_together(operands), **choices))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve(method: Method, on_engine: bool, inputs: Inputs) -> Solution:
    """Solve a batch of problems. `on_engine` allows the engine, for a method that it `serves`."""
    return solve_forward(method, on_engine, inputs)


def _solve_jvp(
    method: Method, on_engine: bool, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> Any:
    # A derivative holds only at a stationary point, so this call takes no shortcuts.
    method, inputs = method.in_full(), primals[0]
    changes: Any = tuple(None if isinstance(one, SymbolicZero) else one for one in tangents[0][:2])
    if is_direct(method, inputs):
        solution = solve(method, on_engine, inputs)
        counts = (zero_from_primal(one, True) for one in (solution.num_steps, solution.status))
        return solution, Solution(*direct_tangents(method, solution, inputs, changes), *counts)
    solution = solve_forward(method, on_engine, lax.stop_gradient(inputs))
    found = Outcome(solution.diagonalizer, solution.num_steps, solution.status)
    filled = jax.tree.map(
        lambda one, change: zero_from_primal(one) if isinstance(change, SymbolicZero) else change,
        primals,
        tangents,
    )
    return jax.jvp(functools.partial(rebuild, method, found), primals, filled)


solve.defjvp(_solve_jvp, symbolic_zeros=True)
