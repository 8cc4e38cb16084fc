"""The sets of matrices that the blind methods diagonalize."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._numerics import loops
from jaxjd._numerics.linalg import adjoint, hermitian_part
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import over_batch

#: The samples that are expanded at once, which bounds the memory of the sums.
_CHUNK = 2048


def read_lags(lags: int | Sequence[int], n_samples: int) -> AnyArray:
    """Return the lags as an array. A number L stands for 1 to L."""
    given: Any = range(1, arrays.as_count("lags", lags) + 1) if np.ndim(lags) == 0 else lags
    if len(given) == 0:
        raise ValueError("lags is empty; pass at least one")
    name = f"with {n_samples} samples, each of the lags"
    return np.array([arrays.as_count(name, lag, 0, n_samples - 1) for lag in given], np.int32)


def _sum_over_chunks(term: Callable[[Callable[[Any], Array]], Any], signals: Array) -> Any:
    """Sum `term(window)` over chunks. `window(lag)` is the centred chunk `lag` samples later.

    Samples past the end are zero.
    """
    count, mean = len(signals), jnp.mean(signals, 0)
    width = min(count, _CHUNK)

    @jax.checkpoint
    def term_at(first: Array) -> Any:
        def window(lag: Any) -> Array:
            index = first + lag + jnp.arange(width, dtype=jnp.int32)
            return jnp.where(
                index[:, None] < count, jnp.take(signals, index, 0, mode="clip") - mean, 0
            )

        return term(window)

    firsts = jnp.arange(0, count, width, dtype=jnp.int32)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term_at, firsts[0]))
    return loops.scan(
        lambda total, first: (jax.tree.map(jnp.add, total, term_at(first)), None), zeros, firsts
    )[0]


@functools.partial(jax.jit, static_argnums=2)
@own_settings
def _lagged_covariances(signals: Array, lags: Array, symmetrize: bool) -> Array:
    def products(window: Callable[[Any], Array]) -> Array:
        now = window(0)
        return lax.map(lambda lag: window(lag).T @ now, lags)

    sums = over_batch(functools.partial(_sum_over_chunks, products), signals, 2)
    covariances = sums / (signals.shape[-2] - lags).astype(sums.dtype)[:, None, None]
    return hermitian_part(covariances) if symmetrize else covariances


def lagged_covariances(
    data: ArrayLike, lags: int | Sequence[int], *, symmetrize: bool = True
) -> Array:
    """Return the means of `x(t + τ) x(t)ᵀ` of the centred signals, as (..., n_lags, N, N).

    Parameters
    ----------
    data : (..., n_samples, N)
    lags : int or sequence of int
        The lags `τ ≥ 0`, in samples. A number L stands for 1 to L.
    symmetrize : bool
        Whether to return the symmetric parts.
    """
    signals = checks.read_signals("data", data)
    return _lagged_covariances(signals, read_lags(lags, signals.shape[-2]), bool(symmetrize))


@functools.partial(jax.jit, static_argnums=1)
@own_settings
def _block_covariances(signals: Array, n_blocks: int) -> Array:
    *batch, count, size = signals.shape
    length = count // n_blocks
    blocks = signals[..., : n_blocks * length, :].reshape(*batch, n_blocks, length, size)
    blocks = blocks - jnp.mean(blocks, -2, keepdims=True)
    return adjoint(blocks) @ blocks / (length - 1)


def block_covariances(data: ArrayLike, n_blocks: int) -> Array:
    """Return the unbiased covariances (..., n_blocks, N, N) of consecutive equal blocks.

    Each block is centred on its own mean. Samples left over at the end are not used.
    """
    signals = checks.read_signals("data", data)
    name = f"with {signals.shape[-2]} samples, n_blocks"
    return _block_covariances(signals, arrays.as_count(name, n_blocks, most=signals.shape[-2] // 2))


@jax.jit
@own_settings
def _cumulants(signals: Array) -> Array:
    count, size = signals.shape[-2:]
    first, second = np.triu_indices(size)
    pair = np.zeros((size, size), np.int32)
    pair[first, second] = pair[second, first] = np.arange(len(first))

    def moments(window: Callable[[Any], Array]) -> tuple[Array, Array]:
        channels = window(0).T
        products = channels[first] * channels[second]
        return jnp.sum(products, 1), products @ products.T

    def of_one(signals: Array) -> Array:
        second_order, fourth_order = (total / count for total in _sum_over_chunks(moments, signals))
        covariance = second_order[pair]
        crossed = covariance[first, :, None] * covariance[second, None, :]
        gaussian = second_order[:, None, None] * covariance + crossed + adjoint(crossed)
        factors = np.where(first == second, 1, np.sqrt(2)).astype(signals.dtype)
        return (fourth_order[:, pair] - gaussian) * factors[:, None, None]

    return over_batch(of_one, signals, 2)


def cumulants(data: ArrayLike) -> Array:
    """Return JADE's fourth-order cumulant matrices, as (..., N (N + 1) / 2, N, N).

    The matrix of the pair `k ≤ l` has the entries `cum(x_i, x_j, x_k, x_l)`, times `sqrt 2` if
    `k < l`. That factor makes the criterion of the set blind to rotations of the channels.
    Time grows as `n_samples · N⁴`.
    """
    return _cumulants(checks.read_signals("data", data))
