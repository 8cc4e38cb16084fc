"""The modes of Zhong and Girolami's posterior, in NumPy or in JAX."""

from typing import NamedTuple

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import namespace, widen
from jaxjd._numerics.linalg import first_largest, fixed_rotations
from jaxjd.bayes._ascent import Profile, ascend
from jaxjd.bayes._matrix_fit import Fit
from jaxjd.bayes._modes import Modes, in_groups, weigh
from jaxjd.mcmc._joint_diagonalization import DiagonalizationTarget

#: The starts of the search. They climb in NumPy, which costs more than the solvers' engine.
_STARTS = 24
#: A mode whose log mass lies further below the heaviest gets no jumps. Where a symmetric matrix is
#: fitted exactly, Laplace's approximation sees only the tip of a peak, and can miss 14 nats.
_DEPTH = 30
#: A search may end this many nats below a mode, which is a twentieth of a standard deviation.
_SEARCH_TOL = 1e-3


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
    """The `modes`, and at each the mean and the standard deviation (modes, K) of `log v`."""

    modes: Modes
    centres: AnyArray
    widths: AnyArray


def survey(count: int, target: DiagonalizationTarget) -> Survey:
    """Search for `count` rows. The first start has the axes that hold most of the set's energy."""
    landscape, xp = _landscape(target), namespace(target.matrices)
    target, matrices = landscape.target, landscape.matrices
    energies = (matrices**2).sum((1, 2)) + target.skew + target.prior.noise_scale
    axes = xp.linalg.eigh(xp.tensordot(1 / energies, matrices @ matrices, 1))[1].T[::-1]
    starts = fixed_rotations(_STARTS, len(axes), axes.dtype)[:, :count] @ axes

    def integrated(rows: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        return in_groups(lambda part: Fit.of(target, part).integrated(), landscape, rows)  # type: ignore[no-any-return]

    rows = in_groups(lambda part: ascend(landscape, part, _SEARCH_TOL), landscape, starts)
    modes = weigh(landscape, rows, integrated(rows)[0].sum(-1), _DEPTH)
    return Survey(modes, *integrated(modes.rows)[1:])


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
