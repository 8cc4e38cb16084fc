"""Checks on the values of arguments. They run on the host, and pass over traced arrays."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxjd._arguments.arrays import (
    AnyArray,
    first_index,
    is_traced,
    real_array,
    subscript,
    weight_array,
)
from jaxjd._numerics.linalg import ORTHONORMAL_TOLERANCE, asymmetry_level, epsilon, negative_level
from jaxjd._numerics.settings import own_settings

#: Each term of a covariance in half precision has rounded factors, and their sum is rounded too.
_HALF_EPSILONS = 4


def require_shape(name: str, array: AnyArray, *shapes: tuple[int, ...]) -> None:
    """Check that `array` has one of the shapes."""
    if array.shape not in shapes:
        wanted = " or ".join(str(shape) for shape in shapes)
        raise ValueError(f"{name} must have shape {wanted}, but has shape {array.shape}")


def require_axes(name: str, array: AnyArray, *axes: str, batch: bool = False) -> None:
    """Check that `array` has the named, non-empty axes. Axes of one name must be equal."""
    own = array.shape[-len(axes) :]
    sizes = dict(zip(axes, own, strict=False))
    fits = array.ndim >= len(axes) if batch else array.ndim == len(axes)
    if (
        not fits
        or 0 in own
        or any(sizes[axis] != size for axis, size in zip(axes, own, strict=True))
    ):
        wanted = ", ".join(("...",) * batch + axes)
        raise ValueError(f"{name} must have shape ({wanted}), but has shape {array.shape}")


def _refuse(name: str, values: np.ndarray, bad: np.ndarray, demand: str) -> None:
    if bad.any():
        index = first_index(bad)
        found = "NaN" if np.isnan(values[index]) else values[index]
        raise ValueError(f"{subscript(name, index)} is {found}, but must be {demand}")


def require_finite(name: str, array: AnyArray) -> None:
    """Check for NaN and infinity."""
    if not is_traced(array):
        values = np.asarray(array)
        _refuse(name, values, ~np.isfinite(values), "finite")


def require_positive(name: str, array: AnyArray, zero: bool = False) -> None:
    """Check that all entries are finite and positive, or non-negative if `zero` is allowed."""
    if not is_traced(array):
        values = np.asarray(array)
        good = np.isfinite(values) & (values >= 0 if zero else values > 0)
        _refuse(name, values, ~good, "finite and " + ("non-negative" if zero else "positive"))


def _averaged_where_rounded(matrices: AnyArray) -> AnyArray:
    xp, half = matrices.__array_namespace__(), 0.5 * matrices.astype(np.float32)
    deviations = xp.sqrt(abs(xp.linalg.diagonal(half)))
    sizes = _HALF_EPSILONS * deviations[..., None] * deviations[..., None, :]
    allowed = 2 * epsilon(matrices.dtype) * (sizes + abs(half).max((-2, -1), keepdims=True))
    return xp.where(abs(half - half.mT) <= allowed, half + half.mT, 2 * half)


_averaged_in_jax = jax.jit(own_settings(_averaged_where_rounded))


def widened_symmetric(matrices: Any) -> AnyArray:
    """Return square matrices in half precision as float32, without the asymmetry of their rounding.

    Anything else is returned as it is.
    """
    dtype = getattr(matrices, "dtype", None)
    if getattr(dtype, "itemsize", 0) != 2 or not jnp.issubdtype(matrices.dtype, jnp.floating):
        return matrices
    if matrices.ndim < 2 or not 0 != matrices.shape[-1] == matrices.shape[-2]:
        return matrices
    if not isinstance(matrices, np.ndarray):
        return _averaged_in_jax(matrices)
    with np.errstate(invalid="ignore"):
        return _averaged_where_rounded(matrices)


def symmetric_entries(matrices: AnyArray) -> AnyArray:
    """Return which entries mirror their transposes up to rounding, in NumPy or in JAX.

    A matrix with an entry that is not finite has none.
    """
    allowed = 2 * asymmetry_level(matrices.dtype) * abs(matrices).max((-2, -1), keepdims=True)
    return (abs(matrices - matrices.conj().mT) <= allowed) & (allowed < np.inf)


def require_symmetric(name: str, matrices: AnyArray) -> None:
    """Check that finite matrices are Hermitian up to rounding."""
    require_finite(name, matrices)
    if not is_traced(matrices):
        bad = ~symmetric_entries(np.asarray(matrices))
        if bad.any():
            *outer, row, column = first_index(bad)
            raise ValueError(
                f"{subscript(name, tuple(outer))} is not symmetric: entries [{row}, {column}] and "
                f"[{column}, {row}] differ; pass the mean of it and its transpose"
            )


def require_positive_definite(name: str, matrices: AnyArray) -> None:
    """Check that matrices are Hermitian and positive definite."""
    require_symmetric(name, matrices)
    if not is_traced(matrices):
        values = np.asarray(matrices)
        scales = np.sqrt(np.abs(np.diagonal(values, axis1=-2, axis2=-1)))
        scales = np.where(scales > 0, scales, 1)
        least = np.linalg.eigvalsh(values / scales[..., None] / scales[..., None, :])[..., 0]
        bad = least <= np.finfo(values.dtype).eps * values.shape[-1]
        if bad.any():
            raise ValueError(
                f"{subscript(name, first_index(bad))} is not positive definite; "
                "add a multiple of the identity to it"
            )


def require_semidefinite(name: str, matrices: AnyArray) -> None:
    """Check that matrices are Hermitian, with no eigenvalue further below zero than rounding."""
    require_symmetric(name, matrices)
    if not is_traced(matrices):
        values = np.linalg.eigvalsh(np.asarray(matrices))
        level = negative_level(values.shape[-1], epsilon(values.dtype))
        if np.any(bad := values[..., 0] < -level * values[..., -1]):
            raise ValueError(f"{subscript(name, first_index(bad))} has a negative eigenvalue")


def require_orthonormal(name: str, bases: AnyArray, along: str = "columns") -> None:
    """Check that matrices have orthonormal `"columns"` or `"rows"`."""
    require_finite(name, bases)
    if not is_traced(bases):
        values = np.asarray(bases) if along == "columns" else np.swapaxes(np.asarray(bases), -1, -2)
        gram = values.conj().swapaxes(-1, -2) @ values
        error = np.abs(gram - np.eye(values.shape[-1])).max((-2, -1))
        if np.any(error > ORTHONORMAL_TOLERANCE):
            index = first_index(error > ORTHONORMAL_TOLERANCE)
            raise ValueError(
                f"{subscript(name, index)} must have orthonormal {along}, but their inner products "
                f"are off by {error[index]:.2g}; orthonormalize them, as with np.linalg.qr"
            )


def require_unit_norm(name: str, vector: AnyArray) -> None:
    """Check that a finite vector has norm 1."""
    if not is_traced(vector) and abs((norm := np.linalg.norm(vector)) - 1) > ORTHONORMAL_TOLERANCE:
        raise ValueError(f"{name} must have unit norm, but has norm {norm:.4g}; divide it by that")


def require_proper_df(name: str, df: AnyArray, size: int) -> None:
    """Check the degrees of freedom of an inverse Wishart distribution of this `size`."""
    if not is_traced(df):
        values = np.asarray(df)
        demand = (
            f"finite and above {size - 1}: fewer degrees of freedom make the distribution improper"
        )
        _refuse(name, values, ~(np.isfinite(values) & (values > size - 1)), demand)


def require_choice(name: str, value: object, *choices: str) -> None:
    """Check that `value` is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def read_array(name: str, value: Any, dtype: np.dtype, *shapes: tuple[int, ...]) -> AnyArray:
    """Return a finite real array in `dtype` that has one of the shapes."""
    array = real_array(name, value, dtype)
    require_shape(name, array, *shapes)
    require_finite(name, array)
    return array


