"""Rowe's source separation by Gibbs sampling."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._arrays import inverse_cholesky, map_items, namespace
from jaxjd._numerics.linalg import hermitian_part
from jaxjd.bayes._chains import Schedule
from jaxjd.bayes._diagnostics import diagnostic_fields, warn_if_unreliable
from jaxjd.bayes._empirical import Problem
from jaxjd.bayes._posterior import Posterior, average, best_draw, mean_of_draws
from jaxjd.bayes._sampler import Run, Sampler
from jaxjd.bayes._separate_mode import marginal_mode
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._separation_prior import SeparationPrior
from jaxjd.mcmc._source_separation import Position, SeparationTarget


def _parameters(position: Position) -> Position:
    return {name: array for name, array in position.items() if name != "sources"}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SeparationPosterior(Posterior):
    """A `Posterior` that also has `mean["sources"]` and `map["sources"]`.

    Attributes
    ----------
    source_variance : (n_samples, n_sources)
        The posterior variance of each source at each sample.
    last_position : dict or None
        Where each chain ended, from which a later run goes on.
    _unmoved : dict or None
        Private. The draws before the variants of a derived prior moved them, for the likelihood.

    See Also
    --------
    separate : The sampler that returns it.
    """

    source_variance: Array
    last_position: dict[str, Array] | None = dataclasses.field(default=None, kw_only=True)
    _unmoved: dict[str, Array] | None = dataclasses.field(default=None, kw_only=True)

    def _draws_of_the_model(self) -> dict[str, Array]:
        return self._unmoved or self.draws


def _one_for_each_draw(options: Any, draws: Position) -> Any:
    """Deal out the entries of a pytree's first axis evenly, in a fixed order without a pattern."""
    shape, count = draws["mixing"].shape[:2], len(jax.tree.leaves(options)[0])
    total = math.prod(shape)
    places = np.random.RandomState(0).permutation(-(-total // count) * count)[:total] % count
    return jax.tree.map(lambda array: array[places.astype(np.int32).reshape(shape)], options)


def _moved(draws: Position, problem: Problem) -> Position:
    """Move each draw by one of the variants of a derived prior, or of the `source_transforms`.

    With the latter the prior is the mixture of Rowe's priors for all those transforms. The
    likelihood cannot tell them apart, so the posterior is the same mixture.
    """
    if problem.variants is not None:
        return _one_for_each_draw(problem.variants, draws).moved(draws)  # type: ignore[no-any-return]
    if (transforms := problem.prior.source_transforms) is None:
        return draws
    both = transforms, namespace(transforms).linalg.inv(transforms)
    chosen, inverses = _one_for_each_draw(both, draws)
    covariances = hermitian_part(inverses @ draws["source_covariance"] @ inverses.mT)
    return draws | {"mixing": draws["mixing"] @ chosen, "source_covariance": covariances}


def _source_moments(target: SeparationTarget, draws: Position) -> tuple[AnyArray, AnyArray]:
    """Return the mean and the variance of the sources over all draws, without drawing any.

    Given a draw, the mean of the sources is the rows times a small matrix, so the moments
    of those matrices are all that has to be kept.
    """
    matrix = target.rows.matrix()
    xp = namespace(matrix)
    unit_rows = target.rows.split(xp.eye(matrix.shape[1], dtype=matrix.dtype))
    gains, roots = target._replace(rows=unit_rows).sources_given(draws, inverse_cholesky)
    gain = mean_of_draws(gains)
    deviations = (gains - gain).reshape(-1, *gain.shape).transpose(2, 0, 1)
    between = map_items(lambda own: (matrix @ (own.T @ own / len(own)) * matrix).sum(1), deviations)
    return matrix @ gain, between.T + mean_of_draws((roots**2).sum(2))


class _Settings(NamedTuple):
    """Whether the sources are kept, and whether `init` is a stored posterior without them."""

    store_sources: bool
    init_lacks_sources: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _SeparationChains:
    """The `Model`. Its chains run on the compressed form of the `full` target."""

    target: SeparationTarget
    full: SeparationTarget
    problem: Problem
    settings: _Settings = dataclasses.field(metadata={"static": True})
    scheme = Scheme()

    @classmethod
    def of(cls, settings: _Settings, problem: Problem, shared: None) -> "_SeparationChains":
        full = SeparationTarget.of(problem.data, problem.prior)
        return cls(full.compressed(), full, problem, settings)

    def start(self, key: Array) -> Position:
        # Without samples, the conditional of the coefficients is their prior.
        target, (size, count) = self.target, self.problem.prior.mixing.shape
        blind = target._replace(rows=jax.tree.map(lambda rows: rows[:0], target.rows))
        normal = jax.random.normal(key, (size, count + 1), self.problem.data.dtype)
        return target.completed(blind.coefficients_given(blind.completed({}), normal))  # type: ignore[no-any-return]

    def resume(self, earlier: Position) -> Position:
        if self.settings.init_lacks_sources:
            return self.target.completed(_parameters(earlier))  # type: ignore[no-any-return]
        if earlier["sources"].shape != self.target.rows.source_mean.shape:
            raise ValueError("init is the posterior of a recording of another length")
        return earlier

    def record(self, key: Array, position: Position) -> tuple[Position, Array, Array | None]:
        """Return the parameters, their density, and any noise from which sources are made."""
        like, noise = self.full.rows.source_mean, None
        if self.settings.store_sources:
            noise = jax.random.normal(key, like.shape, like.dtype)
        return _parameters(position), self.target.marginal_logdensity(position), noise

    def _sources(self, given: tuple[Position, AnyArray]) -> AnyArray:
        parameters, noise = given
        mean, root = self.full.sources_given(parameters, inverse_cholesky)
        return mean + noise @ root

    def summarize(self, run: Run) -> SeparationPosterior:
        (chains, logdensity, noise), problem = run.records, self.problem
        draws = _moved(chains, problem)
        best = marginal_mode(self.full, best_draw(chains, logdensity))
        source_mean, source_variance = _source_moments(self.full, draws)
        stored = {}
        if noise is not None:
            # One draw of all chains at a time, since each needs several copies of the recording.
            by_draw = jax.tree.map(lambda array: array.swapaxes(0, 1), (draws, noise))
            stored["sources"] = map_items(self._sources, by_draw).swapaxes(0, 1)
        return SeparationPosterior(
            draws=draws | stored,
            mean=average(draws) | {"sources": source_mean},
            map=best | {"sources": self.full.sources_given(best, inverse_cholesky)[0]},
            logdensity=logdensity,
            num_capped=run.num_capped,
            aligned={},
            source_variance=source_variance,
            # The default prior has seen every sample, so none can be left out.
            model=None if problem.uses_data_twice else "separation",
            observed={"data": problem.data, "source_mean": problem.prior.source_mean},
            last_position=run.last,
            _unmoved=None if problem.variants is None or problem.uses_data_twice else chains,
            **diagnostic_fields(chains),
        )


@entry_point
def separate(
    key: Array,
    data: ArrayLike,
    n_sources: int,
    *,
    prior: SeparationPrior | None = None,
    store_sources: bool = False,
    init: Posterior | None = None,
    num_chains: int | None = None,
    num_warmup: int = 200,
    num_draws: int = 1000,
    thin: int = 1,
    progress: bool = False,
) -> SeparationPosterior:
    """Separate a recording by Rowe's Gibbs sampler.

    The sources of the model are Gaussian and independent over time, so only the prior fixes
    their rotation. Under a vague prior the model separates nothing.

    Parameters
    ----------
    key : PRNG key
        One key, or one for each chain.
    data : (..., n_samples, n_channels)
        The real recording.
    n_sources : int
        The number of sources.
    prior : SeparationPrior, optional
        By default it is centred like `separation_prior(data, n_sources)`, which is empirical Bayes
        and uses the data twice. Then, and with any prior from `separation_prior`, each draw is
        moved to one of 200 variants of the centre. They carry its sampling error, and the doubt
        over how much of the sources is noise.
    store_sources : bool
        Also return `draws["sources"]`, which takes the memory of the sources for each draw.
    init, num_chains, num_warmup, num_draws, thin, progress : optional
        How the chains run, as in `diagonalize`.

    Returns
    -------
    SeparationPosterior
        Of `"mixing"`, `"offset"`, `"noise_covariance"` and `"source_covariance"`. Its
        `logdensity` and `map` have the sources integrated out. They, `rhat` and `ess` describe the
        chains before any such move, or any of the prior's `source_transforms`.

    See Also
    --------
    jaxjd.bayes.separate_map : The mode of Rowe's model, without sampling.
    jaxjd.bayes.separation_prior : A prior from an earlier recording.
    jaxjd.separation.bootstrap : Intervals for a separation.
    jaxjd.mcmc.source_separation : The kernel alone, for a loop of your own.

    References
    ----------
    D. B. Rowe (2001). Bayesian source separation with jointly distributed mean and mixing
    coefficients via MCMC and ICM. Caltech Social Science Working Paper 1119.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.bayes import separate
    >>> rng = np.random.default_rng(0)
    >>> data = np.sin(np.arange(500)[:, None] * [0.1, 1]) @ rng.normal(size=(2, 4))
    >>> separate(jax.random.key(0), data + 0.1 * rng.normal(size=(500, 4)), 2).mean["sources"].shape
    (500, 2)
    """
    problem = Problem.read(data, n_sources, prior, with_variants=True)
    schedule = Schedule.read(num_warmup, num_draws, thin, progress)
    size, count = problem.prior.mixing.shape[-2:]
    shapes = {
        "mixing": (size, count),
        "offset": (size,),
        "noise_covariance": (size, size),
        "source_covariance": (count, count),
    }
    lacking = init is not None and getattr(init, "last_position", None) is None
    sampler = Sampler(_SeparationChains, _Settings(bool(store_sources), lacking), shapes, schedule)
    more = 2 * problem.data.shape[-2] * count * bool(store_sources)
    posterior = sampler(key, num_chains, init, problem, problem.own_axes(), more_entries=more)
    warn_if_unreliable(posterior, "or use a firmer prior")
    return posterior  # type: ignore[no-any-return]
