"""Minimum mean square distance (MMSD) estimates of a subspace, in closed form.

After Besson, Dobigeon and Tourneret (2011). The distance is `‖U Uᵀ − V Vᵀ‖_F`. For the
models without a closed form, see `jaxjd.bayes.subspace`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.subspace_model import OWN_AXES, SubspaceModel
from jaxjd._numerics.eigenspace import Spectrum, leading_basis, principal_span, weighted_span
from jaxjd._numerics.linalg import gram_schmidt, magnitude
from jaxjd._numerics.long_sums import cross_products
from jaxjd._numerics.settings import own_settings
from jaxjd._numerics.units import shares_or_nan
from jaxjd._parallel.batch_axes import index_blocks, over_batch

__all__ = ["mean", "mmsd", "nonlinearity_map"]

#: The pixels whose distances to all others are held at once.
_PIXELS_AT_ONCE = 128


@jax.jit
@own_settings
def _mmsd(model: SubspaceModel) -> Array:
    def estimate(model: SubspaceModel) -> Array:
        rows = jnp.concatenate([model.prior_basis.T, model.scaled_data()])
        of_prior = np.arange(len(rows)) < model.prior_basis.shape[1]
        return principal_span(rows, jnp.where(of_prior, model.concentration, 1), model.prior_basis)

    return over_batch(estimate, model, OWN_AXES)


@entry_point
def mmsd(
    data: ArrayLike, prior_basis: ArrayLike, *, concentration: ArrayLike, noise_variance: ArrayLike
) -> Array:
    """Estimate the subspace of `y = U s + noise` under the prior `etr(κ Uᵀ Ū Ūᵀ U)`.

    The estimate is the leading eigenspace of `κ Ū Ūᵀ + Yᵀ Y / 2σ²`. It is differentiable in
    all arguments, and needs no more snapshots than one. For complex snapshots `y` with circular
    noise of variance `σ²`, the matrix is `κ Ū Ū* + Σ y y* / σ²`.

    Parameters
    ----------
    data : (..., n_samples, N)
        `Y`, real or complex, which is not centred.
    prior_basis : (..., N, p)
        `Ū`, with orthonormal columns.
    concentration : (...)
        `κ ≥ 0`. Zero gives the plain SVD. The derivative in `κ` is NaN there, unless there are at
        least N − p snapshots.
    noise_variance : (...)
        `σ²`.

    Returns
    -------
    (..., N, p)
        Orthonormal columns: those of `Ū`, projected onto the subspace and orthonormalized.

    See Also
    --------
    jaxjd.bayes.subspace : The posterior of a subspace, for all models and priors.
    jaxjd.subspace.nonlinearity_map : That estimate for each pixel of an image.

    References
    ----------
    O. Besson, N. Dobigeon and J.-Y. Tourneret (2011). Minimum mean square distance estimation of
    a subspace.
    https://doi.org/10.48550/arXiv.1101.3462

    Examples
    --------
    >>> from jaxjd.subspace import mmsd
    >>> basis = mmsd([[3.0, 3.0]], [[1.0], [0.0]], concentration=24, noise_variance=0.5)
    >>> [round(entry, 4) for entry in (10 * basis[:, 0] ** 2).tolist()]
    [9.0, 1.0]
    """
    return _mmsd(
        SubspaceModel.read(data, prior_basis, concentration, noise_variance, allow_complex=True)
    )


@jax.jit
@own_settings
def _mean(bases: Array, weights: Array) -> Array:
    def average(arguments: tuple[Array, Array]) -> Array:
        bases, weights = arguments
        _, size, rank = bases.shape
        rows = bases.mT.reshape(-1, size)
        return weighted_span(rows, jnp.repeat(shares_or_nan(weights), rank), bases[0])

    return over_batch(average, (bases, weights), (3, 1))


@entry_point
def mean(bases: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
    """Return the subspace of least mean squared distance to the given ones.

    It is the leading eigenspace of the mean projector, so the choice of each basis within
    its span does not matter.

    Parameters
    ----------
    bases : (..., n_bases, N, p)
        With orthonormal columns.
    weights : (..., n_bases), optional
        The weight of each basis.

    Returns
    -------
    (..., N, p)
        Orthonormal columns.

    See Also
    --------
    jaxjd.metrics.subspace_distance : The distance between two subspaces.

    Examples
    --------
    >>> from jaxjd.subspace import mean
    >>> round(float(mean([[[0.8], [0.6]], [[0.8], [-0.6]]])[0, 0]), 4)
    1.0
    """
    stack = arrays.real_array("bases", bases)
    checks.require_axes("bases", stack, "n_bases", "N", "p", batch=True)
    checks.require_orthonormal("bases", stack)
    shares = checks.read_weights(weights, stack.shape[-3], stack.dtype)
    checks.require_broadcast(bases=stack.shape[:-3], weights=shares.shape[:-1])
    return _mean(stack, shares)


@functools.partial(jax.jit, static_argnums=(1, 2))
@own_settings
def _nonlinearity_map(pixels: Array, rank: int, n_neighbors: int, eta: Array) -> Array:
    pixels = pixels - jnp.mean(pixels, 0)
    unit = magnitude(pixels)
    pixels = pixels / unit
    scatter = cross_products(pixels, pixels)
    basis = leading_basis(rank, scatter, Spectrum.of(scatter))
    norms, count = jnp.sum(pixels**2, 1), len(pixels)

    def distance_at(index: Array) -> Array:
        closeness = lax.stop_gradient(2 * pixels @ pixels[index] - norms - norms[index])
        closeness = jnp.where(jnp.arange(count) == index, jnp.inf, closeness)
        # Only float32 has a fast `top_k`, and rounding the finished distances keeps their order.
        local = pixels[lax.top_k(closeness.astype(jnp.float32), n_neighbors + 1)[1]]
        factor = jnp.concatenate([jnp.sqrt(eta) / unit * basis.T, local])
        gram = factor @ factor.T
        estimate = gram_schmidt(factor.T @ leading_basis(rank, gram, Spectrum.of(gram)))
        return 2 * jnp.sum((estimate - basis @ (basis.T @ estimate)) ** 2)

    blocks = index_blocks(count, _PIXELS_AT_ONCE)
    return lax.map(jax.checkpoint(jax.vmap(distance_at)), blocks).ravel()[:count]


@entry_point
def nonlinearity_map(
    pixels: ArrayLike, n_components: int, *, n_neighbors: int, eta: ArrayLike
) -> Array:
    """Measure how far each pixel of a hyperspectral image is from the linear mixing model.

    The centred pixels give the principal subspace `Ū`. Each pixel and its nearest spectra
    then give an MMSD estimate with `Ū` as the prior, and the map is its squared distance
    to `Ū`. Time is quadratic in the number of pixels, and memory is linear.

    Parameters
    ----------
    pixels : (n_pixels, n_bands) or (height, width, n_bands)
        One image. For a batch use `jax.vmap`.
    n_components : int
        The number of pure materials, less one.
    n_neighbors : int
        The number of other pixels that join each pixel.
    eta : float
        `2 σ² κ`, the weight of the prior in squared units of the pixels. Zero gives the
        local SVD, which mostly shows noise.

    Returns
    -------
    (n_pixels,) or (height, width)
        Between 0 and `2 n_components`.

    See Also
    --------
    jaxjd.subspace.mmsd : The estimate in closed form.

    Examples
    --------
    >>> import jax, jaxjd
    >>> from jaxjd.subspace import nonlinearity_map
    >>> image = jaxjd.simulate.bilinear_image(jax.random.key(0), 10, 7)
    >>> nonlinearity_map(image.pixels, 2, n_neighbors=3, eta=0.5).shape
    (10, 10)
    """
    image = arrays.real_array("pixels", pixels)
    checks.require_axes("pixels", image, *("height", "n_pixels", "n_bands")[image.ndim != 3 :])
    checks.require_finite("pixels", image)
    flat = image.reshape(-1, image.shape[-1])
    rank = arrays.as_count("n_components", n_components, most=flat.shape[1])
    neighbors = arrays.as_count("n_neighbors", n_neighbors, 0, len(flat) - 1)
    weight = checks.read_scalar("eta", eta, flat.dtype, zero=True)
    if not arrays.is_traced(weight) and weight == 0 and neighbors + 1 < rank:
        raise ValueError(f"with eta=0, n_neighbors must be at least n_components − 1 = {rank - 1}")
    return _nonlinearity_map(flat, rank, neighbors, weight).reshape(image.shape[:-1])
