"""Random unit vectors and orthonormal matrices."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.entry import entry_point
from jaxjd._numerics import loops
from jaxjd._numerics.linalg import epsilon, falling_eigh, gram_schmidt, hermitian_part, unit_rows
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.sharding import on_any_mesh
from jaxjd.random import _wood
from jaxjd.random._no_derivative import without_derivative
from jaxjd.random._quantile_slopes import quantile_slopes
from jaxjd.random._rejection import Shape, first_accepted, read_shape

_NEWTON_STEPS = 24
#: Below this concentration the density is uniform to rounding, and has no mode.
_FLAT_CONCENTRATION = 1e-4


@on_any_mesh
@functools.partial(jax.jit, static_argnums=(1, 2))
@own_settings
def _uniform_stiefel(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return gram_schmidt(jax.random.normal(key, shape, dtype))


@entry_point
def uniform_stiefel(
    key: Array, n: int, p: int, shape: Shape = (), dtype: DTypeLike = float
) -> Array:
    """Draw matrices with orthonormal columns, uniformly.

    Parameters
    ----------
    key : PRNG key
        The source of randomness.
    n, p : int
        The numbers of rows and of columns, with p ≤ n.
    shape : int or tuple of int
        The leading axes of the result.
    dtype : dtype
        The precision of the result.

    Returns
    -------
    (..., n, p)
        Independent draws.

    See Also
    --------
    jaxjd.mcmc.matrix_bmf : A kernel for matrices with orthonormal columns.

    Examples
    --------
    >>> import jax
    >>> from jaxjd.random import uniform_stiefel
    >>> uniform_stiefel(jax.random.key(0), 5, 2, shape=(10,)).shape
    (10, 5, 2)
    """
    key = arrays.as_key(key)
    size = arrays.as_count("n", n)
    full_shape = (*read_shape(shape), size, arrays.as_count("p", p, most=size))
    return _uniform_stiefel(key, full_shape, jax.dtypes.canonicalize_dtype(dtype))


@on_any_mesh
@functools.partial(jax.jit, static_argnames="shape")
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


@entry_point
def bingham(key: Array, A: ArrayLike, shape: Shape = ()) -> Array:
    """Draw unit vectors with density proportional to `exp(xᵀ A x)`.

    Parameters
    ----------
    key : PRNG key
        The source of randomness.
    A : (..., N, N)
        Symmetric, of any rank and sign.
    shape : int or tuple of int
        The leading axes of the result, with which any batch axes must broadcast.

    Returns
    -------
    (..., N)
        Independent draws. They have no derivative, and using one raises an error.

    See Also
    --------
    jaxjd.stats.bingham.logpdf : The density of this distribution.
    jaxjd.mcmc.vector_bmf : A kernel for unit vectors.

    References
    ----------
    J. T. Kent, A. M. Ganeiber and K. V. Mardia (2018). A new unified approach for the
    simulation of a wide class of directional distributions.
    https://doi.org/10.1080/10618600.2017.1390468

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.random import bingham
    >>> draws = bingham(jax.random.key(0), np.diag([500.0, 0, 0]), 100)
    >>> bool(np.abs(draws[:, 0]).min() > 0.95)
    True
    """
    key = arrays.as_key(key)
    matrix = arrays.real_array("A", checks.widened_symmetric(A))
    checks.require_axes("A", matrix, "N", "N", batch=True)
    checks.require_symmetric("A", matrix)
    draw = functools.partial(_bingham, shape=read_shape(shape, matrix.shape[:-2]))
    return without_derivative("bingham", draw, key, matrix)  # type: ignore[no-any-return]


@on_any_mesh
@functools.partial(jax.jit, static_argnames="shape")
@own_settings
def _von_mises_fisher(key: Array, vector: Array, shape: tuple[int, ...]) -> Array:
    """Wood's rejection around the first axis, which a reflection then takes to the mode."""
    size = vector.shape[-1]
    if size == 1:
        uniform = jax.random.uniform(key, (*shape, 1), vector.dtype)
        return jnp.sign(jax.nn.sigmoid(2 * vector) - uniform - jnp.finfo(vector.dtype).tiny)
    axis = jnp.eye(size, dtype=vector.dtype)[0]
    mode = unit_rows(jnp.where(jnp.all(vector == 0, -1, keepdims=True), axis, vector))
    kappa = jnp.sum(mode * vector, -1, keepdims=True)
    b = _wood.squeeze(kappa, size)

    def propose(key: Array) -> tuple[Array, Array]:
        uniform = unit_rows(jax.random.normal(key, (*shape, size), vector.dtype))
        near = 0.5 * jnp.sum((uniform + axis) ** 2, -1, keepdims=True)  # 1 + cos ψ
        far = 0.5 * jnp.sum((uniform - axis) ** 2, -1, keepdims=True)
        point = jnp.concatenate([near - b * far, 2 * jnp.sqrt(b) * uniform[..., 1:]], -1)
        return unit_rows(point), _wood.log_acceptance(b, near, far, size)[..., 0]

    point = first_accepted(key, propose, 0.6)
    sign = jnp.where(mode[..., :1] < 0, -1, 1)
    normal = unit_rows(axis + sign * mode)
    return sign * (2 * normal * jnp.sum(normal * point, -1, keepdims=True) - point)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _direction(shape: tuple[int, ...], key: Array, vector: Array) -> Array:
    return _von_mises_fisher(key, vector, shape)  # type: ignore[no-any-return]


