"""The von Mises-Fisher distribution, with density proportional to `exp(cᵀ x)` on the unit sphere.

The vector `c` is the mode times the concentration, which SciPy calls `mu` and `kappa`. Zero gives
the uniform distribution, and derivatives hold there too.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._arrays import deliver, on_host, stop_gradient
from jaxjd._numerics.linalg import epsilon, nan_unless
from jaxjd._numerics.settings import own_settings
from jaxjd.stats import _input
from jaxjd.stats._placement import over_points
from jaxjd.stats._von_mises_fisher_integral import height_for, lift, remainder

__all__ = ["fit", "log_normalizer", "logpdf", "mean"]

#: Rounding moves points by about one epsilon. If they are closer to their mean than this many, it
#: would change the fitted concentration by more than a percent.
_LEAST_EPSILONS = 100


@jax.jit
@own_settings
def _density_terms(vector: Array) -> tuple[Array, Array, Array]:
    """`h − cᵀ x` equals `(h |x − c / h|² + N² / (4 h)) / 2`, in which nothing cancels."""
    size, (height, centre) = vector.shape[-1], lift(vector)
    return centre, height[..., 0], (size**2 / 8 / height + remainder(height, size, 0))[..., 0]


@over_points(own_axes=1)
def _logpdf(points: AnyArray, vector: AnyArray) -> Array:
    terms = _density_terms(vector)
    centre, height, offset = jax.device_get(terms) if on_host(points) else terms
    distances = _input.squared_norms(_input.unit_or_nan(points) - centre)
    return deliver(-(height / 2 * distances + offset), points)  # type: ignore[no-any-return]


@entry_point
def logpdf(x: ArrayLike, c: ArrayLike) -> Array:
    """Return the log density `cᵀ x − log_normalizer(c)`, by surface area.

    Parameters
    ----------
    x : (..., N)
        Unit vectors. A norm within 1e-3 of 1 is put down to rounding, and divided out.
    c : (..., N)
        The mode times the concentration. Its batch axes broadcast with those of `x`.

    Returns
    -------
    (...)
        The log density of each point.

    See Also
    --------
    jaxjd.random.von_mises_fisher : Draws from this distribution.
    fit : The `c` that makes a sample most likely.

    Examples
    --------
    >>> from jaxjd.stats.von_mises_fisher import logpdf
    >>> [round(float(value), 2) for value in logpdf([[0, 0, 1], [1, 0, 0]], [0, 0, 10.0])]
    [0.46, -9.54]
    """
    points, vector = arrays.real_arrays(x=x, c=c)
    _input.require_points(points)
    vector = _input.read_vector(vector)
    _input.require_match(points, "c", vector, own_axes=1)
    return _logpdf(points, vector)  # type: ignore[no-any-return]


@jax.jit
@own_settings
def _log_normalizer(vector: Array) -> Array:
    height, _ = lift(vector)
    return (height + remainder(height, vector.shape[-1], 0))[..., 0]


@entry_point
def log_normalizer(c: ArrayLike) -> Array:
    """Return the logarithm of the integral of `exp(cᵀ x)` over the unit sphere.

    With `κ = |c|` and `ν = N / 2 − 1`, the integral is `(2π)^(N/2) I_ν(κ) / κ^ν`.

    Parameters
    ----------
    c : (..., N)
        The mode times the concentration.

    Returns
    -------
    (...)
        The log normalizer. At zero it is the logarithm of the sphere's area.

    See Also
    --------
    mean : Its gradient.
    logpdf : The log density, which is more accurate than subtracting this from `cᵀ x`.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.stats.von_mises_fisher import log_normalizer
    >>> bool(np.isclose(log_normalizer([0, 0, 2.0]), np.log(4 * np.pi * np.sinh(2) / 2)))
    True
    """
    return _log_normalizer(_input.read_vector(c))  # type: ignore[no-any-return]


@jax.jit
@own_settings
def _mean(vector: Array) -> Array:
    height, centre = lift(vector)
    return (1 + remainder(height, vector.shape[-1], 1)) * centre


@entry_point
def mean(c: ArrayLike) -> Array:
    """Return the expectation `E[x]`, which lies inside the sphere.

    Parameters
    ----------
    c : (..., N)
        The mode times the concentration.

    Returns
    -------
    (..., N)
        A vector along `c` with norm below 1. Its Jacobian is the covariance of `x`.

    See Also
    --------
    fit : The `c` whose mean is that of a sample.

    Examples
    --------
    >>> from jaxjd.stats.von_mises_fisher import mean
    >>> [round(float(value), 3) for value in mean([0, 0, 10.0])]
    [0.0, 0.0, 0.9]
    """
    return _mean(_input.read_vector(c))  # type: ignore[no-any-return]


@jax.jit
@own_settings
def _matching_vector(centre: Array, spread: Array) -> tuple[Array, Array]:
    """Return the `c` whose mean is the `centre`, and whether the `spread` is too small for one."""
    size = centre.shape[-1]
    degenerate = spread < max(
        (_LEAST_EPSILONS * epsilon(centre.dtype)) ** 2, _input.LEAST_MEAN_SQUARE
    )
    if size == 1:
        # On two points the mean is `tanh c`, and the spread is `1 / cosh² c`.
        vector = jnp.arcsinh(centre / jnp.sqrt(spread))
    else:
        height = height_for(spread, size)
        vector = centre * height / (1 + remainder(height, size, 1))
    return nan_unless(~degenerate, vector), degenerate[..., 0]


@over_points(own_axes=0)
def _fit(points: AnyArray, weights: AnyArray) -> tuple[Array, Array]:
    """Return the fitted `c`, and whether all points are the same."""
    units, shares = _input.sample_or_nan(points, weights)
    # A second pass removes the rounding of the first sum, which could pass for a spread.
    centre = stop_gradient((shares * units).sum(-2, keepdims=True))
    centre += (shares * (units - centre)).sum(-2, keepdims=True)
    # This is `1 − |mean|²` without its cancellation.
    spread = (shares[..., 0] * _input.squared_norms(units - centre)).sum(-1, keepdims=True)
    return _matching_vector(*deliver((centre[..., 0, :], spread), points))  # type: ignore[no-any-return]


@entry_point
def fit(x: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """Return the `c` of maximum likelihood.

    Parameters
    ----------
    x : (..., n_samples, N)
        Unit vectors.
    weights : (..., n_samples), optional
        How much each point counts, by default equally. They must not be negative, and only their
        ratios matter. Their batch axes broadcast with those of `x`. A point of weight zero may
        have any value, so groups of unequal size can be padded into one batch.

    Returns
    -------
    (..., N)
        The vector whose `mean` is the weighted mean of the points. Its norm is the concentration.

    Raises
    ------
    ValueError
        If the points of positive weight are all the same. They count as such if their root mean
        square distance from their mean is below 1.2e-5 in float32, or 1e-6 in float64.

    See Also
    --------
    mean : The moments that the fit matches.
    jaxjd.stats.bingham.fit : The fit for axes, whose sign does not matter.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd import random
    >>> from jaxjd.stats.von_mises_fisher import fit
    >>> c = np.array([0.0, 3.0, 4.0])
    >>> bool(np.abs(fit(random.von_mises_fisher(jax.random.key(0), c, 10_000)) - c).max() < 0.3)
    True
    """
    points, weights = _input.read_sample(x, weights)
    vector, degenerate = _fit(points, weights)
    _input.require_fit(degenerate, points, "are all the same", "add points that differ")
    return vector  # type: ignore[no-any-return]
