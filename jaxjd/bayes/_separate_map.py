"""Rowe's source separation by iterated conditional modes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.warning import warn_caller
from jaxjd._numerics import loops
from jaxjd._numerics.linalg import generic_matrix
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import over_batch
from jaxjd._solution import ConvergenceWarning, HasStatus, Status
from jaxjd.bayes._empirical import Problem
from jaxjd.mcmc._separation_prior import SeparationPrior
from jaxjd.mcmc._source_separation import Position, SeparationTarget


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SeparationMode(HasStatus):
    """A mode of the joint posterior of Rowe's model. An immutable JAX pytree.

    Attributes
    ----------
    mixing : (..., n_channels, n_sources)
        How strongly each source appears in each channel.
    offset : (..., n_channels)
        The constant in each channel.
    noise_covariance : (..., n_channels, n_channels)
        The covariance of the noise.
    source_covariance : (..., n_sources, n_sources)
        The covariance of the sources.
    sources : (..., n_samples, n_sources)
        The sources at the mode.
    logdensity : (...)
        The log posterior density, up to a constant.
    num_steps, status : (...)
        As in `jaxjd.Solution`.

    See Also
    --------
    separate_map : The function that returns it.
    """

    mixing: Array
    offset: Array
    noise_covariance: Array
    source_covariance: Array
    sources: Array
    logdensity: Array
    num_steps: Array
    status: Array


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


@jax.jit
@own_settings
def _separate_map(problem: Problem, tol: Array, max_steps: Array) -> SeparationMode:
    def climb(problem: Problem) -> SeparationMode:
        data, n_sources = problem.data, problem.prior.mixing.shape[1]
        full = SeparationTarget.of(data, problem.prior)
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
        position, change, num_steps = loops.while_loop(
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

    return over_batch(climb, problem, problem.own_axes())


@entry_point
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
    data : (..., n_samples, n_channels)
        The real recording.
    n_sources : int
        The number of sources.
    prior : SeparationPrior, optional
        By default `separation_prior(data, n_sources)`, as in `separate`.
    tol : float, optional
        Stop when a step changes no parameter by more than this share of its scale. The
        default is 1e-10 in double and 1e-4 in single precision.
    max_steps : int
        The most steps to take.

    Returns
    -------
    SeparationMode
        The parameters and the sources at the mode.

    See Also
    --------
    jaxjd.bayes.separate : The posterior of Rowe's model.
    jaxjd.bayes.separation_prior : A prior from an earlier recording.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.bayes import separate_map
    >>> rng = np.random.default_rng(0)
    >>> data = np.sin(np.arange(500)[:, None] * [0.1, 1]) @ rng.normal(size=(2, 4))
    >>> separate_map(data + 0.1 * rng.normal(size=(500, 4)), 2).sources.shape
    (500, 2)
    """
    problem = Problem.read(data, n_sources, prior, with_variants=False)
    if tol is None:
        tol = 1e-10 if problem.data.dtype == np.float64 else 1e-4
    limit = checks.read_scalar("tol", tol, problem.data.dtype, zero=True)
    most = np.int32(arrays.as_count("max_steps", max_steps, 0, np.iinfo(np.int32).max))
    mode = _separate_map(problem, limit, most)
    if not arrays.is_traced(mode.status) and np.any(mode.status):
        if np.max(mode.status) > Status.STALLED:
            raise ValueError(
                "a covariance became singular; use double precision or larger prior scales"
            )
        message = (
            f"no convergence after {max_steps} steps; raise max_steps or tol, or use a firmer prior"
        )
        warn_caller(message, ConvergenceWarning)
    return mode  # type: ignore[no-any-return]
