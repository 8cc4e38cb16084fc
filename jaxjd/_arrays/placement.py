"""The borders of a computation: where its input goes, and how solvers and users get its arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._arguments import arrays
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arrays.dispatch import on_host
from jaxjd._solution import Solution


def belongs_on_host(data: AnyArray) -> bool:
    """Return whether a user's array should be computed in NumPy."""
    if not is_eager_call() or isinstance(data, jax.core.Tracer) or data.size == 0:
        return False
    if isinstance(data, Array):
        return [device.platform for device in data.devices()] == ["cpu"]
    return jax.default_backend() == "cpu"


def placed(data: AnyArray, host: bool) -> AnyArray:
    """Return the array as NumPy's if it is for the `host`, and else as JAX's."""
    return np.asarray(data) if host else jnp.asarray(arrays.float_array("data", data))


def call_solver(solver: Callable[..., Solution], matrices: AnyArray, **options: Any) -> Solution:
    """Solve. Matrices on the host keep their double precision, and get a solution there."""
    if not on_host(matrices):
        return solver(matrices, **options)
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, solver(matrices, **options))  # type: ignore[no-any-return]


def deliver(tree: Any, like: AnyArray) -> Any:
    """Return results of the host as JAX's, in the precision that JAX would compute `like` in."""
    if not on_host(like):
        return tree
    real = np.finfo(jax.dtypes.canonicalize_dtype(like.dtype)).dtype
    dtypes = {"f": real, "c": np.promote_types(real, np.complex64)}

    def convert(array: Any) -> Array:
        array = np.asarray(array)
        with np.errstate(over="ignore"):
            return jax.device_put(
                array.astype(dtypes.get(array.dtype.kind, array.dtype), copy=False)
            )

    return jax.tree.map(convert, tree)
