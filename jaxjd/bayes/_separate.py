"""Rowe's two estimators: posterior means by Gibbs sampling, and iterated conditional modes."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd import _checks, _inputs
from jaxjd._batch import over_batch
from jaxjd._linalg import full_precision, generic_matrix
from jaxjd._solution import ConvergenceWarning, Status
from jaxjd.bayes._chains import Schedule, chain_keys, fold_in, over_problems, run_chains
from jaxjd.bayes._diagnostics import diagnose, warn_if_chains_disagree
from jaxjd.bayes._empirical import derive_prior, require_enough_samples
from jaxjd.bayes._posterior import Posterior, average, best_draw
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._separation_prior import SeparationPrior, read_prior
from jaxjd.mcmc._source_separation import Position, SeparationTarget


def _read(data: ArrayLike, n_sources: int, prior: SeparationPrior | None) -> tuple[int, Any, Any]:
    recording, count = _checks.read_signals("data", data), _inputs.as_count("n_sources", n_sources)
    if prior is None:
        require_enough_samples("data", recording)
        return count, recording, None
    n_samples, n_channels = recording.shape[-2:]
    checked = read_prior(prior, n_samples, n_channels, recording.dtype)
    _checks.require_shape(f"for {count} sources, prior.mixing", checked.mixing, (n_channels, count))
    return count, recording, checked


def _target(data: Array, n_sources: int, prior: SeparationPrior | None) -> SeparationTarget:
    if prior is None:
        derived = derive_prior(data, n_sources, True, None, 1.0)
        prior = read_prior(derived, len(data), data.shape[1], data.dtype)
    return SeparationTarget.of(data, prior)  # type: ignore[no-any-return]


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
    """

    source_variance: Array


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
@full_precision
def _separate(
    schedule: Schedule, store_sources: bool, keys: Array, n_sources: int, data: Array, prior: Any
) -> SeparationPosterior:
    def sample(keys: Array, data: Array) -> SeparationPosterior:
        full = _target(data, n_sources, prior)
        target = full.compressed()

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

        (draws, logdensity), num_capped = run_chains(
            fold_in(keys, 0), target, start, Scheme(), schedule, record
        )
        source_mean, source_variance = _source_moments(full, draws)
        best = best_draw(draws, logdensity)
        stored = (
            {"sources": jax.vmap(chain_sources)(fold_in(keys, 1), draws)} if store_sources else {}
        )
        return SeparationPosterior(
            draws | stored,
            average(draws) | {"sources": source_mean},
            best | {"sources": full.sources_given(best)[0]},
            *diagnose(draws),
            logdensity,
            num_capped,
            {},
            source_variance,
        )

    return over_problems(sample, keys, data, 2)


