"""Telling NumPy's arrays from JAX's, and the operations that go entry by entry."""

import importlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._arguments.arrays import AnyArray


def on_host(tree: Any) -> bool:
    """Return whether an array or a pytree is NumPy's. Only then may shapes depend on its values."""
    if isinstance(tree, np.ndarray):
        return True
    return not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(tree))


def namespace(array: AnyArray) -> Any:
    """Return `numpy` or `jax.numpy`."""
    return np if on_host(array) else jnp


def special_functions(array: AnyArray) -> Any:
    """Return `scipy.special` or JAX's version of it, both of which are slow to import."""
    return importlib.import_module("scipy.special" if on_host(array) else "jax.scipy.special")


def stop_gradient(tree: Any) -> Any:
    return tree if on_host(tree) else lax.stop_gradient(tree)


def may_hold(condition: AnyArray) -> bool:
    """Return whether a condition can be true. In JAX its value is not known, so it can."""
    return bool(condition) if on_host(condition) else True


def widen(array: AnyArray) -> AnyArray:
    """Return the array in the precision of the computation, which on the host is double."""
    return array.astype(np.promote_types(array.dtype, float)) if on_host(array) else array


def reciprocal(values: AnyArray) -> AnyArray:
    """Return `1 / x`, and zero where `x` is."""
    xp = namespace(values)
    return xp.where(values == 0, 0, 1 / xp.where(values == 0, 1, values))


def constant_scale(values: AnyArray, axis: int | tuple[int, ...] | None = None) -> AnyArray:
    """Return the largest absolute value along `axis`, or 1 where all are zero, as a constant."""
    largest = abs(stop_gradient(values)).max(axis, keepdims=axis is not None)
    return namespace(values).where(largest > 0, largest, 1)
