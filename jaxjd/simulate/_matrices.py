"""Sets of matrices to diagonalize."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.memory import require_memory
from jaxjd._numerics.exponential import expm_skew
from jaxjd._numerics.linalg import adjoint, hermitian_part, polar_factor
from jaxjd._numerics.settings import own_settings


class SimulatedSet(NamedTuple):
    """A set of matrices, and the truth behind it.

    Attributes
    ----------
    matrices : (K, N, N)
        The matrices to diagonalize.
    mixing : (N, M)
        The matrix whose inverse nearly diagonalizes them.

    See Also
    --------
    mixed : One of the functions that return it.
    """

    matrices: Array
    mixing: Array


def _sizes(n_matrices: int, n_channels: int) -> tuple[int, int]:
    count, size = (
        arrays.as_count("n_matrices", n_matrices),
        arrays.as_count("n_channels", n_channels),
    )
    # The set and its random factors, in at least single precision.
    require_memory("the set", 8 * count * size**2, "lower n_matrices or n_channels")
    return count, size


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
@own_settings
def _rotated(key: Array, count: int, size: int, dtype: DTypeLike, alpha: Array) -> SimulatedSet:
    shared_key, own_key, value_key = jax.random.split(key, 3)
    shared = alpha * jax.random.normal(shared_key, (size, size), dtype)
    blends = shared + (1 - alpha) * jax.random.normal(own_key, (count, size, size), dtype)
    blends = jnp.concatenate([shared[None], blends])
    rotations = jax.lax.map(expm_skew, blends - adjoint(blends))
    values = jax.random.normal(value_key, (count, 1, size), jnp.finfo(dtype).dtype) ** 2
    return SimulatedSet(
        hermitian_part((rotations[1:] * values) @ adjoint(rotations[1:])), rotations[0]
    )


@entry_point
def rotated(
    key: Array, n_matrices: int, n_channels: int, alpha: ArrayLike, *, dtype: DTypeLike = float
) -> SimulatedSet:
    """Draw positive semidefinite matrices by Algorithm 2 of the JADOC paper.

    `C_k = R_k D_k R_k*`, with χ²(1) eigenvalues and `R_k = exp(X_k − X_k*)`, where
    `X_k = α X + (1 − α) Z_k` for standard normal `X` and `Z_k`.

    Parameters
    ----------
    key : PRNG key
        The source of randomness.
    n_matrices, n_channels : int
        K and N.
    alpha : float
        With 1 the set is exactly diagonalizable, and with 0 the eigenvectors are independent.
    dtype : dtype
        Real or complex.

    Returns
    -------
    SimulatedSet
        Its `mixing` is the rotation of the shared part `α X` alone.

    See Also
    --------
    jaxjd.simulate.mixed : A set with a mixing that is not orthogonal.
    jaxjd.jadoc : An approximation for large semidefinite matrices.

    Examples
    --------
    >>> import jax
    >>> from jaxjd.simulate import rotated
    >>> rotated(jax.random.key(0), 10, 4, 0.9).matrices.shape
    (10, 4, 4)
    """
    key = arrays.as_key(key)
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    share = checks.read_share("alpha", alpha, jnp.finfo(dtype).dtype)
    return _rotated(key, *_sizes(n_matrices, n_channels), dtype, share)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
@own_settings
def _mixed(key: Array, count: int, size: int, dtype: DTypeLike, noise: Array) -> SimulatedSet:
    mixing_key, power_key, noise_key = jax.random.split(key, 3)
    mixing = jax.random.normal(mixing_key, (size, size), dtype)
    powers = jax.random.uniform(power_key, (count, 1, size), jnp.finfo(dtype).dtype)
    factors = jax.random.normal(noise_key, (count, size, size), dtype)
    matrices = (mixing * powers) @ adjoint(mixing) + noise * factors @ adjoint(factors)
    return SimulatedSet(hermitian_part(matrices), mixing)


@entry_point
def mixed(
    key: Array,
    n_matrices: int,
    n_channels: int,
    *,
    noise: ArrayLike = 0.01,
    dtype: DTypeLike = float,
) -> SimulatedSet:
    """Draw the positive definite matrices `C_k = A diag(u_k) A* + noise · R_k R_k*`.

    `A` and `R_k` are standard normal, and `u_k` is uniform on (0, 1).

    Parameters
    ----------
    key : PRNG key
        The source of randomness.
    n_matrices, n_channels : int
        K and N.
    noise : float
        With 0 the set is exactly diagonalizable.
    dtype : dtype
        Real or complex.

    Returns
    -------
    SimulatedSet
        Its `mixing` is `A`.

    See Also
    --------
    jaxjd.simulate.rotated : A set with similar eigenvectors.
    jaxjd.simulate.common_eigenvectors : A set with the same eigenvectors, and noise.
    jaxjd.metrics.amari_index : The error of a separation, as a sum of crosstalk.

    Examples
    --------
    >>> import jax
    >>> from jaxjd.simulate import mixed
    >>> mixed(jax.random.key(0), 10, 4).matrices.shape
    (10, 4, 4)
    """
    key = arrays.as_key(key)
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    level = checks.read_scalar("noise", noise, jnp.finfo(dtype).dtype, zero=True)
    return _mixed(key, *_sizes(n_matrices, n_channels), dtype, level)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
@own_settings
def _common_eigenvectors(
    key: Array, count: int, size: int, rank: int, noise_variance: Array, scale: Array
) -> SimulatedSet:
    basis_key, value_key, noise_key = jax.random.split(key, 3)
    basis = polar_factor(jax.random.normal(basis_key, (size, rank), scale.dtype))
    values = scale * jax.random.normal(value_key, (count, 1, rank), scale.dtype)
    noise = jnp.sqrt(noise_variance) * jax.random.normal(
        noise_key, (count, size, size), scale.dtype
    )
    return SimulatedSet((basis * values) @ basis.T + noise, basis)


@entry_point
def common_eigenvectors(
    key: Array,
    n_matrices: int,
    n_channels: int,
    n_components: int | None = None,
    *,
    noise_variance: ArrayLike = 0.1,
    scale: ArrayLike = 3.0,
    dtype: DTypeLike = float,
) -> SimulatedSet:
    """Draw `C_k = U diag(λ_k) Uᵀ + E_k`, the model of Zhong and Girolami.

    `U` is uniform with orthonormal columns, the eigenvalues are normal, and `E_k` has N²
    independent normal entries. The matrices are neither symmetric nor definite.

    Parameters
    ----------
    key : PRNG key
        The source of randomness.
    n_matrices, n_channels : int
        K and N.
    n_components : int, optional
        The number M of columns of `U`, by default N.
    noise_variance : float
        The variance of each entry of `E_k`.
    scale : float
        The standard deviation of the eigenvalues.
    dtype : dtype
        The precision of the result.

    Returns
    -------
    SimulatedSet
        Its `mixing` is `U`.

    See Also
    --------
    jaxjd.simulate.mixed : A set with a mixing that is not orthogonal.
    jaxjd.bayes.diagonalize : The posterior for matrices with the same noise on every entry.

    Examples
    --------
    >>> import jax
    >>> from jaxjd.simulate import common_eigenvectors
    >>> common_eigenvectors(jax.random.key(0), 10, 4, 2).matrices.shape
    (10, 4, 4)
    """
    key = arrays.as_key(key)
    count, size = _sizes(n_matrices, n_channels)
    rank = arrays.as_count(
        "n_components", size if n_components is None else n_components, most=size
    )
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    variance = checks.read_scalar("noise_variance", noise_variance, dtype, zero=True)
    return _common_eigenvectors(
        key, count, size, rank, variance, checks.read_scalar("scale", scale, dtype)
    )
