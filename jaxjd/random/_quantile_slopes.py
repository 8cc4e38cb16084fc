"""How a draw from a density on an interval moves with the parameters, at a fixed quantile.

With `L` and `R` the masses to its left and right, the draw keeps `L / R`. For a parameter with the
score `s`, and with all densities relative to that at the draw, that gives

    dx = (L ∫_right s − R ∫_left s) / (L + R).

Nothing is measured against the whole mass, which may underflow.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import loops

#: The density counts as zero where its logarithm is this far below the peak.
_DEPTH = 36
_FIRST_REACH, _DOUBLINGS = 1e-12, 64
#: The tanh-sinh rule on (0, 1). Its nodes crowd toward the ends, where the density changes most.
_GRID = np.linspace(-3, 3, 61)
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_GRID)))
_WEIGHTS = 0.1 * np.pi * np.cosh(_GRID) * _NODES * (1 - _NODES)

_Function = Callable[[Array], Array]


def _end(height: _Function, peak: Array, bound: Array, sign: int) -> Array:
    """Return the bound, or a nearer offset beyond which the density vanishes."""
    level, fixed = lax.stop_gradient((height(peak) - _DEPTH, peak))

    def double(_: Array, reach: Array) -> Array:
        there = fixed + sign * reach
        going = (sign * (bound - there) > 0) & (height(there) > level)
        return jnp.where(going, 2 * reach, reach)

    there = fixed + sign * loops.fori_loop(
        0, _DOUBLINGS, double, jnp.full_like(fixed, _FIRST_REACH)
    )
    return jnp.where(sign * (bound - there) > 0, there, bound)


def quantile_slopes(
    height: _Function, scores: Sequence[_Function], lower: Array, peak: Array, upper: Array
) -> tuple[list[Array], Array]:
    """Return the slope of the draw in each parameter, and the share of the mass to its left.

    Points are offsets from the draw, with the draw's shape or with a leading axis more. `height`
    is the log of the unimodal density, and it and the `scores` are zero at the draw.
    """
    ends = (
        jnp.minimum(_end(height, peak, lower, -1), 0),
        jnp.maximum(_end(height, peak, upper, 1), 0),
    )
    nodes, weights = (
        np.reshape(part, (-1,) + (1,) * peak.ndim).astype(peak.dtype) for part in (_NODES, _WEIGHTS)
    )

    def integrals(*cuts: Array) -> Array:
        total = jnp.zeros((1 + len(scores), *peak.shape), peak.dtype)
        for start, stop in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
            points = start + nodes * (stop - start)
            masses = weights * (stop - start) * jnp.exp(height(points))
            total += jnp.stack([masses, *(masses * score(points) for score in scores)]).sum(1)
        return total

    cut, zero = lax.stop_gradient(peak), jnp.zeros_like(peak)
    left = integrals(ends[0], jnp.minimum(cut, 0), zero)
    right = integrals(zero, jnp.maximum(cut, 0), ends[1])
    whole = left[0] + right[0]
    share = jnp.where(whole > 0, left[0] / jnp.where(whole > 0, whole, 1), 0.5)
    return list(share * right[1:] - (1 - share) * left[1:]), share
