"""Rank-normalized R-hat, and bulk and tail effective sample sizes (Vehtari and others, 2021).

Many short chains also get the nested R-hat (Margossian and others, 2024).
All of it takes NumPy's arrays as well as JAX's.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxjd._arguments.arrays import AnyArray, first_index, is_traced, subscript
from jaxjd._arguments.warning import warn_caller
from jaxjd._arrays import constant_scale, map_items, namespace, on_host, reciprocal, stop_gradient
from jaxjd._numerics.linalg import epsilon
from jaxjd._parallel.batch_axes import index_blocks
from jaxjd._parallel.sharding import on_every_device
from jaxjd._solution import ConvergenceWarning
from jaxjd.bayes._ranks import doubled_ranks

_RHAT_LIMIT = 1.05
#: With fewer effective draws, the probability outside each end of a 90% interval is uncertain by
#: half of itself.
_LEAST_ESS = 100
#: The groups of chains that share a start, and the fewest chains that make up one.
SUPERCHAINS, _LEAST_SUPERCHAIN = 8, 4
#: The usual limit of the nested R-hat, to which the noise of its estimate is added.
_NESTED_LIMIT = 1.01
#: The variance of eight means exceeds this multiple of its expectation once in 100,000 times.
_CHANCE_EXCESS = 5
#: The draws that are diagnosed at once, unless one quantity has more. Each takes about 100 bytes,
#: and NumPy is half again as fast if they stay in the cache.
_ENTRIES_AT_ONCE, _ENTRIES_ON_HOST = 2**17, 2**15
#: The tail ESS is the lesser of those for these two percentiles.
_TAILS = 5, 95


class Diagnostics(NamedTuple):
    """Each field has an array for each parameter, with the shape of one draw."""

    rhat: dict[str, AnyArray]
    ess: dict[str, AnyArray]
    ess_tail: dict[str, AnyArray]


def _variances(series: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the variance within the chains (..., chain, draw), and that of their target."""
    count, within = series.shape[-1], series.var(-1).mean(-1)
    return within * count / (count - 1), within + series.mean(-1).var(-1, ddof=1)


