"""Rank-normalized R-hat and bulk effective sample sizes (Vehtari and others, 2021)."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.diagnostics import effective_sample_size, potential_scale_reduction
from jax import Array, lax
from scipy.special import ndtri

from jaxjd._arguments.arrays import first_index, is_traced, subscript
from jaxjd._numerics.linalg import epsilon
from jaxjd._parallel.batch_axes import index_blocks
from jaxjd._parallel.sharding import on_every_device
from jaxjd._solution import ConvergenceWarning

_RHAT_LIMIT = 1.05
#: The quantities that are diagnosed at once, which bounds the memory of the FFT.
_AT_ONCE = 32


def _normal_scores(values: Array) -> Array:
    """Return the normal scores (2, n) of the ranks of values, and of their distances to the median.

    BlackJAX has these too, by sorts with an index, which take far longer than the chains.
    Sorting the values alone is fast, and their places can then be looked up.
    """
    count, ordered = len(values), lax.sort(values, is_stable=False)
    places = jnp.arange(count, dtype=jnp.int32)
    last_of_run = jnp.append(ordered[1:] != ordered[:-1], True)
    run_ends = lax.cummin(jnp.where(last_of_run, places + 1, count), reverse=True)

    def doubled_place(queries: Array) -> Array:
        """Return the number of values below each query, plus the number that are not above it."""
        below = jnp.zeros_like(places)
        for power in reversed(range(count.bit_length())):
            trial = jnp.minimum(below + 2**power, count)
            below = jnp.where(ordered.at[trial - 1].get(mode="clip") < queries, trial, below)
        nearest = jnp.minimum(below, count - 1)
        return below + jnp.where(ordered[nearest] == queries, run_ends[nearest], below)

    lower, upper = ordered[(count - 1) // 2], ordered[count // 2]
    own, mirrored = doubled_place(values), doubled_place(lower + (upper - values))
    # Values at the median are their own mirror images, and share the lowest ranks.
    folded = jnp.where(
        own == mirrored, jnp.sum(own == mirrored, dtype=own.dtype), abs(own - mirrored)
    )
    scores = ndtri((np.arange(2 * count + 1) / 2 + 1 / 8) / (count + 1 / 4)).astype(values.dtype)
    return jnp.asarray(scores)[jnp.stack([own, folded])]


def _diagnose_block(series: Array) -> tuple[Array, Array]:
    """Return R-hat and ESS of series (quantity, chain, draw)."""
    # XLA's FFT fails on the layout that it gives to split chains.
    series = on_every_device(series)
    _, chains, draws = series.shape
    # A quantity that only rounding moves is known exactly, and has nothing to disagree on.
    rounding = 32 * epsilon(series.dtype) * jnp.abs(series[:, 0, 0])
    constant = jnp.max(jnp.abs(series - series[:, :1, :1]), (1, 2)) <= rounding
    # NaN has a rank like any number, and would pass for one.
    missing = jnp.where(jnp.any(jnp.isnan(series), (1, 2)), jnp.nan, 0).astype(series.dtype)
    half = draws // 2
    split = lax.stop_gradient(jnp.concatenate([series[..., :half], series[..., -half:]], 1))
    scores = jax.vmap(_normal_scores)(split.reshape(len(split), -1))
    scores = scores.reshape(len(split), 2, 2 * chains, half)
    ratios = jnp.nanmax(potential_scale_reduction(scores, chain_axis=2, sample_axis=3), -1)
    sizes = effective_sample_size(scores[:, 0], chain_axis=1, sample_axis=2)
    ratios, sizes = (part.astype(series.dtype) + missing for part in (ratios, sizes))
    return jnp.where(constant, 1, ratios), jnp.where(constant, chains * draws, sizes)


def diagnose(draws: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return R-hat and ESS for every entry of draws (chain, draw, ...)."""
    flat = [array.reshape(*array.shape[:2], -1) for array in draws.values()]
    series = jnp.concatenate(flat, -1)
    blocks = index_blocks(series.shape[-1], _AT_ONCE)
    results = lax.map(
        lambda block: _diagnose_block(jnp.moveaxis(series[..., block], -1, 0)), blocks
    )
    cuts = np.cumsum([array.shape[-1] for array in flat])

    def unpack(values: Array) -> dict[str, Array]:
        parts = zip(draws.items(), jnp.split(values.ravel(), cuts), strict=False)
        return {name: part.reshape(array.shape[2:]) for (name, array), part in parts}

    return unpack(results[0]), unpack(results[1])


def warn_if_chains_disagree(rhat: dict[str, Any], remedy: str) -> None:
    """Warn about the worst R-hat, if it is known and above the limit."""
    if is_traced(rhat) or not any(np.size(values) for values in rhat.values()):
        return
    known = {
        name: np.nan_to_num(values, nan=np.inf) for name, values in jax.device_get(rhat).items()
    }
    name = max(known, key=lambda name: known[name].max())
    if (worst := known[name].max()) > _RHAT_LIMIT:
        index = first_index(known[name] == worst)
        value = np.asarray(rhat[name])[index]
        warnings.warn(
            f"the chains disagree: R-hat of {subscript(name, index)} is {value:.3g}, "
            f"above {_RHAT_LIMIT}; raise num_warmup, num_draws or thin, {remedy}",
            ConvergenceWarning,
            stacklevel=3,
        )
