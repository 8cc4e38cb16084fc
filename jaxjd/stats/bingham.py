"""The Bingham distribution, with density proportional to `exp(xᵀ A x)` on the unit sphere.

It describes axes, since `x` and `−x` are equally likely. Adding a multiple of the identity to `A`
leaves the distribution as it is. Derivatives hold at repeated eigenvalues and at zero too.
"""

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._arrays import deliver, namespace, on_host
from jaxjd._numerics.linalg import hermitian_part
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.sharding import on_any_mesh
from jaxjd.stats import _input
from jaxjd.stats._bingham_derivatives import (
    Density,
    Frame,
    log_normalizer_in_axes,
    scatter_in_axes,
)
from jaxjd.stats._bingham_fit import most_likely_matrix
from jaxjd.stats._placement import over_points

__all__ = ["fit", "log_normalizer", "logpdf", "scatter"]


@over_points(own_axes=2)
def _logpdf(points: AnyArray, matrix: AnyArray) -> Array:
    xp, density = namespace(points), Density.of(matrix)
    axes, exponent, offset = jax.device_get(density) if on_host(points) else density
    coordinates = xp.einsum("...i,...ij->...j", _input.unit_or_nan(points), axes, optimize=True)
    images = xp.einsum("...i,...ij->...j", coordinates, exponent, optimize=True)
    return deliver(xp.einsum("...i,...i", images, coordinates) - offset, points)  # type: ignore[no-any-return]


@entry_point
def logpdf(x: ArrayLike, A: ArrayLike) -> Array:
    """Return the log density `xᵀ A x − log_normalizer(A)`, by surface area.

    Parameters
    ----------
    x : (..., N)
        Unit vectors. A norm within 1e-3 of 1 is put down to rounding, and divided out.
    A : (..., N, N)
        Symmetric, of any rank and sign. Its batch axes broadcast with those of `x`.

    Returns
    -------
    (...)
        The log density of each point.

    See Also
    --------
    jaxjd.random.bingham : Draws from this distribution.
    fit : The `A` that makes a sample most likely.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.stats.bingham import logpdf
    >>> values = logpdf(np.eye(3), np.diag([5.0, 2.0, 0.0]))
    >>> [round(float(value), 2) for value in values]
    [-0.68, -3.68, -5.68]
    """
    points, matrix = arrays.real_arrays(x=x, A=checks.widened_symmetric(A))
    _input.require_points(points)
    matrix = _input.read_matrix(matrix)
    _input.require_match(points, "A", matrix, own_axes=2)
    return _logpdf(points, matrix)  # type: ignore[no-any-return]


@on_any_mesh
@jax.jit
@own_settings
def _log_normalizer(matrix: Array) -> Array:
    frame = Frame.of(matrix)
    return frame.top + log_normalizer_in_axes(frame.gaps, frame.change)


@entry_point
def log_normalizer(A: ArrayLike) -> Array:
    """Return the logarithm of the integral of `exp(xᵀ A x)` over the unit sphere.

    Parameters
    ----------
    A : (..., N, N)
        Symmetric, of any rank and sign.

    Returns
    -------
    (...)
        The log normalizer. At zero it is the logarithm of the sphere's area.

    See Also
    --------
    scatter : Its gradient.
    logpdf : The log density, which is more accurate than subtracting this from `xᵀ A x`.

    References
    ----------
    A. Kume and A. T. A. Wood (2005). Saddlepoint approximations for the Bingham and
    Fisher-Bingham normalising constants.
    https://doi.org/10.1093/biomet/92.2.465

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.stats.bingham import log_normalizer
    >>> bool(np.isclose(log_normalizer(np.zeros((3, 3))), np.log(4 * np.pi)))
    True
    """
    return _log_normalizer(_input.read_matrix(A))  # type: ignore[no-any-return]


@on_any_mesh
@jax.jit
@own_settings
def _scatter(matrix: Array) -> Array:
    _, gaps, axes, change = Frame.of(matrix)
    return hermitian_part(axes @ scatter_in_axes(gaps, change) @ axes.mT)


@entry_point
def scatter(A: ArrayLike) -> Array:
    """Return the second moments `E[x xᵀ]`, which are also the covariance, since the mean is zero.

    Parameters
    ----------
    A : (..., N, N)
        Symmetric, of any rank and sign.

    Returns
    -------
    (..., N, N)
        A positive definite matrix with trace 1 and the eigenvectors of `A`.

    See Also
    --------
    fit : The `A` whose scatter is that of a sample.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.stats.bingham import scatter
    >>> [round(float(value), 3) for value in scatter(np.diag([500.0, 0.0, 0.0])).diagonal()]
    [0.998, 0.001, 0.001]
    """
    return _scatter(_input.read_matrix(A))  # type: ignore[no-any-return]


@entry_point
def fit(x: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """Return the `A` of maximum likelihood.

    Parameters
    ----------
    x : (..., n_samples, N)
        Unit vectors, whose signs do not matter.
    weights : (..., n_samples), optional
        How much each point counts, by default equally. They must not be negative, and only their
        ratios matter. Their batch axes broadcast with those of `x`. A point of weight zero may
        have any value, so groups of unequal size can be padded into one batch.

    Returns
    -------
    (..., N, N)
        The symmetric matrix with trace zero whose `scatter` is the weighted mean of `x xᵀ`.

    Raises
    ------
    ValueError
        If the points of positive weight lie in a subspace, as fewer than N always do. They count
        as such if their mean square along some axis is below 5e-7 in float32, or 1e-12 in float64.

    See Also
    --------
    scatter : The moments that the fit matches.
    jaxjd.stats.von_mises_fisher.fit : The fit for directions whose sign matters.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd import random
    >>> from jaxjd.stats.bingham import fit
    >>> A = np.diag([4.0, 0.0, -4.0])
    >>> bool(np.abs(fit(random.bingham(jax.random.key(0), A, 10_000)) - A).max() < 0.5)
    True
    """
    points, weights = _input.read_sample(x, weights)
    count, size = points.shape[-2:]
    if count < size:
        raise ValueError(
            f"x admits no fit: it has {count} of the {size} points that would span the space, so "
            "the likelihood has no maximum; add points, each as a row"
        )
    matrix, degenerate = most_likely_matrix(points, weights)
    remedy = "add points, or fit their coordinates in a basis of that subspace"
    _input.require_fit(degenerate, points, "lie in a subspace", remedy)
    return matrix  # type: ignore[no-any-return]
