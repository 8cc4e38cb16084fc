"""Random variances and covariance matrices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.warning import warn_caller
from jaxjd._numerics.linalg import adjoint, cholesky, hermitian_part, identity_like
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.sharding import on_any_mesh
from jaxjd.random._gamma import propose_truncated_gamma
from jaxjd.random._quantile_slopes import quantile_slopes
from jaxjd.random._rejection import Shape, first_accepted, read_shape


@on_any_mesh
@functools.partial(jax.jit, static_argnums=1)
@own_settings
def _truncated_gamma(
    key: Array, shape: tuple[int, ...], a: Array, rate: Array, lower: Array, upper: Array
) -> Array:
    valid = (a > 0) & (rate >= 0) & (lower >= 0) & (upper >= lower)

    def propose(key: Array) -> tuple[Array, Array]:
        choice, place = jax.random.uniform(key, (2, *shape), a.dtype)
        value, ratio = propose_truncated_gamma(a, rate, lower, upper, choice, place)
        return value, jnp.where(valid, ratio, jnp.nan)

    return first_accepted(key, propose, 0.2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gamma_draw(shape: tuple[int, ...], key: Array, *parameters: Array) -> Array:
    return _truncated_gamma(key, shape, *parameters)  # type: ignore[no-any-return]


@_gamma_draw.defjvp
@own_settings
def _gamma_draw_jvp(
    shape: tuple[int, ...], primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The draw keeps its quantile. Offsets are those of its logarithm."""
    drawn, (a, rate, lower, upper) = _gamma_draw(shape, *primals), primals[1:]
    x = jnp.maximum(drawn, jnp.finfo(drawn.dtype).tiny)
    # A bound of 0 or infinity is replaced where it is not used, or its derivative would be NaN.
    bounds = jnp.where(lower > 0, lower, x), jnp.where(upper < jnp.inf, upper, x)
    near = [jnp.log1p((bound - x) / x) for bound in bounds]
    ends = jnp.where(lower > 0, near[0], -jnp.inf), jnp.where(upper < jnp.inf, near[1], jnp.inf)

    def height(offset: Array) -> Array:
        return a * offset - rate * x * jnp.expm1(offset)

    peak = jnp.clip(*jax.lax.stop_gradient((jnp.log(a) - jnp.log(rate) - jnp.log(x), *ends)))
    scores = [lambda offset: offset, lambda offset: -x * jnp.expm1(offset)]
    slopes, share = quantile_slopes(height, scores, ends[0], peak, ends[1])
    slopes.append(jnp.where(lower > 0, (1 - share) * jnp.exp(height(near[0])) / bounds[0], 0))
    slopes.append(jnp.where(upper < jnp.inf, share * jnp.exp(height(near[1])) / bounds[1], 0))
    return drawn, sum(
        x * slope * change for slope, change in zip(slopes, tangents[1:], strict=True)
    )  # type: ignore[return-value]


@entry_point
def truncated_gamma(
    key: Array, a: ArrayLike, rate: ArrayLike, lower: ArrayLike, upper: ArrayLike, shape: Shape = ()
) -> Array:
    """Draw from the density proportional to `x^(a − 1) exp(−rate · x)` on `[lower, upper]`.

    The draw is exact, and takes the same time however far in a tail the interval lies.

    Parameters
    ----------
    key : PRNG key
        The source of randomness.
    a : (...)
        The shape of the gamma distribution, above 0.
    rate : (...)
        Its rate, which may be 0 if `upper` is finite.
    lower, upper : (...)
        The bounds, which may be 0 and infinity.
    shape : int or tuple of int
        The leading axes of the result, with which any batch axes must broadcast.

    Returns
    -------
    (...)
        Independent draws, with reparameterized derivatives in all four parameters, in both modes.

    See Also
    --------
    jaxjd.mcmc.subspace_covariance : A kernel with this conditional distribution.

    Examples
    --------
    >>> import jax
    >>> from jaxjd.random import truncated_gamma
    >>> round(float(truncated_gamma(jax.random.key(0), 3.0, 1e6, 0.5, 1.0)), 4)
    0.5
    """
    key = arrays.as_key(key)
    given = {"a": a, "rate": rate, "lower": lower, "upper": upper}
    parameters = arrays.real_arrays(**given)
    full_shape = read_shape(shape, *(array.shape for array in parameters))
    for name, array in zip(("a", "rate", "lower"), parameters, strict=False):
        checks.require_positive(name, array, zero=name != "a")
    if not arrays.is_traced(parameters):
        _, rates, lowers, uppers = (np.asarray(array) for array in parameters)
        if not np.all((uppers >= lowers) & (uppers > 0)):
            raise ValueError("upper must be positive, at least lower, and not NaN")
        if np.any((rates == 0) & np.isinf(uppers)):
            raise ValueError("with rate 0 the density is improper; pass a finite upper")
    return _gamma_draw(full_shape, key, *parameters)


