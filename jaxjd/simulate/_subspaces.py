"""Data that lie near a subspace, as in Besson, Dobigeon and Tourneret (2011)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.memory import require_memory
from jaxjd._numerics.settings import own_settings


@functools.partial(jax.jit, static_argnums=2)
@own_settings
def _snapshots(key: Array, basis: Array, count: int, snr: Array, noise_variance: Array) -> Array:
    size, rank = basis.shape
    normal = jax.random.normal(key, (count, size + rank), basis.dtype)
    return jnp.sqrt(noise_variance) * (
        normal[:, size:] * jnp.sqrt(snr) @ basis.T + normal[:, :size]
    )


@entry_point
def snapshots(
    key: Array, basis: ArrayLike, n_samples: int, *, snr: ArrayLike, noise_variance: ArrayLike = 1.0
) -> Array:
    """Draw normal snapshots with the covariance `σ² (U diag(snr) Uᵀ + I)`.

    Parameters
    ----------
    key : PRNG key
        The source of randomness.
    basis : (N, p)
        `U`, with orthonormal columns.
    n_samples : int
        The number of snapshots.
    snr : float or (p,)
        The ratio of signal power to noise power, for all columns or for each.
    noise_variance : float
        The variance `σ²` of the white noise.

    Returns
    -------
    (n_samples, N)
        One snapshot in each row.

    See Also
    --------
    jaxjd.subspace.mmsd : Estimate the subspace from them.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.simulate import snapshots
    >>> snapshots(jax.random.key(0), np.eye(6, 2), 20, snr=10).shape
    (20, 6)
    """
    key = arrays.as_key(key)
    columns = arrays.real_array("basis", basis)
    checks.require_axes("basis", columns, "N", "p")
    checks.require_orthonormal("basis", columns)
    ratios = checks.read_array("snr", snr, columns.dtype, (), columns.shape[1:])
    checks.require_positive("snr", ratios, zero=True)
    variance = checks.read_scalar("noise_variance", noise_variance, columns.dtype)
    count = arrays.as_count("n_samples", n_samples)
    require_memory("the snapshots", 2 * columns.itemsize * count * len(columns), "lower n_samples")
    return _snapshots(key, columns, count, ratios, variance)


class SimulatedImage(NamedTuple):
    """A hyperspectral image, and what it was made of.

    Attributes
    ----------
    pixels : (..., n_bands)
        The spectrum of each pixel.
    abundances : (..., R)
        The share of each material in each pixel.
    endmembers : (R, n_bands)
        The spectra of the pure materials.
    interactions : (..., R (R − 1) / 2)
        The strength of the nonlinear term of each pair of materials.

    See Also
    --------
    bilinear_image : The function that returns it.
    """

    pixels: Array
    abundances: Array
    endmembers: Array
    interactions: Array


@jax.jit
@own_settings
def _generalized_bilinear(
    key: Array, endmembers: Array, interactions: Array, noise_variance: Array
) -> SimulatedImage:
    share_key, noise_key = jax.random.split(key)
    shares = jax.random.exponential(
        share_key, (*interactions.shape[:-1], len(endmembers)), endmembers.dtype
    )
    shares = shares / jnp.sum(shares, -1, keepdims=True)
    first, second = np.triu_indices(len(endmembers), 1)
    products = interactions * shares[..., first] * shares[..., second]
    pixels = shares @ endmembers + products @ (endmembers[first] * endmembers[second])
    noise = jnp.sqrt(noise_variance) * jax.random.normal(noise_key, pixels.shape, pixels.dtype)
    return SimulatedImage(pixels + noise, shares, endmembers, interactions)


@entry_point
def generalized_bilinear(
    key: Array, endmembers: ArrayLike, interactions: ArrayLike, *, noise_variance: ArrayLike = 0.0
) -> SimulatedImage:
    """Draw pixels `Σ_r a_r m_r + Σ_{i<j} γ_ij a_i a_j m_i ⊙ m_j`, with `a` uniform on the simplex.

    Parameters
    ----------
    key : PRNG key
        The source of randomness.
    endmembers : (R, n_bands)
        The spectra `m_r` of the pure materials.
    interactions : (..., R (R − 1) / 2)
        The `γ_ij ≥ 0` of each pixel, for the pairs in the order of `np.triu_indices`.
    noise_variance : float
        The variance `σ²` of the white noise.

    Returns
    -------
    SimulatedImage
        The pixels, and what they were made of.

    See Also
    --------
    bilinear_image : A whole image of such pixels.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.simulate import generalized_bilinear
    >>> generalized_bilinear(jax.random.key(0), np.ones((3, 7)), np.zeros((50, 3))).pixels.shape
    (50, 7)
    """
    key = arrays.as_key(key)
    spectra, gammas = arrays.real_arrays(endmembers=endmembers, interactions=interactions)
    checks.require_axes("endmembers", spectra, "R", "n_bands")
    checks.require_finite("endmembers", spectra)
    n_pairs = len(spectra) * (len(spectra) - 1) // 2
    checks.require_shape("interactions", gammas, (*gammas.shape[:-1], n_pairs))
    checks.require_positive("interactions", gammas, zero=True)
    variance = checks.read_scalar("noise_variance", noise_variance, spectra.dtype, zero=True)
    return _generalized_bilinear(key, spectra, gammas, variance)  # type: ignore[no-any-return]


@entry_point
def bilinear_image(
    key: Array,
    size: int = 50,
    n_bands: int = 100,
    *,
    noise_variance: ArrayLike = 0.0,
    dtype: DTypeLike = float,
) -> SimulatedImage:
    """Draw the synthetic image of the MMSD paper, from three materials.

    Only the first two interact, and only in the upper left quarter, where
    `interactions[..., 0]` rises from 0 at the centre of the image to 1 in the corner. Smooth
    random reflectances stand in for the paper's spectral library.

    Parameters
    ----------
    key : PRNG key
        The source of randomness.
    size : int
        The height and the width, in pixels.
    n_bands : int
        The length of each spectrum.
    noise_variance : float
        The variance `σ²` of the white noise.
    dtype : dtype
        The precision of the result.

    Returns
    -------
    SimulatedImage
        The pixels, and what they were made of.

    See Also
    --------
    jaxjd.subspace.nonlinearity_map : Find the pixels that are not mixed linearly.

    Examples
    --------
    >>> import jax
    >>> from jaxjd.simulate import bilinear_image
    >>> bilinear_image(jax.random.key(0), 10, 7).pixels.shape
    (10, 10, 7)
    """
    key = arrays.as_key(key)
    size, dtype = arrays.as_count("size", size, 2), jax.dtypes.canonicalize_dtype(dtype)
    n_bands = arrays.as_count("n_bands", n_bands)
    require_memory("the image", 2 * np.dtype(dtype).itemsize * size**2 * n_bands, "lower size")
    spectra_key, pixel_key = jax.random.split(key)
    orders = np.arange(1, 9)[:, None]
    waves = np.cos(np.pi * orders * np.linspace(0, 1, n_bands)) / orders
    endmembers = jax.nn.sigmoid(jax.random.normal(spectra_key, (3, 8), dtype) @ waves.astype(dtype))
    reach = np.maximum(1 - np.arange(size) / (size // 2), 0)
    interactions = np.zeros((size, size, 3), dtype)
    interactions[..., 0] = (
        np.hypot(reach[:, None], reach) / np.sqrt(2) * (reach[:, None] * reach > 0)
    )
    return generalized_bilinear(pixel_key, endmembers, interactions, noise_variance=noise_variance)
