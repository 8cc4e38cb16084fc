"""The search for the modes of common principal components, in NumPy or in JAX."""

from typing import NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.warning import expecting
from jaxjd._arrays import call_solver, constant_scale, namespace, on_host, widen
from jaxjd._numerics.compensated import careful_congruence
from jaxjd._numerics.linalg import (
    epsilon,
    first_largest,
    fixed_rotations,
    hermitian_part,
    negative_level,
)
from jaxjd._solution import ConvergenceWarning
from jaxjd._solvers.api import diagonalize
from jaxjd.bayes._ascent import Profile, ascend, values_of
from jaxjd.bayes._learned_prior import Prior
from jaxjd.bayes._modes import Modes, in_groups, weigh
from jaxjd.mcmc._common_components import WishartModel

#: The starts of the search. On real data in up to 30 dimensions, 512 found no further mode.
_STARTS = 64
#: A mode whose log mass lies further below the heaviest gets no jumps. Laplace's approximation errs
#: by a few nats.
_DEPTH = 10


class WishartLandscape(NamedTuple):
    """The log density `−Σ (a + h_k + j) log(b_km + h_k v_km)` of the axes, for their variances v.

    With j = 1 the eigenvalues are at their best, and with j = 0 they are integrated out. The
    `scale` b is a number, or None for the learned prior that fits the axes best.
    """

    matrices: AnyArray
    half: AnyArray
    shape: AnyArray
    scale: AnyArray | float | None
    joint: bool
    linear: None = None

    def eigenvalues(self, values: AnyArray) -> AnyArray:
        """Return their modes if the density is `joint`."""
        scale = self.scale
        if scale is None:
            scale = Prior.fitted(self.shape, self.half, values).scale
        return (scale + self.half * values.clip(0)) / (self.shape + self.half + self.joint)

    def profile(self, rows: AnyArray, values: AnyArray) -> Profile:
        xp, powers, scale = namespace(values), self.shape + self.half + self.joint, self.scale
        height = 0
        if scale is None:
            scale = Prior.fitted(self.shape, self.half, values).scale
            height = self.shape * xp.log(scale).sum((-2, -1))
        best = self._replace(scale=scale).eigenvalues(values)
        slopes = -self.half / best
        return Profile(height - (powers * xp.log(best)).sum((-2, -1)), slopes, slopes**2 / powers)

    def heights(self, rows: AnyArray) -> AnyArray:
        return in_groups(lambda part: self.profile(part, values_of(self, part)).height, self, rows)


class Survey(NamedTuple):
    """The `modes`, and the axes of the highest, which need not be the heaviest."""

    modes: Modes
    peak: AnyArray


def survey(_: None, model: WishartModel) -> Survey:
    """Search from many starts. The density is Flury's likelihood of matrices with a ridge."""
    matrices, freedom, shape, scale = model
    xp, size, unit = namespace(matrices), matrices.shape[-1], constant_scale(matrices)
    # A faint prior must still lift a singular matrix above its rounding.
    least = 2 * negative_level(size, epsilon(matrices.dtype)) * size * (scale > 0)
    matrices, half = hermitian_part(widen(matrices) / unit), widen(freedom)[:, None] / 2
    ridges = xp.maximum(scale / unit / half[..., None], least * constant_scale(matrices, (1, 2)))
    lifted = matrices + ridges * np.eye(size, dtype=matrices.dtype)
    starts = fixed_rotations(_STARTS, size, lifted.dtype) @ xp.linalg.eigh(lifted.sum(0))[1].T
    with expecting(ConvergenceWarning):
        weights = shape + half[:, 0] + 1
        found = call_solver(diagonalize, lifted, orthogonal=True, weights=weights, init=starts)
    rows = found.diagonalizer
    peak = rows[first_largest(-xp.nan_to_num(found.loss, nan=np.inf), 0)[0]]
    # In the axes of a mode the weak components keep their digits in single precision.
    turned = peak @ lifted @ peak.T if on_host(peak) else careful_congruence(peak, lifted)
    landscape, rows = WishartLandscape(turned, half, shape, 0, False), rows @ peak.T
    modes = weigh(landscape, rows, landscape.heights(rows), _DEPTH)
    return Survey(modes._replace(rows=modes.rows @ peak), peak)


def resurvey(landscape: WishartLandscape, modes: Modes) -> Survey:
    """Return the modes under a learned prior, to which those of the flat prior lead."""
    rows = in_groups(lambda part: ascend(landscape, part), landscape, modes.rows)
    heights = landscape.heights(rows)
    return Survey(weigh(landscape, rows, heights, _DEPTH), rows[first_largest(heights, 0)[0]])
