"""The modes of Zhong and Girolami's posterior, in NumPy or in JAX.

Given the rows, a matrix matters only by the energy `P` of its fitted eigenvalues and by the energy
`R` that they leave. With `v` for the prior variance of the eigenvalues, its noise variance then has
the scale `b + (R + P / (1 + v)) / 2`.
"""

from typing import NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import fold, namespace, widen
from jaxjd._numerics.linalg import first_largest, fixed_rotations
from jaxjd.bayes._ascent import Profile, ascend
from jaxjd.bayes._modes import Modes, weigh
from jaxjd.mcmc._joint_diagonalization import DiagonalizationTarget

#: The starts of the search. They climb in NumPy, which costs more than the solvers' engine.
_STARTS = 24
#: A mode whose log mass lies further below the heaviest gets no jumps. Where a symmetric matrix is
#: fitted exactly, Laplace's approximation sees only the tip of a peak, and can miss 14 nats.
_DEPTH = 30
#: A search may end this many nats below a mode, which is a twentieth of a standard deviation.
_SEARCH_TOL = 1e-3
#: Each pass of the fixed point of `v` shrinks its error by 0.7 at worst, and usually by 0.2.
_PASSES = 16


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
        """Return the log density of the rows and of `log v`, with all else integrated out."""
        xp, prior, count = namespace(spread), self.target.prior, self.values.shape[-1]
        terms = (prior.noise_shape + self.target.num_entries / 2) * xp.log(self.noise_scale(spread))
        terms += count / 2 * xp.log1p(spread) + prior.variance_shape * xp.log(spread)
        return -(terms + prior.variance_scale / spread).sum(-1)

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


class _Landscape(NamedTuple):
    target: DiagonalizationTarget
    linear: None = None

    @property
    def matrices(self) -> AnyArray:
        return self.target.matrices

    def profile(self, rows: AnyArray, values: AnyArray) -> Profile:
        noise, spread, height = Fit.of(self.target, rows).at_best()
        return Profile(height, values / ((1 + 1 / spread) * noise)[..., None])


def _landscape(target: DiagonalizationTarget) -> _Landscape:
    return _Landscape(target._replace(matrices=widen(target.matrices)))


class Survey(NamedTuple):
    """The `modes`, and the best `v` (modes, K) at each."""

    modes: Modes
    spreads: AnyArray


def survey(count: int, target: DiagonalizationTarget) -> Survey:
    """Search for `count` rows. The first start has the axes that hold most of the set's energy."""
    landscape, xp = _landscape(target), namespace(target.matrices)
    target, matrices = landscape.target, landscape.matrices
    energies = (matrices**2).sum((1, 2)) + target.skew + target.prior.noise_scale
    axes = xp.linalg.eigh(xp.tensordot(1 / energies, matrices @ matrices, 1))[1].T[::-1]
    starts = fixed_rotations(_STARTS, len(axes), axes.dtype)[:, :count] @ axes
    rows = ascend(landscape, starts, _SEARCH_TOL)
    fit = Fit.of(target, rows)
    modes = weigh(landscape, rows, fit.marginal(fit.at_best()[1]), _DEPTH)
    return Survey(modes, Fit.of(target, modes.rows).at_best()[1])


def highest_mode(target: DiagonalizationTarget, starts: AnyArray) -> AnyArray:
    """Return the rows of the highest mode that the starts (S, M, N) lead to."""
    landscape = _landscape(target)
    rows = ascend(landscape, starts)
    return rows[first_largest(Fit.of(landscape.target, rows).at_best()[2], 0)[0]]


def best_position(target: DiagonalizationTarget, rows: AnyArray) -> dict[str, AnyArray]:
    """Return the position of highest density that has these rows."""
    fit = Fit.of(_landscape(target).target, rows)
    noise, spread, _ = fit.at_best()
    return {
        "diagonalizer": rows,
        "diagonals": fit.values / (1 + 1 / spread[:, None]),
        "noise_variance": noise,
        "prior_variance": spread,
    }
