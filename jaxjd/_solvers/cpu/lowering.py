"""What the primitives share that become the engine on one CPU, and JAX code elsewhere.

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

from jaxjd._solvers.contracts import Method
from jaxjd._solvers.cpu import loader
from jaxjd._solvers.iterations import jacobi, lbfgs, pham, wedge
from jaxjd._solvers.problems.criteria import LeastSquares, LogDet, LogDetOfOne
from jaxjd._solvers.problems.definite import Definite
from jaxjd._solvers.problems.semidefinite import RoughSemidefinite, Semidefinite
from jaxjd._solvers.problems.square import Square, Symmetric

#: What the engine has, by the names that `src/handler.cc` knows.
_KINDS: dict[Any, str] = {
    Definite: "definite",
    Square: "square",
    Symmetric: "symmetric",
    Semidefinite: "semidefinite",
    RoughSemidefinite: "rough_semidefinite",
}
_CRITERIA: dict[Any, str] = {
    LogDet: "logdet",
    LeastSquares: "least_squares",
    LogDetOfOne: "least_squares",
}
_ITERATIONS: dict[Any, str] = {
    lbfgs.iterate: "lbfgs",
    wedge.iterate: "wedge",
    wedge.ffdiag: "ffdiag",
    wedge.uwedge: "uwedge",
    pham.iterate: "pham",
    jacobi.iterate: "jacobi",
}


def serves(method: Method) -> bool:
    """Return whether the engine has this method, and is there."""
    kind = method.kind
    if not (
        type(kind) in _KINDS and type(kind.criterion) in _CRITERIA and method.iterate in _ITERATIONS
    ):
        return False
    if not (engine := loader.load()).loaded:
        loader.warn_of_fallback(engine.detail)
    return engine.loaded


def call_engine(
    context: Any, operands: Sequence[Any], method: Method, present: Sequence[bool], backward: bool
) -> Any:
    """Lower to the engine. `present` says which of its optional arrays the call has."""
    kind = method.kind
    return jax.ffi.ffi_lowering(loader.TARGET)(
        context,
        *operands,
        kind=_KINDS[type(kind)],
        criterion=_CRITERIA[type(kind.criterion)],
        iteration=_ITERATIONS[method.iterate],
        orthogonal=kind.criterion.orthogonal,
        follows_init=method.follows_init,
        backward=backward,
        n_components=np.int64(method.n_components),
        rank=np.int64(getattr(kind, "rank", method.n_components)),
        present=np.int64(sum(there << place for place, there in enumerate(present))),
        slack=np.float64(getattr(kind, "slack", 0)),
    )


def runs_here_alone(context: Any) -> bool:
    """Return whether a program that is lowered for a CPU will run here, on one device.

    JAX has no public way to tell an export. Should this one go, JAX's code serves every program.
    """
    try:
        module = context.module_context
        alone = getattr(module.axis_context, "num_devices", 1) == 1
        return alone and not module.lowering_parameters.for_export
    except AttributeError:
        reason = f"this release of jaxjd does not know how JAX {jax.__version__} marks an export"
        loader.warn_of_fallback(reason, "python -m pip install --upgrade jaxjd")
        return False


def new_primitive(
    name: str, in_jax: Callable[..., Sequence[Array]], on_engine: Callable[..., Any]
) -> Primitive:
    """Return a primitive that lowers to `in_jax`, or on a CPU `on_engine` unless that is None."""
    primitive, lower_to_jax = Primitive(name), mlir.lower_fun(in_jax, multiple_results=True)
    primitive.multiple_results = True

    @primitive.def_impl
    def eagerly(*operands: Array, **choices: Any) -> list[Array]:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(primitive.bind, **choices))(*operands)  # type: ignore[no-any-return]

    def lower_on_cpu(context: Any, *operands: Any, **choices: Any) -> Any:
        lowered = on_engine(context, *operands, **choices)
        return lower_to_jax(context, *operands, **choices) if lowered is None else lowered

    mlir.register_lowering(primitive, lower_to_jax)
    mlir.register_lowering(primitive, lower_on_cpu, platform="cpu")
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