def read_signals(name: str, value: Any) -> AnyArray:
    """Return finite real signals (..., n_samples, n_channels)."""
    signals = real_array(name, value)
    require_axes(name, signals, "n_samples", "n_channels", batch=True)
    require_finite(name, signals)
    return signals


def read_scalar(name: str, value: Any, dtype: np.dtype, zero: bool = False) -> AnyArray:
    """Return a positive scalar in `dtype`, or a non-negative one if `zero` is allowed."""
    # The usual case takes a tenth of the time, which shows in a call on a small problem.
    if isinstance(value, float) and (1e-30 < value < 1e30 or (zero and value == 0)):
        return np.array(value, dtype)
    scalar = real_array(name, value, dtype)
    require_shape(name, scalar, ())
    require_positive(name, scalar, zero)
    return scalar


def read_share(name: str, value: Any, dtype: np.dtype) -> AnyArray:
    """Return a scalar between 0 and 1 in `dtype`."""
    share = read_scalar(name, value, dtype, zero=True)
    if not is_traced(share) and share > 1:
        raise ValueError(f"{name} must be between 0 and 1, not {value}")
    return share


def require_broadcast(**batches: tuple[int, ...]) -> None:
    """Check that the batch axes of the named arguments go together."""
    for (name, batch), (other, its) in itertools.combinations(batches.items(), 2):
        try:
            jnp.broadcast_shapes(batch, its)
        except (TypeError, ValueError):
            raise ValueError(
                f"the batch axes of {name}, {batch}, do not broadcast with those of {other}, "
                f"{its}; insert axes of length 1, as in {name}[:, None]"
            ) from None


def read_weights(weights: Any, count: int, dtype: np.dtype) -> AnyArray:
    """Return weights (..., count) in the precision of the real or complex `dtype`."""
    shares = weight_array(np.ones(count) if weights is None else weights, np.finfo(dtype).dtype)
    if shares.shape[-1:] != (count,):
        raise ValueError(
            f"weights must have shape ({count},), after any batch axes, "
            f"but has shape {shares.shape}"
        )
    require_positive("weights", shares, zero=True)
    require_positive("the largest of the weights", shares.max(-1, initial=0))
    return shares