def _effective_size(series: AnyArray) -> AnyArray:
    """Sum the autocorrelations in pairs, while those are positive and falling (Geyer, 1992)."""
    xp, (chains, count) = namespace(series), series.shape[-2:]
    length = 2 ** math.ceil(math.log2(2 * count - 1))
    spectra = xp.fft.rfft(series - series.mean(-1, keepdims=True), length)
    covariances = xp.fft.irfft((spectra.real**2 + spectra.imag**2).mean(-2), length) / count
    within, whole = (part[..., None] for part in _variances(series))
    lags = np.arange(2 * max((count - 1) // 2, 1))
    correlations = xp.where(lags == 0, 1, 1 - (within - covariances[..., : len(lags)]) / whole)
    even = correlations[..., ::2]
    pairs = xp.where(lags[::2] < lags[-2], even + correlations[..., 1::2], 0)
    falling = (
        np.minimum.accumulate(pairs, -1) if on_host(pairs) else lax.cummin(pairs, pairs.ndim - 1)
    )
    last = xp.take_along_axis(even, (falling > 0).sum(-1, keepdims=True), -1)[..., 0]
    time = 2 * xp.maximum(falling, 0).sum(-1) + xp.maximum(last, 0) - 1
    size = chains * count / xp.maximum(time, 1 / math.log10(chains * count))
    return xp.where(whole[..., 0] > 0, size, chains * count)


def _diagnose_block(scores: NDArray, series: AnyArray) -> AnyArray:
    """Return the `Diagnostics` (3, quantity) of series (quantity, chain, draw)."""
    # XLA's FFT fails on the layout that it gives to split chains.
    series = on_every_device(series)
    xp, (count, chains, draws) = namespace(series), series.shape
    half = draws // 2
    split = xp.concatenate([series[..., :half], series[..., -half:]], 1)
    ordered, *ranks = doubled_ranks(split.reshape(count, -1))
    normal = xp.asarray(scores)[xp.stack(ranks)].reshape(2, *split.shape)
    within, whole = _variances(normal)
    if draws % 2:
        # The halves leave out the middle draws, but the quantiles are those of all.
        ordered = xp.sort(series.reshape(count, -1))
    places = [percent * (ordered.shape[1] - 1) // 100 for percent in _TAILS]
    below = [(split <= ordered[:, place, None, None]).astype(split.dtype) for place in places]
    sizes = _effective_size(xp.stack([normal[0], *below]))
    found = xp.stack([xp.sqrt(xp.fmax(*(whole / within))), sizes[0], sizes[1:].min(0)])

    # A quantity that only rounding moves is known exactly, and has nothing to disagree on.
    rounding = 32 * epsilon(series.dtype) * abs(ordered[:, 0])
    exact = np.array([[1], [chains * draws], [chains * draws]], series.dtype)
    found = xp.where(ordered[:, -1] - ordered[:, 0] <= rounding, exact, found)
    # NaN has a rank like any number, and would pass for one.
    return xp.where(xp.isnan(series).any((1, 2)), np.nan, found).astype(series.dtype)


def diagnose(draws: dict[str, AnyArray]) -> Diagnostics:
    """Diagnose every entry of draws (chain, draw, ...), a few at a time."""
    flat = [array.reshape(*array.shape[:2], -1) for array in draws.values()]
    xp, (chains, length, _) = namespace(flat[0]), flat[0].shape
    count = 2 * chains * (length // 2)
    series = stop_gradient(xp.concatenate([xp.moveaxis(array, -1, 0) for array in flat]))
    scores = ndtri((np.arange(2 * count + 1) / 2 + 1 / 8) / (count + 1 / 4)).astype(series.dtype)
    of_block = functools.partial(_diagnose_block, scores)
    most = _ENTRIES_ON_HOST if on_host(series) else _ENTRIES_AT_ONCE
    blocks = index_blocks(len(series), max(most // count, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        found = map_items(lambda block: of_block(series[block]), xp.asarray(blocks))
    cuts = np.cumsum([array.shape[-1] for array in flat])

    def unpack(values: AnyArray) -> dict[str, AnyArray]:
        parts = zip(draws.items(), xp.split(values.ravel(), cuts), strict=False)
        return {name: part.reshape(array.shape[2:]) for (name, array), part in parts}

    return Diagnostics(*(unpack(found[:, field]) for field in range(3)))


def superchain_size(num_chains: int) -> int:
    """Return the number of chains in each superchain, or 0 if there are too few for that."""
    return num_chains // SUPERCHAINS if num_chains >= SUPERCHAINS * _LEAST_SUPERCHAIN else 0


def _nested_rhat(draws: AnyArray) -> AnyArray:
    """Return `sqrt(1 + B / W)`, for the variances between the superchains and within them."""
    size, draws = superchain_size(len(draws)), stop_gradient(draws)
    nested = (draws - draws[0, 0])[: SUPERCHAINS * size]
    nested = (nested / constant_scale(nested, (0, 1))).reshape(SUPERCHAINS, size, *draws.shape[1:])
    means = nested.mean(2)
    within = (means.var(1, ddof=1) + nested.var(2, ddof=1).mean(1)).mean(0)
    return (1 + means.mean(1).var(0, ddof=1) * reciprocal(within)) ** 0.5


def diagnostic_fields(draws: dict[str, AnyArray]) -> dict[str, Any]:
    """Return the fields of a `Posterior` that tell whether to trust its draws."""
    nested = superchain_size(len(next(iter(draws.values())))) > 0
    return diagnose(draws)._asdict() | {
        "nested_rhat": {name: _nested_rhat(one) for name, one in draws.items()} if nested else None
    }


def _worst(values: dict[str, Any], sign: int) -> tuple[str, float]:
    """Return the name and the value of the highest entry, or the lowest. NaN is worse than all."""
    signed = {name: np.nan_to_num(sign * one, nan=np.inf) for name, one in values.items()}
    name = max(signed, key=lambda name: signed[name].max())
    index = first_index(signed[name] == signed[name].max())
    return subscript(name, index), float(values[name][index])


def warn_if_unreliable(posterior: Any, remedy: str) -> None:
    """Warn if the chains are known to disagree, or to carry too little information."""
    if is_traced(posterior.rhat) or not posterior.logdensity.size:
        return
    rhat, nested, *sizes = jax.device_get(
        (posterior.rhat, posterior.nested_rhat, posterior.ess, posterior.ess_tail)
    )
    (entry, value), title, limit = _worst(rhat, 1), "R-hat", _RHAT_LIMIT
    if nested is not None and value > limit:
        # R-hat also rises if chains are only short. That is no fault once they forget their start.
        noise = _CHANCE_EXCESS / superchain_size(posterior.logdensity.shape[-2])
        (entry, value), title = _worst(nested, 1), "the nested R-hat"
        limit = math.sqrt(_NESTED_LIMIT**2 + noise)
    sparse, least = min((_worst(one, -1) for one in sizes), key=lambda pair: pair[1])
    if not value <= limit:
        warn_caller(
            f"the chains disagree: {title} of {entry} is {value:.4g}, above {limit:.4g}; "
            f"raise num_warmup, num_draws or thin, {remedy}",
            ConvergenceWarning,
        )
    elif least < _LEAST_ESS:
        warn_caller(
            f"the intervals are rough: the effective sample size (ESS) of {sparse} is {least:.0f}, "
            f"below {_LEAST_ESS}; raise num_draws, num_chains or thin",
            ConvergenceWarning,
        )
