"""The von Mises-Fisher distribution as a function of the height `h = sqrt(|c|² + N² / 4)`.

The concentration `|c|` has no derivative at zero, but `h` is smooth everywhere. The log normalizer
is `h + remainder(h)`, where the remainder grows only like `log h`. So one formula serves all
concentrations, and its derivatives suffer no cancellation. The mean is `(1 + remainder'(h)) c / h`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import first_largest
from jaxjd._numerics.settings import own_settings
from jaxjd.stats._contour import complex_log1p, hyperbola

#: Each step squares the relative error, and the last of these starts at rounding in float64.
_NEWTON_STEPS = 5


def lift(vector: Array) -> tuple[Array, Array]:
    """Return the height (..., 1) and `c / h`, or NaN where `c` is not finite.

    Both come from dividing `(c, N / 2)` by its largest entry. That entry is then set to ±1 as a
    constant, which spares the derivatives along `c` a difference of nearly equal terms.
    """
    size = vector.shape[-1]
    lifted = jnp.concatenate([vector, jnp.full_like(vector[..., :1], size / 2)], -1)
    constant = lax.stop_gradient(lifted)
    is_largest = jnp.arange(size + 1) == first_largest(abs(constant), -1)
    signs = jnp.where(jnp.isfinite(constant), jnp.sign(constant), jnp.nan)
    largest = jnp.where(is_largest, signs * lifted, 0).sum(-1, keepdims=True)
    ratios = jnp.where(is_largest, signs, lifted / largest)
    norm = jnp.linalg.norm(ratios, axis=-1, keepdims=True)
    return largest * norm, ratios[..., :-1] / norm


def _remainder(height: Array, size: int) -> Array:
    """The integrand is `(π / s)^(N/2) exp(s + |c|² / (4 s))`.

    Its saddle point is at `(h + N / 2) / 2`, and `1 / sqrt(h)` times as wide as that.
    """
    half = size / 2
    saddle = (height + half) / 2
    nodes, weights = hyperbola(height.dtype)
    ratios = nodes * lax.rsqrt(height)
    pull = 0.5 - 0.5 * half / height
    exponents = half * (ratios - complex_log1p(ratios)) + pull * nodes**2 / (1 + ratios)
    total = (weights * jnp.exp(exponents)).real.sum(-1, keepdims=True)
    return (1 - half) * jnp.log(saddle / math.pi) + jnp.log(math.pi * total * lax.rsqrt(height))


def _slope(function: Callable[[Array], Array], height: Array) -> Array:
    return jax.jvp(function, (height,), (jnp.ones_like(height),))[1]  # type: ignore[no-any-return]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
@functools.partial(jax.jit, static_argnums=(1, 2))
@own_settings
def remainder(height: Array, size: int, order: int) -> Array:
    """Return a derivative of the log normalizer less `h`, for heights (..., 1)."""
    function = functools.partial(_remainder, size=size)
    for _ in range(order):
        function = functools.partial(_slope, function)
    return function(height)


# The contour is then summed once for each height, however many directions are differentiated.
@remainder.defjvp
@own_settings
def _remainder_jvp(size: int, order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return remainder(*primals, size, order), remainder(*primals, size, order + 1) * tangents[0]


@jax.jit
@own_settings
def variances(vector: Array) -> Array:
    """Return the variance of each coordinate.

    With `u = c / h` it is `(1 + remainder'(h)) (1 − u_i²) / h + remainder''(h) u_i²`.
    """
    size, (height, centre) = vector.shape[-1], lift(vector)
    squares = centre**2
    # Where one square is nearly 1, the sum of the others says more exactly what it lacks.
    dominant = squares > 0.5
    others = jnp.where(dominant, 0, squares).sum(-1, keepdims=True) + (size / 2 / height) ** 2
    across = (1 + remainder(height, size, 1)) / height * jnp.where(dominant, others, 1 - squares)
    return across + remainder(height, size, 2) * squares  # type: ignore[no-any-return]


def _spread(height: Array, size: int) -> Array:
    """Return `1 − |E[x]|²`, as a sum of positive terms."""
    slope = remainder(height, size, 1)
    return (size / 2 * (1 + slope) / height) ** 2 - slope * (2 + slope)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def height_for(spread: Array, size: int) -> Array:
    """Return the height at which `1 − |E[x]|²` is `spread`, for N > 1.

    The reciprocal of the spread is nearly linear in `h`, with a slope of about `1 / (N − 1)`.
    """

    def newton_step(_: Array, height: Array) -> Array:
        value, slope = _spread(height, size), _slope(lambda h: _spread(h, size), height)
        return height + value / slope * (1 - value / spread)

    return loops.fori_loop(0, _NEWTON_STEPS, newton_step, size / 2 + (size - 1) * (1 / spread - 1))


@height_for.defjvp
@own_settings
def _height_jvp(size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    height = height_for(*primals, size)
    return height, tangents[0] * (1 / _slope(lambda h: _spread(h, size), height))
