"""The sets of matrices of the blind methods, for users who diagonalize them themselves."""

from collections.abc import Sequence

from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._numerics.linalg import hermitian_part
from jaxjd._recordings.moments import (
    cumulant_matrices,
    mean_lag_products,
    read_lags,
    require_room_for_cumulants,
    stretch_covariances,
)
from jaxjd._recordings.recording import Recording
from jaxjd._recordings.signals import read_signals


def _lagged(choices: tuple[tuple[int, ...], bool], recording: Recording) -> AnyArray:
    covariances = mean_lag_products(recording, choices[0])
    return hermitian_part(covariances) if choices[1] else covariances


@entry_point
def lagged_covariances(
    data: ArrayLike, lags: int | Sequence[int], *, symmetrize: bool = True, runs: bool | None = None
) -> Array:
    """Return the means of `x(t + τ) x(t)*` of the centred signals.

    Parameters
    ----------
    data : (..., n_samples, N)
        Real or complex, in any form that `whiten` takes.
    lags : int or sequence of int
        The lags `τ ≥ 0`, in samples. A number L stands for 1 to L.
    symmetrize : bool
        Whether to return the Hermitian parts.
    runs : bool, optional
        Whether a list holds the runs of one recording or a batch, as in `sobi`.

    Returns
    -------
    (..., n_lags, N, N)
        One matrix for each lag.

    See Also
    --------
    jaxjd.separation.whiten : The first step of every blind separation.
    jaxjd.separation.sobi : For sources with different spectra.

    Examples
    --------
    >>> from jaxjd.separation import lagged_covariances
    >>> lagged_covariances([[1.0], [-1.0]] * 4, 2).ravel().tolist()
    [-1.0, 1.0]
    """
    signals = read_signals(data, runs)
    choices = read_lags(lags, signals.array.shape[-2]), bool(symmetrize)
    return signals.deliver(signals.each(_lagged, choices))  # type: ignore[no-any-return]


def _blocks(number: int, recording: Recording) -> AnyArray:
    name = f"with {recording.count} samples, n_blocks"
    return stretch_covariances(recording, arrays.as_count(name, number, most=recording.count // 2))


@entry_point
def block_covariances(data: ArrayLike, n_blocks: int, *, runs: bool | None = None) -> Array:
    """Return the unbiased covariances of consecutive blocks of equal length.

    Each block is centred on its own mean. Samples left over at the end are not used.

    Parameters
    ----------
    data : (..., n_samples, N)
        Real or complex, in any form that `whiten` takes.
    n_blocks : int
        The number of blocks.
    runs : bool, optional
        Whether a list holds the runs of one recording or a batch, as in `sobi`.

    Returns
    -------
    (..., n_blocks, N, N)
        One matrix for each block.

    See Also
    --------
    jaxjd.separation.whiten : The first step of every blind separation.
    jaxjd.separation.nonstationary : For sources whose power changes over time.

    Examples
    --------
    >>> from jaxjd.separation import block_covariances
    >>> block_covariances([[1.0], [-1.0], [3.0], [-3.0]], 2).ravel().tolist()
    [2.0, 18.0]
    """
    signals = read_signals(data, runs)
    return signals.deliver(signals.each(_blocks, arrays.as_count("n_blocks", n_blocks)))  # type: ignore[no-any-return]


def _cumulants(_: None, recording: Recording) -> AnyArray:
    return cumulant_matrices(recording)


@entry_point
def cumulants(data: ArrayLike, *, runs: bool | None = None) -> Array:
    """Return JADE's fourth-order cumulant matrices.

    The matrix of the pair `k ≤ l` has the entries `cum(x_i, x_j*, x_k, x_l*)`, times `sqrt 2` if
    `k < l`. That factor makes the criterion of the set blind to rotations of the channels.
    Time grows as `n_samples · N⁴`.

    Parameters
    ----------
    data : (..., n_samples, N)
        Real or complex, in any form that `whiten` takes.
    runs : bool, optional
        Whether a list holds the runs of one recording or a batch, as in `sobi`.

    Returns
    -------
    (..., N (N + 1) / 2, N, N)
        The matrices, with the pairs in the order of `np.triu_indices`.

    See Also
    --------
    jaxjd.separation.whiten : The first step of every blind separation.
    jaxjd.separation.jade : For independent sources that are not Gaussian.

    Examples
    --------
    >>> from jaxjd.separation import cumulants
    >>> cumulants([[1.0], [-1.0]]).ravel().tolist()  # the kurtosis of a random sign
    [-2.0]
    """
    signals = read_signals(data, runs)
    require_room_for_cumulants(signals.array.shape[-1], None, signals.array.dtype)
    return signals.deliver(signals.each(_cumulants, None))  # type: ignore[no-any-return]
