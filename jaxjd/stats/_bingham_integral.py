"""The Bingham distribution in its own axes, where `A` is `−diag(gaps)`.

Nothing here divides by a difference of eigenvalues, so all of it holds where they repeat.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._arguments.memory import require_memory
from jaxjd._numerics import loops
from jaxjd._numerics.linalg import diagonal, hermitian_part, identity_like
from jaxjd.stats._contour import complex_log1p, hyperbola

#: Any path gives the same integral, so a rough saddle point is enough. These steps find it to
#: several digits for any gaps.
_SADDLE_STEPS = 8
#: Multiples of this add up exactly in single precision, as long as their sum is below 16.
_EXACT_UNIT = 2.0**-20
#: A second derivative of the scatter holds up to this many complex N × N matrices for each node.
_SERIES_COPIES = 9


def _saddle(gaps: Array) -> Array:
    """Return the root (..., 1) of `Σ 1 / (s + g) = 2`, for gaps of which the least is zero.

    The reciprocal of the sum is concave, so Newton's steps on it rise to the root from 1/2.
    """

    def newton_step(_: Array, saddle: Array) -> Array:
        terms = 1 / (saddle + gaps)
        total = terms.sum(-1, keepdims=True)
        return saddle + total * (total / 2 - 1) / (terms**2).sum(-1, keepdims=True)

    return loops.fori_loop(0, _SADDLE_STEPS, newton_step, jnp.full_like(gaps[..., :1], 0.5))


def _one_less_sum(terms: Array) -> Array:
    """Return `1 − Σ terms` for positive terms whose sum is near 1, without rounding that sum."""
    coarse = jnp.round(terms / _EXACT_UNIT) * _EXACT_UNIT
    return (1 - coarse.sum(-1, keepdims=True)) - (terms - coarse).sum(-1, keepdims=True)


def diagonal_matrix(values: Array) -> Array:
    """Return matrices (..., N, N) with the diagonals (..., N)."""
    return values[..., None] * jnp.eye(values.shape[-1], dtype=values.dtype)


def _trace(matrix: Array) -> Array:
    return diagonal(matrix).sum(-1)[..., None, None]


class Mixture(NamedTuple):
    """The distribution as a mixture of centred normals, one for each node of the contour.

    The complex `weights` (..., nodes) have real parts that sum to 1, and the complex `variances`
    (..., nodes, N) are `1 / (2 (s + g))`. A moment is the real part of the mixture's moment.
    """

    log_normalizer: Array
    weights: Array
    variances: Array

    @staticmethod
    def of(gaps: Array) -> "Mixture":
        least = gaps.min(-1, keepdims=True)
        saddle = _saddle(gaps - least)
        distances = saddle + (gaps - least)
        width = (0.5 * (distances**-2).sum(-1, keepdims=True)) ** -0.5
        nodes, weights = hyperbola(gaps.dtype)
        offsets = width * nodes
        ratios = offsets[..., None] * (1 / distances[..., None, :])
        # Each logarithm loses its linear term before the sum, which keeps large N accurate.
        slope = _one_less_sum(0.5 / distances)
        exponents = slope * offsets + 0.5 * (ratios - complex_log1p(ratios)).sum(-1)
        terms = width * weights * jnp.exp(exponents)
        total = terms.real.sum(-1, keepdims=True)
        at_saddle = saddle - least - 0.5 * jnp.log(distances / math.pi).sum(-1, keepdims=True)
        variances = 0.5 / distances[..., None, :] / (1 + ratios)
        return Mixture((at_saddle + jnp.log(total))[..., 0], terms / total, variances)

    def squares(self) -> Array:
        """Return `E[x_i²]`."""
        squares = (self.weights[..., None] * self.variances).real.sum(-2)
        return squares / squares.sum(-1, keepdims=True)

    def _products(self, values: Array) -> Array:
        return ((self.weights[..., None] * values).mT @ values).real

    def covariance(self) -> tuple[Array, Array]:
        """Return the matrices `P` and `Q` with `Cov(x xᵀ, xᵀ E x) = P ∘ E + diag(Q diag(E))`."""
        centred = self.variances - self.squares()[..., None, :]
        return 2 * self._products(self.variances), self._products(centred)

    def _anchor(self) -> Array:
        """Return a diagonal matrix of trace 1, in proportion to the squared rounding of `x_i²`."""
        fourth_powers = self.squares() ** 2
        return diagonal_matrix(fourth_powers / fourth_powers.sum(-1, keepdims=True))

    def anchored(self, direction: Array) -> Array:
        """Subtract from a change of `A` the multiple of the identity that helps precision most.

        The distribution stays the same. At high concentration this removes the term `x_0² ≈ 1`,
        whose rounding would drown the small terms.
        """
        return direction - _trace(self._anchor() * direction) * identity_like(direction)

    def scatter_derivative(self, *directions: Array) -> Array:
        """Return `E[x xᵀ]`, differentiated once along each of the changes of `A`."""
        if not directions:
            return diagonal_matrix(self.squares())
        changes = [self.anchored(hermitian_part(direction)) for direction in directions]
        if len(changes) == 1:
            entrywise, coupling = self.covariance()
            coupled = (coupling * diagonal(changes[0])[..., None, :]).sum(-1)
            result = entrywise * changes[0] + diagonal_matrix(coupled)
        else:
            series = functools.partial(self._scatter_series, len(changes))
            result = functools.reduce(_differentiate, changes, series)(jnp.zeros_like(changes[0]))
        # The scatter always has trace 1, so the small entries determine a large one.
        return result - _trace(result) * self._anchor()

    def _scatter_series(self, order: int, change: Array) -> Array:
        """Return `E[x xᵀ]` for `A + change`, correct up to that power of the change.

        A normal distribution with covariance `Σ` gets the covariance `(I − 2 Σ change)⁻¹ Σ`, and
        its weight is divided by the root of the determinant of that bracket.
        """
        entries = self.variances.size * self.variances.shape[-1]
        require_memory(
            f"derivative {order} of the Bingham scatter",
            _SERIES_COPIES * entries * self.variances.dtype.itemsize,
            "take it along fewer directions at a time, as jax.jvp does",
        )
        step = 2 * self.variances[..., None] * change[..., None, :, :]
        power, inverse, log_gain = step, identity_like(step) + step, _trace(step) / 2
        for exponent in range(2, order + 1):
            power = power @ step
            inverse, log_gain = inverse + power, log_gain + _trace(power) / (2 * exponent)
        weights = self.weights[..., None, None] * jnp.exp(log_gain)
        return (weights * inverse * self.variances[..., None, :]).real.sum(-3) / weights.real.sum(
            -3
        )


def _differentiate(function: Callable[[Array], Array], direction: Array) -> Any:
    return lambda point: jax.jvp(function, (point,), (direction,))[1]
