"""Whitening, for users who build their own set of matrices."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments.entry import entry_point
from jaxjd._recordings.signals import read_signals
from jaxjd._recordings.whitening import Reduction, report_channels, whiten_recording


class Whitening(NamedTuple):
    """Whitened signals, and the way there and back.

    Attributes
    ----------
    signals : (..., n_samples, M)
        `(data − mean) @ whitener.T`, whose mean square matrix is the identity.
    whitener : (..., M, N)
        The filters that whiten.
    dewhitener : (..., N, M)
        The least-squares way back: `data ≈ signals @ dewhitener.T + mean`.
    mean : (..., N)
        The mean of each channel.
    rank : (...)
        The numerical rank of the data. Where it is below M, the signals are NaN.

    See Also
    --------
    whiten : The function that returns it.
    """

    signals: Array
    whitener: Array
    dewhitener: Array
    mean: Array
    rank: Array


@entry_point
def whiten(
    data: ArrayLike,
    *,
    n_components: int | float | None = None,
    standardize: bool = True,
    runs: bool | None = None,
) -> Whitening:
    """Centre signals and make them uncorrelated, with unit variance.

    Parameters
    ----------
    data : (..., n_samples, N)
        Real or complex, or a list of runs. An eager call also takes gaps marked by NaN.
    n_components : int or float, optional
        The number M of principal components to keep, or their share of the variance. Data of lower
        rank, such as average-referenced EEG, need it.
    standardize : bool
        Whether the channels get unit variance before the principal components are chosen. Pass
        False if they share a unit and the weak ones are mostly noise, as in spectra.
    runs : bool, optional
        Whether a list holds the runs of one recording or a batch, as in `sobi`.

    Returns
    -------
    Whitening
        Its signals are some rotation of the principal components.

    See Also
    --------
    jaxjd.separation.lagged_covariances : The matrices of SOBI.
    jaxjd.separation.block_covariances : The matrices of the non-stationary method.
    jaxjd.separation.cumulants : The matrices of JADE.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.separation import whiten
    >>> data = np.random.default_rng(0).normal(size=(500, 3)) @ np.triu(np.ones((3, 3)))
    >>> white = whiten(data).signals
    >>> bool(np.allclose(white.T @ white / 500, np.eye(3), atol=1e-4))
    True
    """
    signals = read_signals(data, runs)
    reduction = Reduction.read(n_components, standardize, signals)
    found = signals.each(whiten_recording, reduction)
    report_channels("data", found, signals.shape, "n_components")
    white = signals.filtered(found.mean, found.whitener)
    result = Whitening(white, found.whitener, found.dewhitener, found.mean, found.rank)
    return signals.deliver(result)  # type: ignore[no-any-return]
