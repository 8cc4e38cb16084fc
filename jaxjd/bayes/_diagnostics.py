"""R-hat and effective sample sizes, from `blackjax.diagnostics`."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.diagnostics import effective_sample_size, potential_scale_reduction
from jax import Array, lax

from jaxjd._arguments.arrays import first_index, is_traced, subscript
from jaxjd._numerics.linalg import epsilon, magnitude
from jaxjd._parallel.batch_axes import index_blocks
from jaxjd._parallel.sharding import on_every_device
from jaxjd._solution import ConvergenceWarning

_RHAT_LIMIT = 1.05
#: The quantities that are diagnosed at once, which bounds the memory of the FFT.
_AT_ONCE = 32


def _diagnose_block(series: Array) -> tuple[Array, Array]:
    """Return split R-hat and ESS of series (quantity, chain, draw)."""
    # XLA's FFT fails on the layout that it gives to split chains.
    series = on_every_device(series)
    _, chains, draws = series.shape
    halves = series[..., draws % 2 :].reshape(len(series), 2 * chains, draws // 2)
    spread = halves - halves[:, :1, :1]
    # A quantity that only rounding moves is known exactly, and has nothing to disagree on.
    rounding = 32 * epsilon(series.dtype) * jnp.abs(halves[:, 0, 0])
    constant = jnp.max(jnp.abs(spread), (1, 2)) <= rounding
    spread = spread / magnitude(spread, (1, 2))
    rhat = potential_scale_reduction(spread, chain_axis=1, sample_axis=2)
    ess = effective_sample_size(spread, chain_axis=1, sample_axis=2)
    rhat, ess = rhat.astype(series.dtype), ess.astype(series.dtype)
    return jnp.where(constant, 1, rhat), jnp.where(constant, chains * draws, ess)


def diagnose(draws: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return split R-hat and ESS for every entry of draws (chain, draw, ...)."""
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
