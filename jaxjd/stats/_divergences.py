"""Entropies and Kullback-Leibler divergences, in forms whose terms do not cancel.

Within one exponential family, the divergence is what the log normalizer gains over its tangent.
For two close parameters that is a difference of nearly equal numbers. It is then taken as the
integral of the curvature along the line between them, which is the remainder of Taylor's formula.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics.linalg import diagonal, identity_like, is_single
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.sharding import on_any_mesh
from jaxjd.stats._bingham_derivatives import Density, Frame, scatter_in_axes, without_shift
from jaxjd.stats._bingham_integral import Mixture
from jaxjd.stats._von_mises_fisher_integral import lift, remainder

#: Distributions are close if their concentrations differ by less than a factor of 2, which holds
#: for a divergence below 0.1.
_CLOSE_RATIO, _CLOSE_DIVERGENCE = 2, 0.1
#: Between close distributions, each node of Gauss's rule divides its error by more than 30.
_SINGLE_NODES, _DOUBLE_NODES = 5, 10


def _gain_over_tangent(curvature: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """Return the integral of `(1 − t) curvature(t)` from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(
        _SINGLE_NODES if is_single(dtype) else _DOUBLE_NODES
    )
    values = jax.vmap(curvature, out_axes=-1)(jnp.asarray((1 + nodes) / 2, dtype))
    return jnp.sum(values * (weights * (1 - nodes) / 4).astype(dtype), -1)


def _refined(divergence: Array, if_close: Array) -> Array:
    """Give a small divergence a more exact value. Its derivatives cancel far less, and stay."""
    constant = lax.stop_gradient(divergence)
    value = jnp.where(constant < _CLOSE_DIVERGENCE, lax.stop_gradient(if_close), constant)
    return value + (divergence - constant)


@jax.jit
@own_settings
def von_mises_fisher_entropy(vector: Array) -> Array:
    """Return `log_normalizer(c) − cᵀ E[x]`, with `h` taken out of both terms."""
    size, height = vector.shape[-1], lift(vector)[0]
    slope = remainder(height, size, 1)
    rest = (1 + slope) * size**2 / 4 / height - height * slope
    return (remainder(height, size, 0) + rest)[..., 0]  # type: ignore[no-any-return]


@on_any_mesh
@jax.jit
@own_settings
def von_mises_fisher_divergence(first: Array, second: Array) -> Array:
    """Return the divergence of two vectors, as the gains of the height and of the remainder."""
    size, (start, centre), (end, other_centre) = first.shape[-1], lift(first), lift(second)
    change, middle = second - first, start / 2 + end / 2
    rise = jnp.sum(change * ((first / 2 + second / 2) / middle), -1, keepdims=True)
    # This is the squared distance between the two unit vectors `(c, N / 2) / h`.
    turn = (change - rise * (centre + other_centre) / 2) / middle
    distance = jnp.sum(turn**2, -1, keepdims=True) + (size / 2 / start - size / 2 / end) ** 2
    slope = remainder(start, size, 1)
    close = (end < _CLOSE_RATIO * start) & (start < _CLOSE_RATIO * end)
    step = jnp.where(close, rise, 0)
    gain = jnp.where(
        close,
        _gain_over_tangent(lambda t: remainder(start + t * step, size, 2) * step * step, end.dtype),
        remainder(end, size, 0) - remainder(start, size, 0) - slope * (end - start),
    )
    return ((1 + slope) * end / 2 * distance + gain)[..., 0]  # type: ignore[no-any-return]


def _cross_entropy(scatter: Array, density: Density) -> Array:
    """Return `−E[log density]`, given `E[x xᵀ]` in the axes of that density."""
    return density.offset - jnp.sum(scatter * density.exponent, (-2, -1))


@on_any_mesh
@jax.jit
@own_settings
def bingham_entropy(matrix: Array) -> Array:
    frame = Frame.of(matrix)
    return _cross_entropy(scatter_in_axes(frame.gaps, frame.change), Density.in_frame(frame))


def _close_bingham_divergence(first: Array, second: Array) -> Array:
    start, end = (without_shift(lax.stop_gradient(matrix))[1] for matrix in (first, second))
    # The shifts are rounded, so the change is taken of the matrices as they were given.
    change = without_shift(lax.stop_gradient(second - first))[1]

    def curvature(t: Array) -> Array:
        _, gaps, axes, _ = Frame.of((1 - t) * start + t * end)
        mixture = Mixture.of(gaps)
        direction = mixture.anchored(axes.mT @ change @ axes)
        return jnp.sum(direction * mixture.scatter_derivative(direction), (-2, -1))

    return _gain_over_tangent(curvature, change.dtype)


@on_any_mesh
@jax.jit
@own_settings
def bingham_divergence(first: Array, second: Array) -> Array:
    frame, other = Frame.of(first), Density.of(second)
    scatter, turn = scatter_in_axes(frame.gaps, frame.change), frame.axes.mT @ other.axes
    entropy = _cross_entropy(scatter, Density.in_frame(frame))
    divergence = _cross_entropy(turn.mT @ scatter @ turn, other) - entropy
    return _refined(divergence, _close_bingham_divergence(first, second))


@on_any_mesh
@jax.jit
@own_settings
def bingham_to_von_mises_fisher(matrix: Array, vector: Array) -> Array:
    """The mean of `cᵀ x` is zero, so the divergences to and from the uniform law add up."""
    to_uniform = bingham_divergence(matrix, jnp.zeros(matrix.shape[-2:], matrix.dtype))
    return to_uniform + von_mises_fisher_divergence(jnp.zeros_like(vector), vector)  # type: ignore[no-any-return]


@on_any_mesh
@jax.jit
@own_settings
def von_mises_fisher_to_bingham(vector: Array, matrix: Array) -> Array:
    """With `u = c / h`, the scatter `E[x xᵀ]` is `across I + along u uᵀ`."""
    size, (height, centre), density = vector.shape[-1], lift(vector), Density.of(matrix)
    length = 1 + remainder(height, size, 1)
    across = length / height
    along = length**2 + remainder(height, size, 2) - across
    centre = jnp.einsum("...i,...ij->...j", centre, density.axes)
    excess = (along * centre)[..., None] * centre[..., None, :]
    scatter = across[..., None] * identity_like(matrix) + excess
    divergence = _cross_entropy(scatter, density) - von_mises_fisher_entropy(vector)
    # The two are close only if both are nearly uniform, so the way leads through that law.
    levels = diagonal(density.exponent)
    if_close = (
        von_mises_fisher_divergence(vector, jnp.zeros(size, vector.dtype))
        + _close_bingham_divergence(jnp.zeros_like(matrix), matrix)
        - jnp.sum(diagonal(excess) * (levels - levels.mean(-1, keepdims=True)), -1)
    )
    return _refined(divergence, if_close)
