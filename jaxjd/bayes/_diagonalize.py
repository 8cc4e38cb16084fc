"""Bayesian joint diagonalization, and the choice of the number of components."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd._arguments import arrays
from jaxjd._numerics.settings import own_settings
from jaxjd.bayes._alignment import align
from jaxjd.bayes._chains import Schedule, chain_keys, fold_in, over_problems, run_chains
from jaxjd.bayes._diagnostics import diagnose, warn_if_chains_disagree
from jaxjd.bayes._posterior import Posterior, average, best_draw
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._joint_diagonalization import (
    DiagonalizationPrior,
    DiagonalizationTarget,
    read_model,
)
from jaxjd.mcmc._matrix_bmf import SchemeName
from jaxjd.random import uniform_stiefel

#: Below this many entries in a matrix, `log n` is less than what an idle eigenvalue gains.
_FEWEST_ENTRIES = 20


class _Settings(NamedTuple):
    n_components: int
    symmetric: bool
    scheme: Scheme
    schedule: Schedule


def _run(
    settings: _Settings, keys: Array, target: DiagonalizationTarget, record: Callable[[Any], Any]
) -> tuple[Any, Array]:
    def start(key: Array) -> dict[str, Array]:
        size, dtype = target.matrices.shape[-1], target.matrices.dtype
        return target.position_at(uniform_stiefel(key, size, settings.n_components, dtype=dtype).T)

    return run_chains(keys, target, start, settings.scheme, settings.schedule, record)


@functools.partial(jax.jit, static_argnums=0)
@own_settings
def _diagonalize(settings: _Settings, keys: Array, matrices: Array, prior: Any) -> Posterior:
    def sample(keys: Array, matrices: Array) -> Posterior:
        target = DiagonalizationTarget.of(matrices, prior, settings.symmetric)
        scaled = target._replace(unit=jnp.ones_like(target.unit))
        (draws, logdensity), num_capped = _run(
            settings, keys, scaled, lambda position: (position, scaled.logdensity(position))
        )
        draws["diagonalizer"] = jnp.where(
            jnp.isnan(logdensity[0, 0]), jnp.nan, draws["diagonalizer"]
        )
        reference = best_draw(draws["diagonalizer"], logdensity)
        rows, diagonals, mean_rows = align(draws["diagonalizer"], draws["diagonals"], reference)
        draws |= {"diagonalizer": rows, "diagonals": diagonals}
        # The variances have heavy tails, and their logarithms do not.
        logs = {name: jnp.log(draws[name]) for name in ("noise_variance", "prior_variance")}
        rhat, ess = diagnose(draws | logs)
        draws = target.to_data_units(draws)
        mean = average(draws) | {"diagonalizer": mean_rows}
        return Posterior(
            draws, mean, best_draw(draws, logdensity), rhat, ess, logdensity, num_capped, {}
        )

    return over_problems(sample, keys, matrices, 3)


def diagonalize(
    key: Array,
    matrices: ArrayLike,
    *,
    n_components: int | None = None,
    prior: DiagonalizationPrior | None = None,
    symmetric: bool = False,
    scheme: SchemeName = "rotation",
    num_chains: int | None = None,
    num_warmup: int = 200,
    num_draws: int = 1000,
    thin: int = 1,
    progress: bool = False,
) -> Posterior:
    """Sample the common eigenvectors of real matrices (..., K, N, N), with their uncertainty.

    The model and its arguments are those of `jaxjd.mcmc.joint_diagonalization`. Components
    are aligned across draws and chains, and sorted by falling mean eigenvalue.

    Returns
    -------
    Posterior
        Of `"diagonalizer"` (M, N), `"diagonals"` (K, M), `"noise_variance"` (K,) and
        `"prior_variance"` (K,). The variances are diagnosed on their logarithms.
    """
    stack, checked = read_model(matrices, prior)
    size = stack.shape[-1]
    settings = _Settings(
        arrays.as_count("n_components", size if n_components is None else n_components, most=size),
        bool(symmetric),
        Scheme.read(scheme, None),
        Schedule.read(num_warmup, num_draws, thin, progress),
    )
    posterior = _diagonalize(settings, chain_keys(key, num_chains), stack, checked)
    warn_if_chains_disagree(posterior.rhat, "or try another n_components")
    return posterior  # type: ignore[no-any-return]


class Selection(NamedTuple):
    """The choice of a number of components.

    Attributes
    ----------
    n_components : (...)
        The candidate of least BIC, or 0 for bad input under `jit`.
    bic : (..., n_candidates)
        Lower is better. `−bic / 2` approximates the log marginal likelihood.
    candidates : (n_candidates,)
    loglikelihood : (..., n_candidates)
        The highest that the chains reached.
    """

    n_components: Array
    bic: Array
    candidates: Array
    loglikelihood: Array


@functools.partial(jax.jit, static_argnums=0)
@own_settings
def _select(
    settings: _Settings, keys: Array, matrices: Array, prior: Any, candidates: Array
) -> Selection:
    def select(keys: Array, matrices: Array) -> Selection:
        (count, size, _), dtype = matrices.shape, matrices.dtype
        target = DiagonalizationTarget.of(matrices, prior, settings.symmetric)
        entries = target.num_entries

        def best_fit(candidate: Array) -> Array:
            active = (jnp.arange(settings.n_components) < candidate).astype(dtype)
            model = target._replace(unit=jnp.ones_like(target.unit), active=active)

            def profile(position: dict[str, Array]) -> Array:
                residual = model.fit(position["diagonalizer"])[1] + 2 * model.prior.noise_scale
                return -0.5 * entries * jnp.sum(1 + jnp.log(2 * np.pi * residual / entries))

            return jnp.max(_run(settings, fold_in(keys, candidate), model, profile)[0])

        loglikelihood = lax.map(best_fit, candidates) - count * entries * jnp.log(target.unit)
        rank = candidates.astype(dtype)
        shared = (size * rank - rank * (rank + 1) / 2) * jnp.log(count * entries)
        own = count * (rank + 1) * jnp.log(jnp.maximum(entries, _FEWEST_ENTRIES))
        bic = shared + own - 2 * loglikelihood
        best = jnp.where(jnp.any(jnp.isnan(bic)), 0, candidates[jnp.argmin(bic)])
        return Selection(best, bic, candidates, loglikelihood)

    return over_problems(select, keys, matrices, 3)._replace(candidates=candidates)


def select_n_components(
    key: Array,
    matrices: ArrayLike,
    *,
    candidates: Sequence[int] | None = None,
    prior: DiagonalizationPrior | None = None,
    symmetric: bool = False,
    num_chains: int | None = None,
    num_warmup: int = 100,
    num_draws: int = 100,
    thin: int = 1,
    progress: bool = False,
) -> Selection:
    """Choose the number of common eigenvectors by the Bayesian information criterion.

    Each parameter is charged the log of the number of entries that inform it:

        BIC = −2 log L + (N M − M (M + 1) / 2) log(K N²) + K (M + 1) log max(N², 20).

    `L` is the highest likelihood over the draws of `B`, with the eigenvalues and the noise
    fitted to each. One compiled sampler serves all `candidates`, by default 1 to N. Other
    arguments are those of `diagonalize`.
    """
    stack, checked = read_model(matrices, prior)
    size = stack.shape[-1]
    given = range(1, size + 1) if candidates is None else np.atleast_1d(candidates)
    ranks = [arrays.as_count("each of the candidates", rank, most=size) for rank in given]
    if not ranks:
        raise ValueError("candidates is empty; pass at least one number of components")
    schedule = Schedule.read(num_warmup, num_draws, thin, progress)
    settings = _Settings(max(ranks), bool(symmetric), Scheme(), schedule)
    return _select(settings, chain_keys(key, num_chains), stack, checked, np.array(ranks, np.int32))  # type: ignore[no-any-return]
