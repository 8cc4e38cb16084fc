"""Blind source separation: whiten, build a set of matrices, and diagonalize it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd._arguments import arrays
from jaxjd._numerics.linalg import adjoint, epsilon, identity_like, magnitude, singular_level
from jaxjd._numerics.settings import own_settings
from jaxjd._solution import Solution
from jaxjd._solvers.api import diagonalize
from jaxjd.separation._moments import block_covariances, cumulants, lagged_covariances
from jaxjd.separation._whitening import Whitening, whiten


class Separation(NamedTuple):
    """Sources, with the filters that find them and the patterns in which they appear.

    Sources have unit variance. They are sorted by the share of the channels' variances that
    they explain, and each correlates positively with the channel that it explains best.

    Attributes
    ----------
    unmixing : (..., M, N)
    mixing : (..., N, M)
        `data ≈ sources @ mixing.T + mean`, exactly if M is the rank of the data.
    sources : (..., n_samples, M)
        `(data − mean) @ unmixing.T`.
    mean : (..., N)
    num_steps, status : (...)
        Those of the solver, as in `jaxjd.Solution`.
    """

    unmixing: Array
    mixing: Array
    sources: Array
    mean: Array
    num_steps: Array
    status: Array


def loadings(whitening: Whitening, solution: Solution) -> Array:
    """Return the patterns (..., N, M) in standard deviations of each channel, as constants."""
    dewhitener = lax.stop_gradient(whitening.dewhitener)
    dewhitener = dewhitener / magnitude(dewhitener, -1)
    norms = jnp.linalg.norm(dewhitener, axis=-1, keepdims=True)
    return dewhitener / jnp.where(norms > 0, norms, 1) @ lax.stop_gradient(solution.mixing)


def arrange(whitening: Whitening, solution: Solution, order: Array) -> tuple[Array, Array, Array]:
    """Return the unmixing, the mixing and the sources, for the components in `order`."""
    patterns = loadings(whitening, solution)
    strongest = jnp.take_along_axis(patterns, jnp.argmax(jnp.abs(patterns), -2, keepdims=True), -2)
    signs, index = jnp.sign(strongest), order[..., None, :]
    filters = jnp.take_along_axis(adjoint(solution.diagonalizer) * signs, index, -1)
    mixing = whitening.dewhitener @ jnp.take_along_axis(solution.mixing * signs, index, -1)
    return adjoint(filters) @ whitening.whitener, mixing, whitening.signals @ filters


@jax.jit
@own_settings
def _separation(whitening: Whitening, solution: Solution) -> Separation:
    order = jnp.argsort(-jnp.sum(loadings(whitening, solution) ** 2, -2), -1)
    return Separation(
        *arrange(whitening, solution, order), whitening.mean, solution.num_steps, solution.status
    )


def sobi(
    data: ArrayLike,
    *,
    lags: int | Sequence[int] = 12,
    n_components: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Separation:
    """Separate sources that differ in their spectra, by second-order blind identification.

    Parameters
    ----------
    data : (..., n_samples, N)
    lags : int or sequence of int
        As in `lagged_covariances`.
    n_components : int, optional
        As in `whiten`.
    tol, max_steps : optional
        As in `jaxjd.diagonalize`.

    References
    ----------
    A. Belouchrani, K. Abed-Meraim, J.-F. Cardoso and E. Moulines (1997). A blind source
    separation technique using second-order statistics.
    """
    whitening = whiten(data, n_components=n_components)
    matrices = lagged_covariances(whitening.signals, lags)
    solution = diagonalize(
        matrices, criterion="least_squares", orthogonal=True, tol=tol, max_steps=max_steps
    )
    return _separation(whitening, solution)  # type: ignore[no-any-return]


def jade(
    data: ArrayLike,
    *,
    n_components: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Separation:
    """Separate independent sources, of which at most one is Gaussian, by their cumulants.

    The order of the samples does not matter. The arguments are those of `sobi`.

    References
    ----------
    J.-F. Cardoso and A. Souloumiac (1993). Blind beamforming for non-Gaussian signals.
    """
    whitening = whiten(data, n_components=n_components)
    matrices = cumulants(whitening.signals)
    solution = diagonalize(
        matrices, criterion="least_squares", orthogonal=True, tol=tol, max_steps=max_steps
    )
    return _separation(whitening, solution)  # type: ignore[no-any-return]


def nonstationary(
    data: ArrayLike,
    *,
    n_blocks: int = 20,
    n_components: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Separation:
    """Separate sources whose power changes over time, by the log-det loss of block covariances.

    Each of the `n_blocks` blocks needs more samples than there are components. Other
    arguments are those of `sobi`.

    References
    ----------
    D.-T. Pham and J.-F. Cardoso (2001). Blind separation of instantaneous mixtures of
    nonstationary sources.
    """
    whitening = whiten(data, n_components=n_components)
    count, size = whitening.signals.shape[-2:]
    name = f"with {count} samples of {size} components, n_blocks"
    matrices = block_covariances(
        whitening.signals, arrays.as_count(name, n_blocks, 2, count // (size + 1))
    )
    solution = diagonalize(_with_silence_floor(matrices), tol=tol, max_steps=max_steps)
    return _separation(whitening, solution)  # type: ignore[no-any-return]


@jax.jit
@own_settings
def _with_silence_floor(covariances: Array) -> Array:
    """Add a ridge at the level of rounding, so that a source may be silent for a whole block."""
    size = covariances.shape[-1]
    level = 4 * singular_level(size, epsilon(covariances.dtype))
    largest = jnp.maximum(jnp.max(lax.stop_gradient(covariances), (-2, -1), keepdims=True), 1)
    return covariances + level * largest * identity_like(covariances)
