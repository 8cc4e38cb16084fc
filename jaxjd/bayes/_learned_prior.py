"""A prior of the eigenvalues of common components that is fitted along with them.

`λ_km` is inverse gamma with the shape `a` and the scale `a g_k s_m`. So it lies near a level of its
group times one of its axis, by a factor of about `exp(±τ)` with `τ = 1 / √a`. The levels have
priors that are flat in their logarithms, and τ has a uniform one, on a grid.

Below, `h_k` is half the degrees of freedom of a group, and `r_km` is a sample variance over the
product of its two levels. The eigenvalues are integrated out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import fold, namespace
from jaxjd._numerics.linalg import first_largest
from jaxjd.mcmc._uniform_pool import UniformPool

#: The grid runs from a prior that weighs as much as one sample, to one that outweighs the data of
#: a group by the second number. Its neighbours then differ by about a tenth in τ.
_LEAST_SHAPE, _MOST_WEIGHT, _GRID_SIZE = 0.5, 100, 64
#: The best step of a random walk in one dimension, in standard deviations of its target.
_STEP = 2.4
#: A pass fits the levels exactly if the prior is very weak, and nearly so if it is very firm.
_PASSES = 8
#: Beyond this argument Stirling's series is exact to 1e-6, and `gammaln` would round by more.
_STIRLING_FROM = 15


class Prior(NamedTuple):
    """The shape `a`, and the products `g_k s_m` as (K, N). Neither factor is identified alone."""

    shape: AnyArray
    levels: AnyArray

    @property
    def scale(self) -> AnyArray:
        return self.shape * self.levels

    @classmethod
    def fitted(cls, shape: AnyArray, half: AnyArray, variances: AnyArray) -> "Prior":
        """Return the most probable levels for variances (..., K, N), in NumPy or in JAX."""

        def refit(levels: AnyArray, _: AnyArray) -> AnyArray:
            for axis in (-1, -2):
                ratios = variances / levels
                weights = half / (shape + half * ratios)
                total = weights.sum(axis, keepdims=True)
                levels = levels * (weights / total * ratios).sum(axis, keepdims=True)
            return levels

        xp = namespace(variances)
        logs = xp.log(variances)
        groups = logs.mean(-1, keepdims=True)
        start = xp.exp(groups + (logs - groups).mean(-2, keepdims=True))
        return cls(shape, fold(refit, start, np.arange(_PASSES)))


def _stirling_excess(x: Array) -> Array:
    """Return `log Γ(x) − x log x + x`."""
    series = 0.5 * jnp.log(2 * np.pi / x) + 1 / (12 * x)
    return jnp.where(x < _STIRLING_FROM, gammaln(x) - x * jnp.log(x) + x, series)


def _misfit(shape: Array, half: Array, ratios: Array) -> Array:
    """Return the part of minus the log density that has both `a` and `r`.

    That is `(a + h) log((a + h r) / (a + h))` less `h log r`, which would swamp it for a large h.
    """
    whole = shape + half
    return shape * jnp.log(ratios) + whole * jnp.log1p(shape / whole * (1 / ratios - 1))


class Hyperprior(NamedTuple):
    """`h` as (K, 1), the grid of `shapes`, and their log densities if every `r` is 1."""

    half: Array
    shapes: Array
    heights: Array

    @classmethod
    def of(cls, freedom: Array, size: int) -> "Hyperprior":
        half, places = freedom[:, None] / 2, np.linspace(0, 1, _GRID_SIZE, dtype=freedom.dtype)
        shapes = _LEAST_SHAPE * (_MOST_WEIGHT * half.max() / _LEAST_SHAPE) ** places
        excess = _stirling_excess(shapes + half) - _stirling_excess(shapes)
        return cls(half, shapes, size * excess.sum(0) - 0.5 * jnp.log(shapes))

    def start(self, variances: Array) -> Prior:
        """Return the levels that fit, under a prior that weighs as much as a group's data."""
        shape = self.shapes[first_largest(-abs(self.shapes - self.half.mean()), 0)[0]]
        return Prior.fitted(shape, self.half, variances)

    def logdensity(self, prior: Prior) -> Array:
        """Return the log density of the prior itself, and the constant of each eigenvalue's."""
        shape, size = prior.shape, prior.levels.size
        constant = shape * jnp.sum(jnp.log(prior.levels) + 1)
        return constant - size * _stirling_excess(shape) - 0.5 * jnp.log(shape)

    def redraw(self, pool: UniformPool, prior: Prior, variances: Array) -> Prior:
        """Draw the shape from its grid, and take a Metropolis step for each level."""
        half, ratios = self.half, variances / prior.levels
        heights = self.heights - _misfit(self.shapes[:, None, None], half, ratios).sum((1, 2))
        shape = self.shapes[pool.categorical(heights)]
        information = jnp.broadcast_to(shape * half / (shape + half), ratios.shape)

        def factor(ratios: Array, axis: int) -> Array:
            total = information.sum(axis, keepdims=True)
            trial = jnp.exp(_STEP * pool.normal(*total.shape) / jnp.sqrt(total))
            gains = _misfit(shape, half, ratios) - _misfit(shape, half, ratios / trial)
            chance = jnp.exp(gains.sum(axis, keepdims=True))
            return jnp.where(pool.uniform(*total.shape) < chance, trial, 1)

        by_group = factor(ratios, 1)
        return Prior(shape, prior.levels * by_group * factor(ratios / by_group, 0))