def bartlett_factor(gammas: Array, normals: Array) -> Array:
    """Return `L` with `L Lᵀ` Wishart(df, I), from Gamma((df − i) / 2) draws and normals (N, N)."""
    return jnp.tril(normals, -1) + jnp.sqrt(2 * gammas)[..., None] * identity_like(normals)


def inverse_wishart_from(inverse_factor: Array, scale: Array) -> Array:
    """Return the inverse Wishart draw that the inverse of a `bartlett_factor` stands for."""
    half = inverse_factor @ adjoint(cholesky(hermitian_part(scale)))
    return hermitian_part(adjoint(half) @ half)


@on_any_mesh
@functools.partial(jax.jit, static_argnums=3)
@own_settings
def _inverse_wishart(key: Array, df: Array, scale: Array, shape: tuple[int, ...]) -> Array:
    size, (gamma_key, normal_key) = scale.shape[-1], jax.random.split(key)
    a = 0.5 * (df[..., None] - jnp.arange(size, dtype=df.dtype))
    gammas = jax.random.gamma(gamma_key, jnp.where(a > 0, a, 1), (*shape, size), df.dtype)
    normals = jax.random.normal(normal_key, (*shape, size, size), df.dtype)
    factor = bartlett_factor(jnp.where(a > 0, gammas, jnp.nan), normals)
    identity = jnp.broadcast_to(identity_like(factor), factor.shape)
    return inverse_wishart_from(solve_triangular(factor, identity, lower=True), scale)


@entry_point
def inverse_wishart(key: Array, df: ArrayLike, scale: ArrayLike, shape: Shape = ()) -> Array:
    """Draw matrices with density proportional to `|X|^(−(df + N + 1)/2) etr(−scale X⁻¹ / 2)`.

    The convention is SciPy's: the mean is `scale / (df − N − 1)`.

    Parameters
    ----------
    key : PRNG key
        The source of randomness.
    df : (...)
        Degrees of freedom, above N − 1.
    scale : (..., N, N)
        Positive definite.
    shape : int or tuple of int
        The leading axes of the result, with which any batch axes must broadcast.

    Returns
    -------
    (..., N, N)
        Independent draws.

    Warns
    -----
    RuntimeWarning
        If a draw overflows, as some do for `df` just above N − 1.

    See Also
    --------
    jaxjd.bayes.separate : A model whose covariances have this prior.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.random import inverse_wishart
    >>> inverse_wishart(jax.random.key(0), 5.0, np.eye(2), 10).shape
    (10, 2, 2)
    """
    key = arrays.as_key(key)
    matrix = arrays.real_array("scale", checks.widened_symmetric(scale))
    checks.require_axes("scale", matrix, "N", "N", batch=True)
    checks.require_positive_definite("scale", matrix)
    freedom = arrays.real_array("df", df, matrix.dtype)
    checks.require_proper_df("df", freedom, matrix.shape[-1])
    full_shape = read_shape(shape, freedom.shape, matrix.shape[:-2])
    draws = _inverse_wishart(key, freedom, matrix, full_shape)
    if not arrays.is_traced(draws) and not np.isfinite(draws).all():
        warn_caller(
            f"some draws overflow {draws.dtype}, since the distribution has very heavy tails for "
            f"df near {matrix.shape[-1] - 1} or its scale is huge; raise df, rescale, or use "
            "double precision",
            RuntimeWarning,
        )
    return draws  # type: ignore[no-any-return]
