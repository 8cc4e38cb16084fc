"""Turning what users pass into arrays, and checking values wherever they are known."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

#: An array that may still be on the host. `jit` takes NumPy arrays faster than `jnp.asarray`.
AnyArray = Any

ENABLE_X64 = (
    "turn on double precision with jax.config.update('jax_enable_x64', True) "
    "or the environment variable JAX_ENABLE_X64=1"
)


def is_traced(*values: object) -> bool:
    """Return whether any of the values is being traced, so that its content is unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _has_mask(value: Any) -> bool:
    """Return whether an array, or any in nested lists, has a mask. NumPy would drop it."""
    if isinstance(value, list | tuple):
        return bool(value) and not np.isscalar(value[0]) and any(map(_has_mask, value))
    return bool(np.ma.is_masked(value))


def require_unmasked(name: str, value: Any) -> None:
    """Check that no entry is masked."""
    if _has_mask(value):
        raise ValueError(f"{name} has masked entries; fill or remove them")


def as_array(name: str, value: Any) -> AnyArray:
    """Return a numeric array, without moving or rounding it."""
    if (type(value) is np.ndarray and value.dtype.kind in "fc") or isinstance(value, Array):
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    require_unmasked(name, value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"the entries of {name} must all have the same shape") from error
    if array.dtype.kind not in "biufc" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} must be numeric, but has dtype {array.dtype}")
    return array


def working_dtype(*arrays: AnyArray) -> np.dtype:
    """Return the floating dtype, of at least single precision, that the input calls for."""
    return widest_dtype(jax.enable_x64.value, *[array.dtype for array in arrays])


@functools.cache
def widest_dtype(x64: bool, *dtypes: np.dtype) -> np.dtype:
    """The same for these dtypes, with x64 on or off."""
    inexact = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    single = all(jnp.finfo(dtype).bits <= 32 for dtype in inexact) and len(inexact) > 0
    single = single or not x64
    if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in inexact):
        return np.dtype(np.complex64 if single else np.complex128)
    return np.dtype(np.float32 if single else np.float64)


def cast(array: AnyArray, dtype: np.dtype) -> AnyArray:
    """Return `array` in `dtype`. Overflow gives infinity, which later checks report."""
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def float_array(name: str, value: Any) -> AnyArray:
    """Return a real or complex array in the precision that it calls for."""
    array = as_array(name, value)
    return cast(array, working_dtype(array))


def require_real(name: str, array: AnyArray) -> None:
    """Check that an array is not complex."""
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ValueError(f"{name} must be real, but has dtype {array.dtype}")


def real_array(name: str, value: Any, dtype: np.dtype | None = None) -> AnyArray:
    """Return a real array in `dtype`, or else in the precision that it calls for."""
    array = as_array(name, value)
    require_real(name, array)
    return cast(array, working_dtype(array) if dtype is None else dtype)


def weight_array(weights: Any, dtype: np.dtype) -> AnyArray:
    """Return weights in `dtype`. Only their ratios count, so wider ones are scaled to fit."""
    given = as_array("weights", weights)
    if (
        isinstance(given, np.ndarray)
        and given.dtype.kind == "f"
        and given.itemsize > dtype.itemsize
    ):
        largest = np.max(np.abs(np.atleast_1d(given)), -1, keepdims=True, initial=0)
        exponents = np.frexp(largest)[1].reshape(given.shape[:-1] + (1,) * bool(given.ndim))
        outside = np.abs(exponents) > np.finfo(dtype).maxexp // 2
        given = np.ldexp(given, -exponents * outside)
    return real_array("weights", given, dtype)


def real_arrays(**named: Any) -> list[AnyArray]:
    """Return real arrays in one precision, on which lists and Python numbers have no say.

    None stays None.
    """
    typed = [as_array(name, value) for name, value in named.items() if hasattr(value, "dtype")]
    strong = [array for array in typed if not getattr(array, "weak_type", False)]
    dtype = np.finfo(working_dtype(*strong)).dtype
    return [
        None if value is None else real_array(name, value, dtype) for name, value in named.items()
    ]


def as_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return a Python integer within its limits."""
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer (static under jit), not {value!r}") from None
    if count < least or (most is not None and count > most):
        limits = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{name} must be {limits}, not {count}")
    return count


def as_key(key: Any) -> Array:
    """Return typed PRNG keys, of a generator that `vmap` leaves as it is.

    Under `vmap` the `rbg` generators draw from the first key alone. A loop whose first batch
    element is done then repeats one draw for all others. So their keys seed Threefry instead.
    """
    if not jnp.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key):
        if getattr(key, "dtype", None) != jnp.uint32:
            raise ValueError(f"key must come from jax.random.key, not be a {type(key).__name__}")
        key = jax.random.wrap_key_data(key)
    if "rbg" not in key.dtype.name:
        return key  # type: ignore[no-any-return]
    # The two halves of such a key are often equal, so they must not cancel.
    words = jax.random.key_data(key)
    return jax.random.wrap_key_data(words[..., :2] + 2 * words[..., 2:], impl="threefry2x32")


def require_stack(matrices: AnyArray) -> None:
    """Check that `matrices` has the shape (..., K, N, N)."""
    shape = matrices.shape
    if len(shape) >= 3 and shape[-3] != 0 != shape[-2] == shape[-1]:
        return
    expected = f"matrices must have shape (..., K, N, N), not {shape}"
    if len(shape) == 2 and shape[0] == shape[1]:
        raise ValueError(f"{expected}; for a single matrix pass matrices[None]")
    if len(shape) >= 3 and shape[-3] == shape[-2] != shape[-1]:
        raise ValueError(f"{expected}; for a stack (N, N, K) pass np.moveaxis(matrices, -1, -3)")
    if len(shape) < 3 or shape[-2] != shape[-1]:
        raise ValueError(expected)
    raise ValueError(f"matrices is empty, with shape {shape}; K and N must be at least 1")


def subscript(name: str, index: tuple[int, ...]) -> str:
    """Return `name[i, j]`, or `name` for an empty index."""
    return f"{name}[{', '.join(str(position) for position in index)}]" if index else name


def first_index(mask: NDArray[np.bool_]) -> tuple[int, ...]:
    """Return the index of the first true entry."""
    return tuple(int(position) for position in np.unravel_index(np.argmax(mask), mask.shape))