def separate(
    key: Array,
    data: ArrayLike,
    n_sources: int,
    *,
    prior: SeparationPrior | None = None,
    store_sources: bool = False,
    num_chains: int | None = None,
    num_warmup: int = 200,
    num_draws: int = 1000,
    thin: int = 1,
    progress: bool = False,
) -> SeparationPosterior:
    """Separate a recording (..., n_samples, n_channels) by Rowe's Gibbs sampler.

    The sources of the model are Gaussian and independent over time, so only the prior fixes
    their rotation. Under a vague prior the model separates nothing.

    Parameters
    ----------
    prior : SeparationPrior, optional
        By default `separation_prior(data, n_sources)`. That is empirical Bayes: it uses the
        data twice, and its intervals take the second-order separation to be right.
    store_sources : bool
        Also return `draws["sources"]`, which takes the memory of the sources for each draw.

    Returns
    -------
    SeparationPosterior
        Of `"mixing"`, `"offset"`, `"noise_covariance"` and `"source_covariance"`. Its
        `logdensity` and `map` have the sources integrated out.
    """
    count, recording, checked = _read(data, n_sources, prior)
    schedule = Schedule.read(num_warmup, num_draws, thin, progress)
    posterior = _separate(
        schedule, bool(store_sources), chain_keys(key, num_chains), count, recording, checked
    )
    warn_if_chains_disagree(posterior.rhat, "or use a firmer prior")
    return posterior  # type: ignore[no-any-return]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SeparationMode:
    """A mode of the joint posterior of Rowe's model. A frozen pytree.

    Attributes
    ----------
    mixing : (..., n_channels, n_sources)
    offset : (..., n_channels)
    noise_covariance : (..., n_channels, n_channels)
    source_covariance : (..., n_sources, n_sources)
    sources : (..., n_samples, n_sources)
    logdensity : (...)
        The log posterior density, up to a constant.
    num_steps, status : (...)
        As in `jaxjd.Solution`.
    """

    mixing: Array
    offset: Array
    noise_covariance: Array
    source_covariance: Array
    sources: Array
    logdensity: Array
    num_steps: Array
    status: Array

    @property
    def converged(self) -> Array:
        """(...) True where `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


def _relative_change(old: Position, new: Position) -> Array:
    """Return the largest change of a parameter, in standard deviations of its variables."""
    sources = jnp.sqrt(jnp.diagonal(new["source_covariance"]))
    noise = jnp.sqrt(jnp.diagonal(new["noise_covariance"]))
    channels = jnp.hypot(jnp.linalg.norm(new["mixing"] * sources, axis=1), noise)
    scales = {
        "mixing": channels[:, None] / sources,
        "offset": channels + jnp.abs(new["offset"]),
        "noise_covariance": jnp.outer(noise, noise),
        "source_covariance": jnp.outer(sources, sources),
    }
    return jnp.max(
        jnp.concatenate(
            [jnp.abs((new[name] - old[name]) / scales[name]).ravel() for name in scales]
        )
    )


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _separate_map(
    n_sources: int, data: Array, prior: Any, tol: Array, max_steps: Array
) -> SeparationMode:
    def climb(data: Array) -> SeparationMode:
        full = _target(data, n_sources, prior)
        target = full.compressed()
        Carry = tuple[Position, Array, Array]

        def step(carry: Carry) -> Carry:
            position = target.climb(carry[0])
            return position, _relative_change(carry[0], position), carry[2] + 1

        # A source whose column of the mixing is exactly zero would sit on a saddle.
        centre = target.completed({})
        nudge = jnp.std(data, 0)[:, None] / jnp.sqrt(jnp.diagonal(centre["source_covariance"]))
        nudge = nudge * generic_matrix(len(nudge), n_sources, data.dtype)
        start = target.completed(
            {"mixing": jnp.where(jnp.any(centre["mixing"], 0), centre["mixing"], nudge)}
        )
        position, change, num_steps = lax.while_loop(
            lambda carry: (carry[1] > tol) & (carry[2] < max_steps),
            step,
            (start, jnp.full_like(tol, jnp.inf), jnp.int32(0)),
        )
        logdensity = target.logdensity(position)
        status = jnp.where(change <= tol, Status.CONVERGED.value, Status.MAX_STEPS.value)
        status = jnp.where(jnp.isnan(logdensity), Status.BREAKDOWN.value, status)
        status = jnp.where(jnp.all(jnp.isfinite(data)), status, Status.NOT_FINITE.value)
        position["sources"] = full.sources_given(position)[0]
        return SeparationMode(
            **position, logdensity=logdensity, num_steps=num_steps, status=status.astype(jnp.int32)
        )

    return over_batch(climb, data, 2)


def separate_map(
    data: ArrayLike,
    n_sources: int,
    *,
    prior: SeparationPrior | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = 100_000,
) -> SeparationMode:
    """Find a mode of the posterior of `separate`, by iterated conditional modes.

    No step lowers the posterior. The mode is that of the parameters and the sources
    together, so it understates the noise. Under a weak prior it also shrinks the sources.

    Parameters
    ----------
    data, n_sources, prior
        As in `separate`.
    tol : float, optional
        Stop when a step changes no parameter by more than this share of its scale. The
        default is 1e-10 in double and 1e-4 in single precision.
    max_steps : int
    """
    count, recording, checked = _read(data, n_sources, prior)
    if tol is None:
        tol = 1e-10 if recording.dtype == np.float64 else 1e-4
    limit = _checks.read_scalar("tol", tol, recording.dtype, zero=True)
    most = np.int32(_inputs.as_count("max_steps", max_steps, 0, np.iinfo(np.int32).max))
    mode = _separate_map(count, recording, checked, limit, most)
    if not _inputs.is_traced(mode.status) and np.any(mode.status):
        if np.max(mode.status) > Status.STALLED:
            raise ValueError(
                "a covariance became singular; use double precision or larger prior scales"
            )
        message = (
            f"no convergence after {max_steps} steps; raise max_steps or tol, or use a firmer prior"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return mode  # type: ignore[no-any-return]
