"""The choice of the number of common eigenvectors."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import digamma
from jax.typing import ArrayLike

from jaxjd._arguments import arrays
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.warning import warn_caller
from jaxjd._arrays import belongs_on_host
from jaxjd._numerics.linalg import fixed_rotations
from jaxjd._parallel.batch_axes import over_batch
from jaxjd._parallel.sharding import Layout, across_devices
from jaxjd._solvers import api as solvers
from jaxjd.bayes._ascent import completed
from jaxjd.bayes._chains import Schedule
from jaxjd.bayes._matrix_chains import Problem, prepare_each
from jaxjd.bayes._partial_fit import best_axes, least_residual
from jaxjd.bayes._sampler import Position, Run, Sampler, compiled
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._joint_diagonalization import (
    DiagonalizationPrior,
    DiagonalizationTarget,
    read_model,
)
from jaxjd.random import uniform_stiefel

#: Below this many entries in a matrix, `log n` is less than what an idle eigenvalue gains.
_FEWEST_ENTRIES = 20
#: Starts that do not depend on the key, so that the key rarely changes the best optimum.
_FIXED_STARTS = 16
#: A difference of BIC below this is no evidence.
_TIE = 2


class Selection(NamedTuple):
    """The choice of a number of components.

    Attributes
    ----------
    n_components : (...)
        The candidate of least BIC. At the default candidates it is 0 if noise alone has a lower
        BIC than all of them. It is also 0 for bad input under `jit`, where `bic` is NaN.
    bic : (..., n_candidates)
        Lower is better. `−bic / 2` approximates the log marginal likelihood.
    candidates : (n_candidates,)
        The numbers of components that were tried.
    loglikelihood : (..., n_candidates)
        That of the best fit that was found.

    See Also
    --------
    select_n_components : The function that returns it.
    """

    n_components: Array
    bic: Array
    candidates: Array
    loglikelihood: Array

    @property
    def runner_up(self) -> Array:
        """(...) The candidate of the second least BIC, or the only one."""
        return jnp.asarray(self.candidates)[jnp.argsort(self.bic, -1)[..., :2][..., -1]]

    @property
    def margin(self) -> Array:
        """(...) How far the BIC of the runner-up is above the least. Below 2 that is a tie."""
        ordered = jnp.sort(self.bic, -1)
        return (
            ordered[..., 1] - ordered[..., 0]
            if ordered.shape[-1] > 1
            else ordered[..., 0] + jnp.inf
        )


def _noise_weights(target: DiagonalizationTarget) -> tuple[Array, Array]:
    """Return one over the noise of each matrix, and all N axes with the strongest first.

    The noise is what a fit by all N axes leaves. Fitting it anew with the axes would run into the
    point where one symmetric matrix is diagonal, and the likelihood is infinite.
    """
    floor = 2 * target.prior.noise_scale
    weights = 1 / (jnp.sum(target.matrices**2, (1, 2)) + target.skew + floor)
    axes = solvers.diagonalize(
        target.matrices, criterion="least_squares", orthogonal=True, weights=weights
    ).diagonalizer
    values, residual = target.fit(axes)
    weights = 1 / (jnp.maximum(residual, least_residual(target.matrices)) + floor)
    return weights, axes[jnp.argsort(-weights @ values**2)]


def _excess_gain(entries: Array, parameters: Array) -> Array:
    """Return how much more than `p` so many idle parameters add to `2 log L` of `n` entries.

    On average they add `n (ψ(n / 2) − ψ((n − p) / 2))`, since the noise is fitted too. A fit that
    leaves less than one entry is charged as if it left one.
    """
    left = jnp.maximum(entries - parameters, 1)
    return entries * (digamma(entries / 2) - digamma(left / 2)) - (entries - left)


class _Visited(NamedTuple):
    """The rows (chain, M, N) of each chain's best draw."""

    rows: Array


def _with_rank(target: DiagonalizationTarget, width: int, rank: Array) -> DiagonalizationTarget:
    return target._replace(active=(jnp.arange(width) < rank).astype(target.matrices.dtype))


class _Scouts(NamedTuple):
    """The `Model` of the chains that look for the best fit at one rank."""

    target: DiagonalizationTarget

    @property
    def scheme(self) -> Scheme:
        return Scheme()

    @classmethod
    def of(
        cls, width: int, problem: tuple[DiagonalizationTarget, Array], shared: None
    ) -> "_Scouts":
        return cls(_with_rank(problem[0], width, problem[1]))

    def start(self, key: Array) -> Position:
        matrices, width = self.target.matrices, len(self.target.active)  # type: ignore[arg-type]
        columns = uniform_stiefel(key, matrices.shape[-1], width, dtype=matrices.dtype)
        return self.target.position_at(columns.T)  # type: ignore[no-any-return]

    def resume(self, earlier: Position) -> Position:
        return earlier

    def record(self, key: Array, position: Position) -> tuple[Array, Array]:
        rows = position["diagonalizer"]
        return rows, jnp.sum(jnp.log(self.target.fit(rows)[1] + self.target.prior.noise_scale))

    def summarize(self, run: Run) -> _Visited:
        rows, losses = run.records
        return _Visited(rows[np.arange(len(rows)), losses.argmin(1)])


