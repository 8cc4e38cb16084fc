"""Random unit vectors and orthonormal matrices."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxjd._arguments import arrays, checks
from jaxjd._numerics import loops
from jaxjd._numerics.linalg import falling_eigh, gram_schmidt, hermitian_part, unit_rows
from jaxjd._numerics.settings import own_settings
from jaxjd.random._rejection import Shape, first_accepted, read_shape

_NEWTON_STEPS = 24


@functools.partial(jax.jit, static_argnums=(1, 2))
@own_settings
def _uniform_stiefel(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return gram_schmidt(jax.random.normal(key, shape, dtype))


def uniform_stiefel(
    key: Array, n: int, p: int, shape: Shape = (), dtype: DTypeLike = float
) -> Array:
    """Draw matrices (*shape, n, p) with orthonormal columns, uniformly.

    Examples
    --------
    >>> uniform_stiefel(jax.random.key(0), 5, 2, shape=(10,)).shape
    (10, 5, 2)
    """
    size = arrays.as_count("n", n)
    full_shape = (*read_shape(shape), size, arrays.as_count("p", p, most=size))
    return _uniform_stiefel(key, full_shape, jax.dtypes.canonicalize_dtype(dtype))


@functools.partial(jax.jit, static_argnums=2)
@own_settings
def _bingham(key: Array, matrix: Array, shape: tuple[int, ...]) -> Array:
    """Reject from the angular central Gaussian with precision `1 + 2 g / b`.

    `g` are the gaps to the largest eigenvalue. Any `0 < b ≤ N` gives an exact draw, and the
    root of `Σ 1 / (b + 2 g) = 1` the fewest rejections.
    """
    size = matrix.shape[-1]
    values, vectors = falling_eigh(hermitian_part(matrix))
    gaps = values[..., :1] - values

    def newton_step(_: Array, b: Array) -> Array:
        terms = 1 / (b + 2 * gaps)
        return b + (terms.sum(-1, keepdims=True) - 1) / (terms**2).sum(-1, keepdims=True)

    b = jnp.clip(
        loops.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.ones_like(gaps[..., :1])), 1, size
    )

    def propose(key: Array) -> tuple[Array, Array]:
        normal = jax.random.normal(key, (*shape, size), matrix.dtype)
        point = unit_rows(normal * lax.rsqrt(b + 2 * gaps))
        s = (b[..., 0] + 2 * jnp.sum(gaps * point**2, -1)) / size
        return point, 0.5 * size * (1 - s + jnp.log(s))

    point = first_accepted(key, propose, 0.5 / size**0.5)
    return jnp.einsum("...ij,...j->...i", vectors, point)


def bingham(key: Array, A: ArrayLike, shape: Shape = ()) -> Array:
    """Draw unit vectors (*shape, N) with density proportional to `exp(xᵀ A x)`.

    Parameters
    ----------
    A : (..., N, N)
        Symmetric, of any rank and sign.

    References
    ----------
    J. T. Kent, A. M. Ganeiber and K. V. Mardia (2018). A new unified approach for the
    simulation of a wide class of directional distributions.
    """
    matrix = arrays.real_array("A", A)
    checks.require_axes("A", matrix, "N", "N", batch=True)
    checks.require_symmetric("A", matrix)
    return _bingham(key, matrix, read_shape(shape, matrix.shape[:-2]))


@functools.partial(jax.jit, static_argnums=2)
@own_settings
def _von_mises_fisher(key: Array, vector: Array, shape: tuple[int, ...]) -> Array:
    """Wood's rejection, in a form that loses no digits at any concentration `κ`.

    A uniform point at the angle `ψ` from the first axis is moved to the angle `φ` with
    `tan(φ / 2) = sqrt(b) tan(ψ / 2)`. A reflection then takes that axis to the mode.
    """
    size = vector.shape[-1]
    if size == 1:
        uniform = jax.random.uniform(key, (*shape, 1), vector.dtype)
        return jnp.sign(jax.nn.sigmoid(2 * vector) - uniform - jnp.finfo(vector.dtype).tiny)
    axis = jnp.eye(size, dtype=vector.dtype)[0]
    mode = unit_rows(jnp.where(jnp.all(vector == 0, -1, keepdims=True), axis, vector))
    kappa = jnp.sum(mode * vector, -1, keepdims=True)
    b = (size - 1) / (2 * kappa + jnp.hypot(2 * kappa, size - 1))

    def propose(key: Array) -> tuple[Array, Array]:
        uniform = unit_rows(jax.random.normal(key, (*shape, size), vector.dtype))
        near = 0.5 * jnp.sum((uniform + axis) ** 2, -1, keepdims=True)  # 1 + cos ψ
        far = 0.5 * jnp.sum((uniform - axis) ** 2, -1, keepdims=True)
        point = jnp.concatenate([near - b * far, 2 * jnp.sqrt(b) * uniform[..., 1:]], -1)
        s = ((1 + b) / (near + b * far))[..., 0]
        return unit_rows(point), (size - 1) * (1 - s + jnp.log(s))

    point = first_accepted(key, propose, 0.6)
    sign = jnp.where(mode[..., :1] < 0, -1, 1)
    normal = unit_rows(axis + sign * mode)
    return sign * (2 * normal * jnp.sum(normal * point, -1, keepdims=True) - point)


def von_mises_fisher(key: Array, c: ArrayLike, shape: Shape = ()) -> Array:
    """Draw unit vectors (*shape, N) with density proportional to `exp(cᵀ x)`.

    Parameters
    ----------
    c : (..., N)
        The mode times the concentration. Zero gives the uniform distribution.

    References
    ----------
    A. T. A. Wood (1994). Simulation of the von Mises Fisher distribution.
    """
    vector = arrays.real_array("c", c)
    checks.require_axes("c", vector, "N", batch=True)
    checks.require_finite("c", vector)
    return _von_mises_fisher(key, vector, read_shape(shape, vector.shape[:-1]))
