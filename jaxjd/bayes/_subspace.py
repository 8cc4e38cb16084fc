"""The posterior of a subspace."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import checks
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.subspace_model import OWN_AXES, SubspaceModel
from jaxjd._arrays import facing, namespace, spectrum_of
from jaxjd._numerics.linalg import nearest_orthonormal, polar_factor
from jaxjd.bayes._chains import Keys, Schedule, read_earlier, run_chains
from jaxjd.bayes._diagnostics import diagnose, warn_if_chains_disagree
from jaxjd.bayes._posterior import Posterior, average, best_draw, mean_of_draws
from jaxjd.bayes._sampler import Sampler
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


def _run(
    settings: tuple[str, Schedule], keys: Array, model: SubspaceModel, bounds: Any, earlier: Any
) -> Any:
    prior, schedule = settings
    target = (
        LinearTarget.of(model, prior)
        if bounds is None
        else CovarianceTarget.of(model, prior, bounds)
    )
    (size, rank), dtype = model.prior_basis.shape, model.data.dtype

    def record(position: dict[str, Array]) -> tuple[Any, Array]:
        logdensity = target.logdensity(position)
        if bounds is not None and prior == "bingham":
            order = jnp.argsort(position["gamma"])
            position = {name: array[..., order] for name, array in position.items()}
        spoiled = jnp.isnan(logdensity)
        return jax.tree.map(lambda array: jnp.where(spoiled, jnp.nan, array), position), logdensity

    def start(key: Array) -> dict[str, Array]:
        return target.position_at(uniform_stiefel(key, size, rank, dtype=dtype))  # type: ignore[no-any-return]

    return *run_chains(keys, target, earlier or start, Scheme(), schedule, record)[:2], model


def _nearest_rotations(overlaps: Any) -> Any:
    """Return the `polar_factor` of the square matrix of each draw."""
    if isinstance(overlaps, np.ndarray) or overlaps.shape[-1] <= _LARGEST_BATCHED_SVD:
        return polar_factor(overlaps)
    return nearest_orthonormal(jnp.nan_to_num(overlaps)) + 0 * overlaps


def _summarize(record: Any) -> SubspacePosterior:
    (draws, logdensity), num_capped, model = record
    bases, (size, rank) = draws["basis"], model.prior_basis.shape
    xp = namespace(bases)
    columns = bases.mT.reshape(len(bases), -1, size)
    axes = spectrum_of((columns.mT @ columns).mean(0)).vectors
    mmsd = facing(axes[:, :rank], model.prior_basis)
    overlaps = xp.tensordot(bases, mmsd, (2, 0))
    distance = 2 * mean_of_draws((mmsd - bases @ overlaps) ** 2).sum()
    aligned = {"basis": bases @ _nearest_rotations(overlaps) if rank < size else 0 * bases + mmsd}
    mean = average(draws)
    return SubspacePosterior(
        draws=draws,
        mean=mean | {"basis": mmsd + 0 * distance},
        map=best_draw(draws, logdensity),
        logdensity=logdensity,
        num_capped=num_capped,
        aligned=aligned,
        mmse=polar_factor(mean["basis"]),
        expected_squared_distance=distance,
        model="subspace",
        observed={"data": model.data, "noise_variance": model.noise_variance},
        **diagnose(draws | aligned)._asdict(),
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
    earlier, num_chains = read_earlier(init, num_chains, shapes, problem.data.dtype)
    sampler = Sampler(_run, _summarize, (prior, schedule))
    posterior = sampler(Keys.read(key, num_chains), problem, OWN_AXES, bounds, earlier)
    warn_if_chains_disagree(posterior.rhat, "or check noise_variance")
    return posterior  # type: ignore[no-any-return]
