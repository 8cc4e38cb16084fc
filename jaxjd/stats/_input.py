"""Reading points, parameters and weights.

A `read_*` or `require_*` function raises an error for bad values that it can see. Its twin
`*_or_nan` applies the same test to traced values, and multiplies a bad batch element by NaN, which
also spoils its derivatives.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import belongs_on_host, namespace, on_host, widen
from jaxjd._numerics.linalg import ORTHONORMAL_TOLERANCE, nan_unless
from jaxjd._numerics.units import shares_or_nan

#: A mean square below this may be all that is left of a zero which was rounded in single precision.
LEAST_MEAN_SQUARE = 1e-12


@contextlib.contextmanager
def _remedy(advice: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error}; {advice}") from None


def squared_norms(vectors: AnyArray) -> AnyArray:
    """Return `|x|²` of vectors (..., N). NumPy's `sum` is slow along a short axis."""
    return np.einsum("...i,...i", vectors, vectors) if on_host(vectors) else (vectors**2).sum(-1)


def is_unit(points: AnyArray) -> AnyArray:
    """Return which vectors (..., N) have unit norm, in NumPy or in JAX."""
    return abs(squared_norms(points) ** 0.5 - 1) <= ORTHONORMAL_TOLERANCE


def is_symmetric(matrices: AnyArray) -> AnyArray:
    """Return which matrices are finite, and symmetric up to rounding."""
    return checks.symmetric_entries(matrices).all((-2, -1))


def _require_finite_parameter(name: str, values: AnyArray) -> None:
    with _remedy(f"check how {name} was computed"):
        checks.require_finite(name, values)


def read_matrix(A: Any, check_values: bool = True) -> AnyArray:
    """Return symmetric matrices (..., N, N)."""
    matrix = arrays.real_array("A", checks.widened_symmetric(A))
    checks.require_axes("A", matrix, "N", "N", batch=True)
    if check_values:
        _require_finite_parameter("A", matrix)
        checks.require_symmetric("A", matrix)
    return matrix


def read_vector(c: Any, check_values: bool = True) -> AnyArray:
    """Return finite vectors (..., N)."""
    vector = arrays.real_array("c", c)
    checks.require_axes("c", vector, "N", batch=True)
    if check_values:
        _require_finite_parameter("c", vector)
    return vector


def require_points(points: AnyArray) -> None:
    """Check that the last axis holds unit vectors."""
    checks.require_axes("x", points, "N", batch=True)
    with _remedy("remove that point"):
        checks.require_finite("x", points)
    if not arrays.is_traced(points):
        values = np.asarray(points)
        with np.errstate(over="ignore"):
            bad = ~is_unit(values)
        if bad.any():
            index = arrays.first_index(bad)
            norm = np.hypot.reduce(abs(values[index]).astype(float))
            remedy = "divide each point by its norm" if norm else "remove that point"
            if values.ndim > 1 and is_unit(values.mT.clip(-2, 2)).all():
                remedy = "transpose x, since each point is a row"
            raise ValueError(
                f"{arrays.subscript('x', index)} must be a unit vector, but has norm {norm:.4g}; "
                + remedy
            )


def unit_or_nan(points: AnyArray) -> AnyArray:
    """Return nearly unit vectors scaled to unit norm, and NaN for any others.

    Points on the host have been checked already, and come back in double precision.
    """
    points = widen(points)
    units = points / namespace(points).sqrt(squared_norms(points))[..., None]
    return units if on_host(points) else nan_unless(is_unit(points)[..., None], units)


def sample_or_nan(points: AnyArray, weights: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return `unit_or_nan` of the points, and their shares (..., n_samples, 1) of the weight."""
    if not on_host(weights):
        return unit_or_nan(points), shares_or_nan(weights)[..., None]
    ratios = widen(weights) / weights.max(-1, keepdims=True)
    return unit_or_nan(points), (ratios / ratios.sum(-1, keepdims=True))[..., None]


def require_match(points: AnyArray, name: str, parameter: AnyArray, own_axes: int) -> None:
    """Check that points go with a parameter which has `own_axes` axes after its batch axes."""
    if points.shape[-1:] != parameter.shape[-1:]:
        raise ValueError(
            f"x must have shape (..., {parameter.shape[-1]}) to go with {name}, but has shape "
            f"{points.shape}; each point is a row"
        )
    checks.require_broadcast(x=points.shape[:-1], **{name: parameter.shape[:-own_axes]})


def read_sample(x: Any, weights: Any) -> tuple[AnyArray, AnyArray]:
    """Return unit vectors (..., n_samples, N), and weights (..., n_samples) in their precision.

    A point of weight zero may be padding of any value, which is replaced.
    """
    # On JAX's arrays even the checks would compile for each number of points.
    x, weights = (
        np.asarray(given) if isinstance(given, Array) and belongs_on_host(given) else given
        for given in (x, weights)
    )
    points = arrays.real_array("x", x)
    checks.require_axes("x", points, "n_samples", "N", batch=True)
    with _remedy("give each point a finite weight of at least 0, and some point a positive one"):
        shares = checks.read_weights(weights, points.shape[-2], points.dtype)
    checks.require_broadcast(x=points.shape[:-2], weights=shares.shape[:-1])
    if weights is not None:
        traced = arrays.is_traced(points) or arrays.is_traced(shares)
        with np.errstate(over="ignore"):
            padding = (shares == 0) & ~is_unit(points)
        if traced or padding.any():
            filler = np.eye(1, points.shape[-1], dtype=points.dtype)[0]
            points = (jnp if traced else np).where(padding[..., None], filler, points)
    require_points(points)
    return points, shares


def require_fit(degenerate: Array, points: AnyArray, cause: str, remedy: str) -> None:
    """Check that no sample in a batch is `degenerate`, which means that it admits no fit."""
    if arrays.is_traced(degenerate) or not np.any(degenerate):
        return
    index = arrays.first_index(np.asarray(degenerate))
    own_index = degenerate.shape == points.shape[:-2]
    name = arrays.subscript("x", index) if own_index else f"x in element {list(index)} of the batch"
    if points.dtype == np.float32:
        remedy += f". If their spread is small but real, pass float64 and {arrays.ENABLE_X64}"
    raise ValueError(
        f"{name} admits no fit: its points of positive weight {cause}, as far as {points.dtype} "
        f"can tell, so the likelihood has no maximum; {remedy}"
    )
