"""The uncertainty of a separation, by a block bootstrap."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd._arguments import arrays
from jaxjd._arguments.arrays import AnyArray
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import over_batch
from jaxjd._progress import show_progress
from jaxjd._summary import Summary, interval_columns
from jaxjd.separation import _resampling
from jaxjd.separation._backends import OnHost
from jaxjd.separation._blind import Separation, jade, nonstationary, sobi, spectral
from jaxjd.separation._bootstrap_sobi import sobi_draws
from jaxjd.separation._moments import read_lags
from jaxjd.separation._recording import Recording
from jaxjd.separation._resampling import Design
from jaxjd.separation._signals import read_signals

#: The entries of resampled recordings, or of their matrices, that are held at once.
_ENTRIES_AT_ONCE = 2**23
#: A block is this many times as long as a lag or a frame, so that few of those cross a join.
_BLOCK_PER_REACH = 4
#: More blocks than this would cost SOBI's sums more than they gain.
_MOST_SUMS = 2000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Bootstrap:
    """A separation, and what it would be on other recordings like this one. A frozen pytree.

    Attributes
    ----------
    estimate : Separation
        The result for the recording itself.
    unmixing : (..., num_draws, M, N)
        The filters of each draw, in the order and the signs of `estimate`.
    mixing : (..., num_draws, N, M)
        The patterns of each draw, in the same way.
    stability : (..., M)
        The mean correlation between each source of `estimate` and its partner in a draw. Near 1
        the source is well determined. Below about 0.9 it mixes with another.
    block_length : (...)
        The length of the resampled blocks, in samples.
    """

    estimate: Separation
    unmixing: Array
    mixing: Array
    stability: Array
    block_length: Array

    def __repr__(self) -> str:
        return f"Bootstrap(unmixing: {np.shape(self.unmixing)}, block_length: {self.block_length})"

    def summary(self, probability: float = 0.95) -> Summary:
        """Return standard errors and percentile intervals.

        Parameters
        ----------
        probability : float
            The nominal coverage of each interval.

        Returns
        -------
        Summary
            The `mean`, `sd`, `lower` and `upper` of the draws of `"unmixing"` and `"mixing"`.
        """
        draws = {"unmixing": np.asarray(self.unmixing), "mixing": np.asarray(self.mixing)}
        return Summary(
            (name, {"mean": values.mean(-3)} | interval_columns(values, -3, probability))
            for name, values in draws.items()
        )


@dataclasses.dataclass(frozen=True)
class _Plan:
    """A separator with all its options, and what its statistics need of the blocks."""

    method: Callable[..., Separation]
    options: dict[str, Any]
    num_draws: int
    block_length: int | None
    progress: bool

    def option(self, name: str) -> Any:
        return self.options.get(name, inspect.signature(self.method).parameters[name].default)

    @property
    def strata(self) -> int:
        """Resampling across the blocks of `nonstationary` would even out what it separates by."""
        return int(self.option("n_blocks")) if self.method is nonstationary else 1

    def reach(self, count: int) -> int:
        if self.method is sobi:
            return max(read_lags(self.option("lags"), count))
        return int(self.option("window")) if self.method is spectral else 0

    def design(self, sources: AnyArray, least: int) -> Design:
        """Return the design for a recording with these sources, and blocks of at least `least`."""
        count, length = len(sources), self.block_length
        if length is None:
            length = _resampling.block_length(sources, self.strata).clip(min(least, count // 8))
        return Design(count, count, self.strata, length)


def _on_host(plan: _Plan, key: Array, samples: np.ndarray, estimate: Separation) -> tuple[Any, ...]:
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    unmixing, mixing = np.asarray(estimate.unmixing), np.asarray(estimate.mixing)
    count, size = samples.shape
    options, by_sums = dict(plan.options), plan.method is sobi and count > size
    if by_sums or options.get("n_components") is not None:
        options["n_components"] = len(unmixing)
    reach = plan.reach(count)
    least = max(reach, count // _MOST_SUMS) if by_sums else _BLOCK_PER_REACH * reach
    design = plan.design(samples @ unmixing.T, least)

    def draw(number: int) -> tuple[Any, Any]:
        if by_sums:
            options["lags"] = read_lags(plan.option("lags"), count)
            return sobi_draws(rng, samples, number, int(design.block_length), **options)
        batch = np.stack([samples[design.rows(rng)] for _ in range(number)])
        if plan.method in (jade, nonstationary, spectral):
            return plan.method(batch, **options)[:2]
        found = [plan.method(one, **options) for one in batch]
        return [one.unmixing for one in found], [one.mixing for one in found]

    entries = (
        (reach + 1) * size**2
        if by_sums
        else samples.size + (plan.method is jade) * len(unmixing) ** 4
    )
    group, aligned = max(_ENTRIES_AT_ONCE // entries, 1), []
    group = min(group, -(-plan.num_draws // 10)) if plan.progress else group
    for done in range(0, plan.num_draws, group):
        found = map(np.asarray, draw(min(group, plan.num_draws - done)))
        aligned += [
            _resampling.align(rows, columns, mixing) for rows, columns in zip(*found, strict=True)
        ]
        if plan.progress:
            show_progress(plan.num_draws, "draws", len(aligned))
    return *map(np.array, zip(*aligned, strict=True)), design.block_length


@own_settings
def _in_jax(
    plan: _Plan, key: Array, samples: Array, unmixing: Array, mixing: Array
) -> tuple[Array, ...]:
    sources = lax.stop_gradient((samples - samples.mean(0)) @ unmixing.T)
    design = plan.design(sources, _BLOCK_PER_REACH * plan.reach(len(samples)))

    def draw(number: Array) -> tuple[Array, Array, Array]:
        found = plan.method(samples[design.rows(jax.random.fold_in(key, number))], **plan.options)
        if plan.progress:
            jax.debug.callback(
                functools.partial(show_progress, plan.num_draws, "draws"), number + 1
            )
        return _resampling.align(found.unmixing, found.mixing, mixing)

    group = None if plan.progress else min(max(_ENTRIES_AT_ONCE // samples.size, 1), plan.num_draws)
    return *lax.map(draw, jnp.arange(plan.num_draws), batch_size=group), jnp.asarray(
        design.block_length
    )


def bootstrap(
    key: Array,
    data: ArrayLike,
    method: Callable[..., Separation] = sobi,
    *,
    num_draws: int = 200,
    block_length: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Bootstrap:
    """Measure the uncertainty of a separation, by repeating it on resampled recordings.

    Each draw is made of random blocks of the recording, which keeps the dependence between nearby
    samples. It is whitened and separated anew, and then aligned with the estimate.

    Parameters
    ----------
    key : PRNG key
        The source of randomness. A plain call and a traced one draw differently from it.
    data : (..., n_samples, N)
        The recording, in any form that `method` takes. Runs and the stretches between gaps are
        centred and joined before they are resampled.
    method : callable
        `sobi`, `jade`, `nonstationary`, `spectral`, or any function of a recording whose result
        has an `unmixing` and a `mixing`.
    num_draws : int
        The number of resampled recordings.
    block_length : int, optional
        In samples. By default it is chosen from the autocorrelations of the sources.
    progress : bool
        Whether to show a progress bar on standard error.
    **options
        Passed on to `method`.

    Returns
    -------
    Bootstrap
        The estimate, the aligned draws, and the stability of each source.

    References
    ----------
    D. N. Politis and H. White (2004). Automatic block-length selection for the dependent bootstrap.

    Examples
    --------
    >>> import jax, numpy as np
    >>> noise = np.random.default_rng(0).normal(size=(2001, 2))
    >>> data = (noise[1:] + [0.9, -0.9] * noise[:-1]) @ [[1, 0.5], [0.4, 1]]
    >>> result = bootstrap(jax.random.key(0), data, lags=2)
    >>> result.unmixing.shape, bool(result.stability.min() > 0.99)
    ((200, 2, 2), True)
    """
    array, backend, _ = read_signals(data)
    key = arrays.as_key(key)
    while isinstance(method, functools.partial) and not method.args:
        options, method = method.keywords | options, method.func
    if block_length is not None:
        block_length = arrays.as_count("block_length", block_length, most=array.shape[-2] // 2)
    plan = _Plan(
        method, options, arrays.as_count("num_draws", num_draws, 2), block_length, bool(progress)
    )
    estimate = method(data, **options)
    if backend is OnHost and array.ndim == 2:
        found = _on_host(plan, key, Recording.of(array).whole(), estimate)
    else:
        arguments = jnp.asarray(array), estimate.unmixing, estimate.mixing
        found = over_batch(lambda member: _in_jax(plan, key, *member), arguments, (2, 2, 2))
    unmixing, mixing, links, length = found
    return Bootstrap(estimate, *backend.deliver((unmixing, mixing, links.mean(-2), length), array))