def _drift_speed(height: Array, size: int) -> Array:
    """Return the speed `a` of the flow `a (t − (tᵀx) x)`, where the log density is `h = cᵀ x`.

    It changes the density as a change `t ⊥ c` does if `h a' + (N − 1 + h) a = 1`. For `|h| < N / 2`
    each term of the series of `a` is at most half of the one before.
    """
    speed = jnp.ones_like(height)
    for order in range(jnp.finfo(height.dtype).nmant, 0, -1):
        speed = 1 - height * speed / (size - 1 + order)
    return speed / (size - 1)


@_direction.defjvp
@own_settings
def _direction_jvp(
    shape: tuple[int, ...], primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The angle `φ` of a draw to the mode keeps its quantile, and a new mode draws it along.

    Rotating the draw with the mode has a variance of `1 / κ²`, so below `κ = N / 2` it drifts.
    """
    point, vector, change = _direction(shape, *primals), primals[1], tangents[1]
    power = vector.shape[-1] - 2

    def dot(left: Array, right: Array) -> Array:
        return jnp.sum(left * right, -1, keepdims=True)

    flat = dot(vector, vector) < _FLAT_CONCENTRATION**2
    safe = jnp.where(flat, 1, vector)
    mode = unit_rows(safe)
    kappa, cosine = dot(mode, safe), dot(mode, point)
    across = point - cosine * mode
    sine = jnp.sqrt(jnp.maximum(dot(across, across), epsilon(point.dtype) ** 2))
    angle = jnp.arctan2(sine, cosine)

    def score(offset: Array) -> Array:
        return -2 * jnp.sin(angle + offset / 2) * jnp.sin(offset / 2)

    def height(offset: Array) -> Array:
        ratio = jnp.maximum(jnp.sin(angle + offset) / sine, jnp.finfo(sine.dtype).tiny)
        return kappa * score(offset) + power * jnp.log(ratio)

    spread = power + jnp.hypot(power, 2 * lax.stop_gradient(kappa))
    peak = jnp.arctan2(jnp.sqrt(2 * power / spread), 2 * lax.stop_gradient(kappa) / spread)
    (slope,), _ = quantile_slopes(
        height, [score], -angle, peak - lax.stop_gradient(angle), jnp.pi - angle
    )
    growth = dot(mode, change)
    sideways, weak = change - growth * mode, kappa < (power + 2) / 2
    turning = (cosine * sideways - dot(sideways, point) * mode) / kappa
    drift = jnp.where(flat, change, sideways)
    drifting = (drift - dot(drift, point) * point) * _drift_speed(
        jnp.where(weak | flat, dot(vector, point), 0), power + 2
    )
    velocity = jnp.where(weak, drifting, turning)
    velocity += growth * slope * (cosine / sine * across - sine * mode)
    return point, jnp.where(flat, drifting, velocity)


@entry_point
def von_mises_fisher(key: Array, c: ArrayLike, shape: Shape = ()) -> Array:
    """Draw unit vectors with density proportional to `exp(cᵀ x)`.

    Parameters
    ----------
    key : PRNG key
        The source of randomness.
    c : (..., N)
        The mode times the concentration. Zero gives the uniform distribution.
    shape : int or tuple of int
        The leading axes of the result, with which any batch axes must broadcast.

    Returns
    -------
    (..., N)
        Independent draws. For N > 1 they have a reparameterized derivative in `c`, in both modes.

    See Also
    --------
    jaxjd.stats.von_mises_fisher.logpdf : The density of this distribution.
    jaxjd.mcmc.vector_bmf : A kernel for unit vectors.

    References
    ----------
    A. T. A. Wood (1994). Simulation of the von Mises Fisher distribution.
    https://doi.org/10.1080/03610919408813161

    Examples
    --------
    >>> import jax
    >>> from jaxjd.random import von_mises_fisher
    >>> bool(von_mises_fisher(jax.random.key(0), [0, 0, 500.0], 100)[:, 2].min() > 0.95)
    True
    """
    key = arrays.as_key(key)
    vector = arrays.real_array("c", c)
    checks.require_axes("c", vector, "N", batch=True)
    checks.require_finite("c", vector)
    full_shape = read_shape(shape, vector.shape[:-1])
    if vector.shape[-1] > 1:
        return _direction(full_shape, key, vector)
    draw = functools.partial(_von_mises_fisher, shape=full_shape)
    return without_derivative("von_mises_fisher in one dimension", draw, key, vector)  # type: ignore[no-any-return]