def _select(given: tuple[Problem, Array, Array, Array]) -> Selection:
    (target, unit, _matrices), candidates, visited, or_none = given
    (count, size), dtype, entries = target.matrices.shape[:2], unit.dtype, target.num_entries
    weights, axes = _noise_weights(target)
    starts = jnp.concatenate([axes[None], fixed_rotations(_FIXED_STARTS, size, dtype)])

    def loglikelihood_of(residual: Array) -> Array:
        residual = jnp.maximum(residual, least_residual(target.matrices))
        noise = (residual + 2 * target.prior.noise_scale) / entries
        return -entries @ (0.5 + 0.5 * jnp.log(2 * np.pi * noise) + jnp.log(unit))

    def bic_of(rank: Array, loglikelihood: Array) -> Array:
        angles = size * rank - rank * (rank + 1) / 2
        own = rank[..., None] + 1 + _excess_gain(entries, (rank + angles / count)[..., None])
        own @= jnp.log(jnp.maximum(entries, _FEWEST_ENTRIES))
        return angles * jnp.log(jnp.sum(entries)) + own - 2 * loglikelihood

    def best_fit(found: tuple[Array, Array]) -> Array:
        (rank, rows), width = found, visited.shape[-2]
        best = best_axes(target.matrices, weights, jnp.concatenate([starts, completed(rows)]), rank)
        return loglikelihood_of(_with_rank(target, width, rank).fit(best[:width])[1])

    loglikelihood = lax.map(best_fit, (candidates, visited))
    bic = bic_of(candidates.astype(dtype), loglikelihood)
    energies = target.skew + jnp.sum(target.matrices**2, (1, 2))
    only_noise = or_none & (bic_of(jnp.zeros((), dtype), loglikelihood_of(energies)) < jnp.min(bic))
    best = jnp.where(only_noise | jnp.any(jnp.isnan(bic)), 0, candidates[jnp.argmin(bic)])
    return Selection(best, bic, candidates, loglikelihood)


def _select_each(own_axes: tuple[int, ...], given: Any) -> Selection:
    leaves, tree = jax.tree.flatten(given)
    axes = jax.tree.unflatten(tree, own_axes)
    select = functools.partial(over_batch, _select, own_axes=axes)
    return across_devices(select, Layout.of(leaves), given, axes)  # type: ignore[no-any-return]


@entry_point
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

        BIC = −2 log L + (N M − M (M + 1) / 2) log(K N²) + K (M + 1 + e) log max(N², 20).

    `e` counts what a fit gains by taking up much of a matrix's noise, and is about `M² / 2 N²`.
    `L` is the likelihood at the best least-squares `B` that several starts lead to, with each
    matrix weighted by its noise. The best draw of each chain is one of those starts.

    Parameters
    ----------
    key : PRNG key
        One key, or one for each chain.
    matrices : (..., K, N, N)
        Real matrices.
    candidates : sequence of int, optional
        The numbers of components to try. By default they are 1 to N, and 0 is chosen if noise
        alone explains the set better than any of them.
    prior, symmetric : optional
        The model, as in `diagonalize`.
    num_chains, num_warmup, num_draws, thin, progress : optional
        How the chains run for each candidate, as in `diagonalize`.

    Returns
    -------
    Selection
        The choice, and how close the runner-up is.

    Warns
    -----
    UserWarning
        If the BIC of the runner-up is within 2 of the best.

    See Also
    --------
    jaxjd.bayes.diagonalize : The posterior for matrices with the same noise on every entry.
    jaxjd.plot.bic : Draw the BIC of each count.

    Examples
    --------
    >>> import jax, jaxjd
    >>> from jaxjd.bayes import select_n_components
    >>> matrices, _ = jaxjd.simulate.common_eigenvectors(jax.random.key(0), 30, 5, 2)
    >>> int(select_n_components(jax.random.key(1), matrices).n_components)
    2
    """
    stack, checked = read_model(matrices, prior)
    size = stack.shape[-1]
    given = range(1, size + 1) if candidates is None else np.atleast_1d(candidates)
    ranks = [arrays.as_count("each of the candidates", rank, 0, size) for rank in given]
    if not ranks:
        raise ValueError("candidates is empty; pass at least one number of components")
    schedule = Schedule.read(num_warmup, num_draws, thin, progress)
    width, tried = max(*ranks, 1), np.array(ranks, np.int32)
    problem, axes = prepare_each(stack, checked, symmetric)
    # The candidates are one more batch axis, so the chains of all run side by side.
    targets = jax.tree.map(lambda array: jnp.expand_dims(array, stack.ndim - 3), problem.target)
    scouts = Sampler(_Scouts, width, {"diagonalizer": (width, size)}, schedule)
    visited = scouts(key, num_chains, None, (targets, tried), (axes.target, 0)).rows
    found = problem, tried, visited, np.array(candidates is None)
    own_axes = tuple(jax.tree.leaves((axes, 1, 4, 0)))
    selection = compiled(_select_each, belongs_on_host(visited))(own_axes, found)
    selection = selection._replace(candidates=jax.device_put(tried))
    if arrays.is_traced(selection.bic):
        return selection  # type: ignore[no-any-return]
    listed = np.isin(selection.n_components, ranks)
    if np.any(close := listed & (np.asarray(selection.margin) < _TIE)):
        index = arrays.first_index(close)
        warn_caller(
            f"the data do not decide between {selection.n_components[index]} and "
            f"{selection.runner_up[index]} components: their BIC differ by "
            f"{selection.margin[index]:.2g}"
        )
    return selection  # type: ignore[no-any-return]
