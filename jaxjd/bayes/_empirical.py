"""Hyperparameters for Rowe's model, derived from a recording."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._numerics.linalg import epsilon, falling_eigh, fix_phases, hermitian_part
from jaxjd._numerics.settings import own_settings
from jaxjd._solvers.api import diagonalize
from jaxjd.mcmc._separation_prior import SeparationPrior, read_prior
from jaxjd.mcmc._source_separation import SeparationTarget
from jaxjd.separation import _resampling, block_covariances, lagged_covariances
from jaxjd.separation._channels import examine
from jaxjd.separation._recording import Recording

_MOST_LAGS, _MOST_BLOCKS = 12, 20
#: With no spare channel to measure the noise on, it is this share of the weakest direction.
_UNSEEN_NOISE = 0.01
#: The bootstrap of a blind prior: its draws, their greatest length, and its shortest stratum.
_NUM_TRANSFORMS, _MOST_DRAWN, _SHORTEST_STRATUM = 200, 10_000, 100


def _standardize(signals: Array) -> tuple[Array, Array, Array]:
    """Return signals (n, N) at zero mean and unit variance, their means and their scales."""
    recording = Recording.of(signals)
    channels = examine(recording)
    return recording.through(channels.gains).whole(), recording.mean, channels.scales


def _noise_floor(like: Array) -> float:
    """Return the least noise variance, relative to a channel's, that keeps `Ψ` definite."""
    return float(epsilon(like.dtype) ** 0.5)


