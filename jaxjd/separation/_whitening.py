"""Whitening that does not depend on the units of the channels."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._numerics.eigenspace import Spectrum, facing, leading_basis
from jaxjd._numerics.linalg import (
    epsilon,
    generic_matrix,
    inverse_cholesky,
    magnitude,
    singular_level,
)
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import over_batch


class Whitening(NamedTuple):
    """Whitened signals, and the way there and back.

    Attributes
    ----------
    signals : (..., n_samples, M)
        `(data − mean) @ whitener.T`, whose mean square matrix is the identity.
    whitener : (..., M, N)
    dewhitener : (..., N, M)
        The least-squares way back: `data ≈ signals @ dewhitener.T + mean`.
    mean : (..., N)
    rank : (...)
        The numerical rank of the data. Where it is below M, the signals are NaN.
    """

    signals: Array
    whitener: Array
    dewhitener: Array
    mean: Array
    rank: Array


def standardize(signals: Array) -> tuple[Array, Array, Array]:
    """Return signals (n, N) with zero mean and unit variance, their means and their scales.

    A flat channel becomes exactly zero, and has the scale zero.
    """
    shifted = signals - signals[0]
    shift = jnp.mean(shifted, 0)
    unit = magnitude(shifted, 0)[0]
    centred = (shifted - shift) / unit
    variances = jnp.mean(centred**2, 0)
    flat = variances == 0
    deviations = jnp.sqrt(jnp.where(flat, 1, variances))
    return (
        jnp.where(flat, 0, centred / deviations),
        signals[0] + shift,
        jnp.where(flat, 0, deviations * unit),
    )


def whiten_one(signals: Array, n_components: int) -> Whitening:
    """Whiten one recording (n, N)."""
    standard, mean, scales = standardize(signals)
    count, size = standard.shape
    correlation = standard.T @ standard / count
    spectrum = Spectrum.of(correlation)
    level = singular_level(size, epsilon(standard.dtype))
    rank = jnp.sum(spectrum.values > level, dtype=jnp.int32)
    if n_components < size:
        reference = generic_matrix(size, n_components, standard.dtype)
        basis = facing(leading_basis(n_components, correlation, spectrum), reference)
        rows = inverse_cholesky(basis.T @ correlation @ basis) @ basis.T
    else:
        rows = inverse_cholesky(correlation)
    rows = jnp.where(lax.stop_gradient(rank) >= n_components, rows, jnp.nan)
    # The correlations square the condition number. A second pass wins back the lost digits.
    rough = standard @ rows.T
    rows = inverse_cholesky(rough.T @ rough / count) @ rows
    white = standard @ rows.T
    whitener = jnp.where(scales > 0, rows / jnp.where(scales > 0, scales, 1), 0)
    return Whitening(white, whitener, scales[:, None] * (standard.T @ white / count), mean, rank)


@functools.partial(jax.jit, static_argnums=1)
@own_settings
def _whiten(signals: Array, n_components: int) -> Whitening:
    return over_batch(lambda one: whiten_one(one, n_components), signals, 2)


def require_rank(name: str, rank: Array, wanted: int, shape: tuple[int, int], option: str) -> None:
    """Check that data of `shape` (n_samples, N) have the wanted rank, where that is known."""
    if arrays.is_traced(rank) or np.all(rank >= wanted):
        return
    index = arrays.first_index(np.asarray(rank) < wanted)
    found, (count, size) = int(np.asarray(rank)[index]), shape
    remedy = f"pass {option}={found}" if found else "there is nothing to separate"
    if count <= size:
        remedy += f", or check the layout, which was read as {count} samples of {size} channels"
    raise ValueError(f"{arrays.subscript(name, index)} has rank {found} of {size}; {remedy}")


def whiten(data: ArrayLike, *, n_components: int | None = None) -> Whitening:
    """Centre signals (..., n_samples, N) and make them uncorrelated, with unit variance.

    With `n_components`, the leading principal subspace of the standardized channels is
    kept. That is needed for data of lower rank, such as average-referenced EEG. The
    whitened signals are some rotation of the principal components.
    """
    signals = checks.read_signals("data", data)
    size = signals.shape[-1]
    wanted = arrays.as_count(
        "n_components", size if n_components is None else n_components, most=size
    )
    whitening = _whiten(signals, wanted)
    require_rank("data", whitening.rank, wanted, signals.shape[-2:], "n_components")
    return whitening  # type: ignore[no-any-return]
