"""The posterior of a subspace."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.subspace_model import OWN_AXES, SubspaceModel
from jaxjd._arrays import facing, namespace, spectrum_of, widen
from jaxjd._numerics.linalg import nearest_orthonormal, polar_factor
from jaxjd.bayes._ascent import Profile, ascend, values_of
from jaxjd.bayes._chains import Schedule
from jaxjd.bayes._diagnostics import diagnostic_fields, warn_if_unreliable
from jaxjd.bayes._posterior import Posterior, average, best_draw, mean_of_draws
from jaxjd.bayes._sampler import Position, Run, Sampler
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._subspace import CovarianceTarget, LinearTarget, PriorName, read_gamma_bounds
from jaxjd.random import uniform_stiefel

#: cuSOLVER takes larger singular value decompositions one by one, but any batch of `eigh` at once.
_LARGEST_BATCHED_SVD = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SubspacePosterior(Posterior):
    """A `Posterior` whose `mean["basis"]` is the MMSD estimate and `map["basis"]` the MAP one.

    Attributes
    ----------
    mmse : (N, p)
        An orthonormal basis of the plain mean of the draws. It means nothing under the
        Bingham prior, where that mean is zero.
    expected_squared_distance : ()
        The posterior mean of `‖Û Ûᵀ − U Uᵀ‖²` for the MMSD estimate `Û`. No estimate does
        better, and its mean over data sets is the Hilbert-Schmidt bound.

    See Also
    --------
    subspace : The sampler that returns it.
    """

    mmse: Array
    expected_squared_distance: Array

    @property
    def mmsd(self) -> Array:
        """(N, p) The estimate of least expected squared distance."""
        return self.mean["basis"]


def _nearest_rotations(overlaps: Any) -> Any:
    """Return the `polar_factor` of the square matrix of each draw."""
    if isinstance(overlaps, np.ndarray) or overlaps.shape[-1] <= _LARGEST_BATCHED_SVD:
        return polar_factor(overlaps)
    return nearest_orthonormal(jnp.nan_to_num(overlaps)) + 0 * overlaps


class _Landscape(NamedTuple):
    """The log density of the basis, with each `γ` at its best. The linear model has no `bounds`."""

    matrices: AnyArray
    linear: AnyArray | None
    half_count: float
    bounds: AnyArray | None

    def gamma(self, values: AnyArray) -> AnyArray:
        assert self.bounds is not None
        return (self.half_count / abs(values[..., 0, :])).clip(*self.bounds)

    def profile(self, rows: AnyArray, values: AnyArray) -> Profile:
        xp, slopes, volume = namespace(rows), 0 * values + 1, 0
        if self.bounds is not None:
            gamma = self.gamma(values)
            slopes = xp.concatenate([1 - gamma[..., None, :], slopes[..., 1:, :]], -2)
            volume = self.half_count * xp.log(gamma).sum(-1)
        return Profile((slopes * values).sum((-2, -1)) + volume, slopes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _SubspaceChains:
    """The `Model` of both likelihoods and both priors."""

    target: Any
    given: SubspaceModel
    prior: str = dataclasses.field(metadata={"static": True})
    scheme = Scheme()

    @classmethod
    def of(cls, prior: str, given: SubspaceModel, bounds: Any) -> "_SubspaceChains":
        if bounds is None:
            return cls(LinearTarget.of(given, prior), given, prior)
        return cls(CovarianceTarget.of(given, prior, bounds), given, prior)

    def start(self, key: Array) -> Position:
        (size, rank), dtype = self.given.prior_basis.shape, self.given.data.dtype
        return self.target.position_at(uniform_stiefel(key, size, rank, dtype=dtype))  # type: ignore[no-any-return]

    def resume(self, earlier: Position) -> Position:
        return earlier

    def _sorted(self, position: Position) -> Position:
        if "gamma" not in position or self.prior != "bingham":
            return position
        order = position["gamma"].argsort()
        return {name: array[..., order] for name, array in position.items()}

    def record(self, key: Array, position: Position) -> tuple[Position, Array]:
        logdensity = self.target.logdensity(position)
        spoiled, position = jnp.isnan(logdensity), self._sorted(position)
        return jax.tree.map(lambda array: jnp.where(spoiled, jnp.nan, array), position), logdensity

    def _mode(self, start: AnyArray) -> Position:
        """Return the mode that the best draw leads to."""
        (matrices, _, linear), bounds = self.target.basis.potential, None
        if isinstance(self.target, CovarianceTarget):
            bounds = self.target.bounds
        elif linear is None:
            leading = spectrum_of(widen(matrices[0])).vectors[:, : start.shape[1]]
            return {"basis": facing(leading, self.given.prior_basis) + 0 * start}
        landscape = _Landscape(matrices, linear, len(self.given.data) / 2, bounds)
        rows = ascend(landscape, start.T)
        position = {"basis": rows.T}
        if bounds is not None:
            position["gamma"] = landscape.gamma(values_of(landscape, rows))
        return self._sorted(position)

    def summarize(self, run: Run) -> SubspacePosterior:
        (draws, logdensity), given = run.records, self.given
        bases, (size, rank) = draws["basis"], given.prior_basis.shape
        xp = namespace(bases)
        columns = bases.mT.reshape(len(bases), -1, size)
        axes = spectrum_of((columns.mT @ columns).mean(0)).vectors
        mmsd = facing(axes[:, :rank], given.prior_basis)
        overlaps = xp.tensordot(bases, mmsd, (2, 0))
        distance = 2 * mean_of_draws((mmsd - bases @ overlaps) ** 2).sum()
        turned = bases @ _nearest_rotations(overlaps) if rank < size else 0 * bases + mmsd
        mean = average(draws)
        return SubspacePosterior(
            draws=draws,
            mean=mean | {"basis": mmsd + 0 * distance},
            map=self._mode(best_draw(bases, logdensity)),
            logdensity=logdensity,
            num_capped=run.num_capped,
            aligned={"basis": turned},
            mmse=polar_factor(mean["basis"]),
            expected_squared_distance=distance,
            model="subspace",
            observed={"data": given.data, "noise_variance": given.noise_variance},
            **diagnostic_fields(draws | {"basis": turned}),
        )


@entry_point
def subspace(
    key: Array,
    data: ArrayLike,
    prior_basis: ArrayLike,
    *,
    concentration: ArrayLike,
    noise_variance: ArrayLike,
    model: Literal["linear", "covariance"] = "linear",
    prior: PriorName = "bingham",
    snr_bounds: tuple[float, float] | ArrayLike | None = None,
    init: Posterior | None = None,
    num_chains: int | None = None,
    num_warmup: int = 100,
    num_draws: int = 1000,
    thin: int = 1,
    progress: bool = False,
) -> SubspacePosterior:
    """Sample the subspace of snapshots, given a prior guess of it.

    The models are those of `jaxjd.mcmc.subspace_linear` and `jaxjd.mcmc.subspace_covariance`.

    Parameters
    ----------
    key : PRNG key
        One key, or one for each chain.
    data : (..., n_samples, N)
        Real snapshots, which are not centred.
    prior_basis : (..., N, p)
        The guess, with orthonormal columns.
    concentration : (...)
        How firmly the prior holds the guess, as `κ ≥ 0`.
    noise_variance : (...)
        The known variance of the white noise.
    model : {"linear", "covariance"}
        Whether the signals have a flat prior, or are normal with unknown powers.
    prior : {"bingham", "vmf"}
        Whether the prior concerns the span of the basis, or the basis itself.
    snr_bounds : (lowest, highest), optional
        For the covariance model, the range of the powers as ratios to the noise.
    init, num_chains, num_warmup, num_draws, thin, progress : optional
        How the chains run, as in `diagonalize`.

    Returns
    -------
    SubspacePosterior
        Of `"basis"` (N, p), and in the covariance model `"gamma"` (p,). Under the Bingham
        prior, the columns of each draw are sorted by rising `gamma`. The basis is diagnosed
        and summarized after rotating each draw within its span toward the MMSD estimate.

    See Also
    --------
    jaxjd.subspace.mmsd : The estimate in closed form.
    jaxjd.mcmc.subspace_linear : The kernel alone, for a loop of your own.
    jaxjd.mcmc.subspace_covariance : The kernel alone, for a loop of your own.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.bayes import subspace
    >>> data, guess = [[3.0, 0.2, 0.1], [-2.0, 0.1, 0.0]], np.eye(3)[:, :1]
    >>> posterior = subspace(jax.random.key(0), data, guess, concentration=5, noise_variance=0.1)
    >>> round(float(posterior.mmsd[0, 0]), 1)
    1.0
    """
    checks.require_choice("model", model, "linear", "covariance")
    checks.require_choice("prior", prior, "bingham", "vmf")
    problem = SubspaceModel.read(data, prior_basis, concentration, noise_variance)
    bounds = None
    if model == "covariance":
        bounds = read_gamma_bounds(
            (0, np.inf) if snr_bounds is None else snr_bounds, problem.data.dtype
        )
    elif snr_bounds is not None:
        raise ValueError("the linear model has no use for snr_bounds; pass model='covariance'")
    schedule = Schedule.read(num_warmup, num_draws, thin, progress)
    shapes = {"basis": problem.prior_basis.shape[-2:]}
    shapes |= {} if bounds is None else {"gamma": shapes["basis"][1:]}
    sampler = Sampler(_SubspaceChains, prior, shapes, schedule)
    posterior = sampler(key, num_chains, init, problem, OWN_AXES, bounds)
    warn_if_unreliable(posterior, "or check noise_variance")
    return posterior  # type: ignore[no-any-return]
