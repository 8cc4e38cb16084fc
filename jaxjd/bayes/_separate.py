"""Rowe's source separation by Gibbs sampling."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd._numerics.linalg import hermitian_part
from jaxjd._numerics.settings import own_settings
from jaxjd.bayes._chains import (
    Schedule,
    chain_keys,
    fold_in,
    over_problems,
    read_earlier,
    run_chains,
)
from jaxjd.bayes._diagnostics import diagnose, warn_if_chains_disagree
from jaxjd.bayes._empirical import posterior_of, read_problem
from jaxjd.bayes._posterior import Posterior, average, best_draw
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
    """

    source_variance: Array
    last_position: dict[str, Array] | None = dataclasses.field(default=None, kw_only=True)


def _with_uncertain_rotation(key: Array, draws: Position, transforms: Array) -> Position:
    """Move each draw by one of the `transforms` of the sources, chosen at random.

    The prior is the mixture of Rowe's priors for all those transforms. The likelihood cannot tell
    them apart, so the posterior is the same mixture.
    """
    chosen = transforms[jax.random.randint(key, draws["mixing"].shape[:2], 0, len(transforms))]
    inverses = jnp.linalg.inv(chosen)
    covariances = hermitian_part(inverses @ draws["source_covariance"] @ inverses.mT)
    return draws | {"mixing": draws["mixing"] @ chosen, "source_covariance": covariances}


def _source_moments(target: SeparationTarget, draws: Position) -> tuple[Array, Array]:
    """Return the mean and the variance of the sources over all draws, without drawing any.

    Given a draw, the mean of the sources is the rows times a small matrix, so the moments
    of those matrices are all that has to be kept.
    """
    matrix = target.rows.matrix()
    unit_rows = target.rows.split(jnp.eye(matrix.shape[1], dtype=matrix.dtype))
    gains, roots = jax.vmap(jax.vmap(target._replace(rows=unit_rows).sources_given))(draws)
    gain = jnp.mean(gains, (0, 1))
    spread = jnp.einsum("cdaj,cdbj->jab", gains - gain, gains - gain) / gains[..., 0, 0].size
    between = lax.map(lambda covariance: jnp.sum(matrix @ covariance * matrix, 1), spread)
    return matrix @ gain, between.T + jnp.mean(jnp.sum(roots**2, 2), (0, 1))


@functools.partial(jax.jit, static_argnums=(0, 1, 3))
@own_settings
def _separate(
    schedule: Schedule,
    store_sources: bool,
    keys: Array,
    n_sources: int,
    data: Array,
    prior: Any,
    earlier: Any,
) -> SeparationPosterior:
    def sample(keys: Array, data: Array, earlier: Any) -> SeparationPosterior:
        full = posterior_of(data, n_sources, prior, uncertain=True)
        target = full.compressed()
        if earlier is not None and "sources" not in earlier:
            earlier = jax.vmap(target.completed)(earlier)
        if earlier is not None and earlier["sources"].shape[1:] != target.rows.source_mean.shape:
            raise ValueError("init is the posterior of a recording of another length")

        def start(key: Array) -> Position:
            # Without samples, the conditional of the coefficients is their prior.
            blind = target._replace(rows=jax.tree.map(lambda rows: rows[:0], target.rows))
            normal = jax.random.normal(key, (data.shape[1], n_sources + 1), data.dtype)
            return target.completed(blind.coefficients_given(blind.completed({}), normal))  # type: ignore[no-any-return]

        def record(position: Position) -> tuple[Position, Array]:
            return _parameters(position), target.marginal_logdensity(position)

        def draw_sources(key: Array, parameters: Position) -> Array:
            mean, root = full.sources_given(parameters)
            return mean + jax.random.normal(key, mean.shape, mean.dtype) @ root

        def chain_sources(key: Array, chain: Position) -> Array:
            keys = jax.random.split(key, schedule.num_draws)
            return lax.map(lambda given: draw_sources(*given), (keys, chain))

        (draws, logdensity), num_capped, last = run_chains(
            fold_in(keys, 0), target, earlier or start, Scheme(), schedule, record
        )
        best, diagnostics = best_draw(draws, logdensity), diagnose(draws)
        if (transforms := full.prior.source_transforms) is not None:
            draws = _with_uncertain_rotation(fold_in(keys, 2)[0], draws, transforms)
        source_mean, source_variance = _source_moments(full, draws)
        stored = (
            {"sources": jax.vmap(chain_sources)(fold_in(keys, 1), draws)} if store_sources else {}
        )
        return SeparationPosterior(
            draws | stored,
            average(draws) | {"sources": source_mean},
            best | {"sources": full.sources_given(best)[0]},
            *diagnostics,
            logdensity,
            num_capped,
            {},
            source_variance,
            model="separation",
            observed={"data": data, "source_mean": full.prior.source_mean},
            last_position=last,
        )

    return over_problems(sample, keys, data, 2, earlier)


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
        By default `separation_prior(data, n_sources)`. That is empirical Bayes, which uses the data
        twice. It is centred on a second-order separation, and carries the uncertainty of that.
    store_sources : bool
        Also return `draws["sources"]`, which takes the memory of the sources for each draw.
    init, num_chains, num_warmup, num_draws, thin, progress : optional
        How the chains run, as in `diagonalize`.

    Returns
    -------
    SeparationPosterior
        Of `"mixing"`, `"offset"`, `"noise_covariance"` and `"source_covariance"`. Its
        `logdensity` and `map` have the sources integrated out. They, `rhat` and `ess` describe the
        chains before any of the prior's `source_transforms`.

    References
    ----------
    D. B. Rowe (2001). Bayesian source separation with jointly distributed mean and mixing
    coefficients via MCMC and ICM.

    Examples
    --------
    >>> import jax, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> data = np.sin(np.arange(500)[:, None] * [0.1, 1]) @ rng.normal(size=(2, 4))
    >>> separate(jax.random.key(0), data + 0.1 * rng.normal(size=(500, 4)), 2).mean["sources"].shape
    (500, 2)
    """
    count, recording, checked = read_problem(data, n_sources, prior)
    schedule = Schedule.read(num_warmup, num_draws, thin, progress)
    size = recording.shape[-1]
    shapes = {
        "mixing": (size, count),
        "offset": (size,),
        "noise_covariance": (size, size),
        "source_covariance": (count, count),
    }
    earlier, num_chains = read_earlier(init, num_chains, shapes, recording.dtype)
    posterior = _separate(
        schedule,
        bool(store_sources),
        chain_keys(key, num_chains),
        count,
        recording,
        checked,
        earlier,
    )
    warn_if_chains_disagree(posterior.rhat, "or use a firmer prior")
    return posterior  # type: ignore[no-any-return]
