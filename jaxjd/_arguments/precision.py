"""Computing in the precision that was given, although JAX would round it."""

from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxjd._arguments.arrays import AnyArray

# JAX 0.9 has this function in its old place. Of no arrays, it returns the trace that is under way.
_find_top_trace = getattr(core, "find_top_trace", None) or jax.core.find_top_trace  # type: ignore[attr-defined, unused-ignore]

with jax.core.eval_context():
    _EAGER_TRACE = type(_find_top_trace(()))


def is_eager_call() -> bool:
    """Return whether no transformation of JAX, such as `jit` or `grad`, is under way."""
    return type(_find_top_trace(())) is _EAGER_TRACE


def would_be_rounded(array: AnyArray) -> bool:
    """Return whether an eager call has been given more digits than JAX keeps with x64 off.

    Under a transformation the answer is no: a traced program cannot mix the two settings.
    """
    if not isinstance(array, np.ndarray) or jax.enable_x64.value:
        return False
    kind, size = array.dtype.kind, array.dtype.itemsize
    return (kind in "biu" or size > (8 if kind == "c" else 4)) and is_eager_call()


def single_dtype(dtype: np.dtype) -> np.dtype:
    """Return the dtype that JAX puts in place of `dtype` with x64 off."""
    narrow = {"float64": "float32", "complex128": "complex64", "int64": "int32"}
    return np.dtype(narrow.get(dtype.name, dtype))


def in_single_precision(tree: Any) -> Any:
    """Round the arrays of a pytree to their `single_dtype`."""
    return jax.tree.map(lambda array: array.astype(single_dtype(array.dtype)), tree)