def _second_order_rotation(white: Array) -> Array:
    """Return the rotation that best separates sources by their spectra and their power in time."""
    n_lags, n_blocks = min(_MOST_LAGS, len(white) // 2), min(_MOST_BLOCKS, len(white) // 2)
    blocks = block_covariances(white, n_blocks)
    matrices = jnp.concatenate([lagged_covariances(white, n_lags), blocks - jnp.mean(blocks, 0)])
    # Each matrix is weighted by its number of samples.
    weights = [1.0] * n_lags + [1 / n_blocks] * n_blocks
    return diagonalize(
        matrices, criterion="least_squares", orthogonal=True, weights=weights
    ).diagonalizer


def _blind(standard: Array, n_sources: int) -> tuple[Array, Array]:
    """Return the mixing of unit-variance sources, and the noise covariance."""
    count, n_channels = standard.shape
    rank = min(n_sources, n_channels)
    values, vectors = falling_eigh(standard.T @ standard / count)
    values = jnp.maximum(values, 2 * _noise_floor(values))
    level = jnp.mean(values[rank:]) if rank < n_channels else _UNSEEN_NOISE * values[-1]
    level = jnp.clip(level, _noise_floor(values), values[rank - 1] / 2)
    gains = jnp.sqrt(values[:rank] - level)
    rotation = _second_order_rotation(standard @ (vectors[:, :rank] / gains))
    mixing = fix_phases(rotation @ (vectors[:, :rank] * gains).T).T
    mixing = mixing[:, jnp.argsort(-jnp.sum(mixing**2, 0))]
    return jnp.pad(mixing, ((0, 0), (0, n_sources - rank))), (
        vectors * values.at[:rank].set(level)
    ) @ vectors.T


def _source_transforms(standard: Array, mixing: Array) -> Array:
    """Return how the blind mixing changes under a block bootstrap, as transforms of the sources."""
    (count, n_channels), n_sources = standard.shape, mixing.shape[1]
    rank, strata = min(n_sources, n_channels), max(min(_MOST_BLOCKS, count // _SHORTEST_STRATUM), 1)
    standard, mixing = jax.lax.stop_gradient((standard, mixing[:, :rank]))
    unmixing = jnp.linalg.pinv(mixing)
    length = _resampling.block_length(standard @ unmixing.T, strata)
    length = jnp.maximum(length, max(min(2 * _MOST_LAGS, count // strata // 8), 1))
    design = _resampling.Design(
        count, min(count, max(_MOST_DRAWN, 100 * n_channels)), strata, length
    )
    identity = jnp.eye(n_sources, dtype=standard.dtype)

    def transform(key: Array) -> Array:
        drawn = standard[design.rows(key)]
        found = _blind(drawn - jnp.mean(drawn, 0), rank)[0]
        change = unmixing @ _resampling.align(jnp.linalg.pinv(found), found, mixing)[1]
        # A shorter recording has larger errors, by the root of the ratio of the lengths.
        change = (change - identity[:rank, :rank]) * (design.drawn / count) ** 0.5
        return identity.at[:rank, :rank].add(change)

    return jax.lax.map(transform, jax.random.split(jax.random.key(0), _NUM_TRANSFORMS))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
@own_settings
def _derive_prior(
    recording: Array,
    n_sources: int,
    conjugate: bool,
    uncertain: bool,
    sources: Array | None,
    strength: ArrayLike,
) -> SeparationPrior:
    """Return `separation_prior` of checked arguments, with its transforms if `uncertain`."""
    (count, n_channels), dtype = recording.shape, recording.dtype
    standard, offset, scales = _standardize(recording)
    scales = jnp.where(scales > 0, scales, jnp.where(jnp.any(scales > 0), jnp.max(scales), 1))
    if sources is None:
        mixing, noise = _blind(standard, n_sources)
        source_covariance = jnp.eye(n_sources, dtype=dtype)
    else:
        sources = sources - jnp.mean(sources, 0)
        source_covariance = sources.T @ sources / count
        mixing = jnp.linalg.solve(source_covariance, sources.T @ standard / count).T
        errors = standard - sources @ mixing.T
        noise = errors.T @ errors / count + _noise_floor(errors) * jnp.eye(n_channels, dtype=dtype)
    noise = hermitian_part(scales[:, None] * noise * scales)
    worth = jnp.asarray(strength * count, dtype)
    moments = jax.scipy.linalg.block_diag(jnp.ones((1, 1), dtype), source_covariance)
    columns = hermitian_part(jnp.linalg.inv(moments)) / worth
    return SeparationPrior(
        mixing=scales[:, None] * mixing,
        offset=offset,
        noise_df=worth + n_channels + 1,
        noise_scale=worth * noise,
        source_df=worth + n_sources + 1,
        source_scale=worth * source_covariance,
        column_covariance=columns if conjugate else None,
        coefficient_covariance=None if conjugate else jnp.kron(noise, columns),
        source_transforms=_source_transforms(standard, mixing) if uncertain else None,
    )


def _require_enough_samples(name: str, recording: Array) -> None:
    """Check that a recording has the samples to derive a prior from."""
    count, n_channels = recording.shape[-2:]
    if count <= max(n_channels, 3):
        raise ValueError(
            f"{name} has {count} samples of {n_channels} channels, too few to derive a prior; "
            "samples must be in rows"
        )


def separation_prior(
    recording: ArrayLike,
    n_sources: int,
    *,
    sources: ArrayLike | None = None,
    conjugate: bool = True,
    strength: ArrayLike = 1.0,
) -> SeparationPrior:
    """Derive every hyperparameter of Rowe's model from an earlier recording.

    The prior is centred on a second-order separation: a joint diagonalization of the
    lagged and block covariances of the whitened recording. That finds at most one source
    for each channel, and further columns of the mixing are centred on zero. A block bootstrap
    of that separation gives the `source_transforms`, which carry its uncertainty.

    Parameters
    ----------
    recording : (n_samples, n_channels)
        The real recording.
    n_sources : int
        The number of sources.
    sources : (n_samples, n_sources), optional
        The sources of that recording, where they are known. A regression on them then
        replaces the separation, and there may be more sources than channels.
    conjugate : bool
        Whether to return the conjugate or the generalized conjugate prior.
    strength : float
        The prior is worth `strength · n_samples` samples with known sources.

    Returns
    -------
    SeparationPrior
        For `separate`, `separate_map` and `jaxjd.mcmc.source_separation`.

    Examples
    --------
    >>> import numpy as np
    >>> sources = np.random.default_rng(0).normal(size=(100, 1))
    >>> separation_prior(sources * [1, 2], 1, sources=sources).mixing.round(2).tolist()
    [[1.0], [2.0]]
    """
    earlier = checks.read_signals("recording", recording)
    checks.require_axes("recording", earlier, "n_samples", "n_channels")
    _require_enough_samples("recording", earlier)
    count = arrays.as_count("n_sources", n_sources)
    known = None
    if sources is not None:
        known = checks.read_array("sources", sources, earlier.dtype, (len(earlier), count))
        centred = known - known.mean(0)
        checks.require_positive_definite("the covariance of the sources", centred.T @ centred)
    weight = checks.read_scalar("strength", strength, earlier.dtype)
    return _derive_prior(earlier, count, bool(conjugate), known is None, known, weight)  # type: ignore[no-any-return]


def read_problem(
    data: ArrayLike, n_sources: int, prior: SeparationPrior | None
) -> tuple[int, Any, Any]:
    """Return the checked number of sources, recording and prior."""
    recording, count = checks.read_signals("data", data), arrays.as_count("n_sources", n_sources)
    if prior is None:
        _require_enough_samples("data", recording)
        return count, recording, None
    n_samples, n_channels = recording.shape[-2:]
    checked = read_prior(prior, n_samples, n_channels, recording.dtype)
    checks.require_shape(f"for {count} sources, prior.mixing", checked.mixing, (n_channels, count))
    return count, recording, checked


def posterior_of(
    data: Array, n_sources: int, prior: SeparationPrior | None, uncertain: bool = False
) -> SeparationTarget:
    """Return the posterior of one recording, whose own prior stands in for a missing one."""
    if prior is None:
        derived = _derive_prior(data, n_sources, True, uncertain, None, 1.0)
        prior = read_prior(derived, len(data), data.shape[1], data.dtype)
    return SeparationTarget.of(data, prior)  # type: ignore[no-any-return]
