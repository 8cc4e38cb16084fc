"""What the rows of Zhong and Girolami's model leave to its other unknowns, in NumPy or in JAX.

Given the rows, a matrix matters only by the energy `P` of its fitted eigenvalues and by the energy
`R` that they leave. With `v` for the prior variance of the eigenvalues, its noise variance then has
the scale `b + (R + P / (1 + v)) / 2`.
"""

from typing import NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import fold, namespace
from jaxjd.mcmc._joint_diagonalization import DiagonalizationTarget

#: Each pass of the fixed point of `v` shrinks its error by 0.7 at worst, and usually by 0.2.
_PASSES = 16
#: The trapezoid rule in `log v` then has steps below the width of the integrand, up to M = 50.
NUM_NODES = 256
#: The integrand is truncated where its logarithm has fallen by about this much.
_DEPTH = 20


class Fit(NamedTuple):
    """The fitted eigenvalues (..., K, M) of some rows, and `P` and `R` as (..., K)."""

    target: DiagonalizationTarget
    values: AnyArray
    power: AnyArray
    residual: AnyArray

    @classmethod
    def of(cls, target: DiagonalizationTarget, rows: AnyArray) -> "Fit":
        values, residual = target.fit(rows)
        return cls(target, values, (values**2).sum(-1), residual)

    def noise_scale(self, spread: AnyArray) -> AnyArray:
        return self.target.prior.noise_scale + (self.residual + self.power / (1 + spread)) / 2

    def marginal(self, spread: AnyArray) -> AnyArray:
        """Return each term of the log density of the rows and `log v`, with all else integrated."""
        xp, prior, count = namespace(spread), self.target.prior, self.values.shape[-1]
        terms = (prior.noise_shape + self.target.num_entries / 2) * xp.log(self.noise_scale(spread))
        terms += count / 2 * xp.log1p(spread) + prior.variance_shape * xp.log(spread)
        return -(terms + prior.variance_scale / spread)

    def integrated(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return the `marginal` integrated over `log v`, and the mean and the spread of `log v`."""
        xp, prior, half = namespace(self.power), self.target.prior, self.values.shape[-1] / 2
        shape, scale = prior.variance_shape, prior.variance_scale
        strength = (
            self.target.num_entries / 2 * self.power / (2 * prior.noise_scale + self.residual)
        )
        least = xp.log(scale / (shape + half + _DEPTH))
        span = xp.log(1 + scale / shape + strength) - least
        span += _DEPTH / xp.minimum(shape + half, _DEPTH**0.5)
        nodes = np.linspace(0, 1, NUM_NODES, dtype=span.dtype).reshape(-1, *(1,) * span.ndim)
        logs = least + nodes * span
        heights = self.marginal(xp.exp(logs))
        top = heights.max(0)
        weights = xp.exp(heights - top)
        total = weights.sum(0)
        mean = (weights * logs).sum(0) / total
        variance = (weights * (logs - mean) ** 2).sum(0) / total
        return top + xp.log(total * span / (NUM_NODES - 1)), mean, variance**0.5

    def at_best(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return the noise variance and `v` of highest joint density, and that log density.

        The condition for `v` is a rising map. Its least fixed point takes the matrix for noise, and
        its largest does not.
        """
        xp, prior, count = namespace(self.power), self.target.prior, self.values.shape[-1]
        noise_power = prior.noise_shape + 1 + (self.target.num_entries + count) / 2
        spread_power = prior.variance_shape + 1 + count / 2

        def refit(spread: AnyArray, _: AnyArray) -> AnyArray:
            energy = self.power / (1 + 1 / spread) ** 2 * noise_power / self.noise_scale(spread)
            return (prior.variance_scale + energy / 2) / spread_power

        least = prior.variance_scale / spread_power + 0 * self.power
        spreads = fold(refit, xp.stack([least, least + np.inf]), np.arange(_PASSES))
        noises = self.noise_scale(spreads) / noise_power
        heights = -noise_power * xp.log(noises) - spread_power * xp.log(spreads)
        heights -= prior.variance_scale / spreads
        noise, spread = (xp.where(heights[0] > heights[1], *both) for both in (noises, spreads))
        return noise, spread, heights.max(0).sum(-1)
