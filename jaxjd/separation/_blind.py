"""Blind source separation: whiten, build a set of matrices, and diagonalize it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays
from jaxjd._arguments.arrays import AnyArray
from jaxjd._solution import Status
from jaxjd._solvers.api import diagonalize
from jaxjd.separation._backends import backend_of, constant_scale
from jaxjd.separation._channels import reciprocal
from jaxjd.separation._contrasts import Blocks, Contrast, Cospectra, Cumulants, Lags
from jaxjd.separation._moments import read_lags, require_room_for_cumulants
from jaxjd.separation._recording import Recording
from jaxjd.separation._signals import Signals, read_signals
from jaxjd.separation._whitening import (
    MAPS_AXES,
    Maps,
    Reduction,
    require_rank,
    whiten_recording,
)


class Separation(NamedTuple):
    """Sources, with the filters that find them and the patterns in which they appear.

    Sources have unit variance. They are sorted by the share of the channels' variances that
    they explain, and each correlates positively with the channel that it explains best.

    Attributes
    ----------
    unmixing : (..., M, N)
        The filters, in rows.
    mixing : (..., N, M)
        The patterns: `data ≈ sources @ mixing.T + mean`, exactly if M is the rank of the data.
    sources : (..., n_samples, M)
        `(data − mean) @ unmixing.T`. For a list of runs it is a list too.
    mean : (..., N)
        The mean of each channel.
    num_steps, status : (...)
        Those of the solver, as in `jaxjd.Solution`.
    """

    unmixing: Array
    mixing: Array
    sources: Array
    mean: Array
    num_steps: Array
    status: Array

    @property
    def converged(self) -> Array:
        """(...) True where `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


def loadings(mixing: AnyArray, dewhitener: AnyArray) -> AnyArray:
    """Return patterns (N, M) in standard deviations of each channel, as constants."""
    mixing, dewhitener = backend_of(mixing).constant((mixing, dewhitener))
    units = constant_scale(dewhitener, -1)
    return mixing / units * reciprocal((abs(dewhitener / units) ** 2).sum(-1, keepdims=True) ** 0.5)


def arrange(
    maps: Maps, rows: AnyArray, columns: AnyArray, order: AnyArray = None
) -> tuple[AnyArray, AnyArray]:
    """Return the unmixing and the mixing for filters and patterns of the whitened signals.

    The components are put in `order`, by default that of the variance that they explain.
    """
    backend = backend_of(rows)
    mixing = maps.dewhitener @ columns
    strengths = abs(loadings(mixing, maps.dewhitener))
    if order is None:
        order = backend.xp.argsort(-(strengths**2).sum(0), stable=True)
    strongest = backend.xp.take_along_axis(mixing, strengths.argmax(0)[None], 0)
    strongest = strongest / constant_scale(strongest, 0)
    phases = strongest * reciprocal(abs(strongest))
    return (phases.T * rows @ maps.whitener)[order], (mixing * phases.conj())[:, order]


def set_of(contrast: Contrast, recording: Recording, maps: Maps) -> tuple[Maps, AnyArray]:
    """Return the matrices to diagonalize, and the whitening that they belong to."""
    matrices, turn = contrast.matrices(recording.through(maps.whitener))
    if turn is not None:
        maps = maps._replace(
            whitener=turn @ maps.whitener, dewhitener=maps.dewhitener @ turn.conj().T
        )
    return maps, matrices


def prepare(choices: tuple[Contrast, Reduction], signals: AnyArray) -> tuple[Maps, AnyArray]:
    """Return the whitening and the matrices of one recording."""
    recording = Recording.of(signals)
    return set_of(choices[0], recording, whiten_recording(choices[1], recording))


def _finish(_: None, arguments: tuple[AnyArray, Maps, AnyArray, AnyArray]) -> tuple[AnyArray, ...]:
    signals, maps, rows, columns = arguments
    unmixing, mixing = arrange(maps, rows, columns)
    return unmixing, mixing, (signals - maps.mean) @ unmixing.T


def _separate(
    contrast: Contrast, signals: Signals, reduction: Reduction, **limits: Any
) -> Separation:
    array, backend, _ = signals
    maps, matrices = backend.each(prepare, (contrast, reduction), array, 2)
    require_rank("data", maps.rank, matrices.shape[-1], array.shape[-2:], "n_components")
    solution = backend.solve(diagonalize, matrices, **contrast.solver, **limits)
    arguments = array, maps, solution.diagonalizer, solution.mixing
    unmixing, mixing, sources = backend.each(_finish, None, arguments, (2, MAPS_AXES, 2, 2))
    found = Separation(
        unmixing,
        mixing,
        signals.in_given_form(sources),
        maps.mean,
        solution.num_steps,
        solution.status,
    )
    return backend.deliver(found, array)  # type: ignore[no-any-return]


def sobi(
    data: ArrayLike,
    *,
    lags: int | Sequence[int] = 12,
    n_components: int | float | None = None,
    standardize: bool = True,
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Separation:
    """Separate sources that differ in their spectra, by second-order blind identification.

    The signals are whitened, and one rotation diagonalizes their lagged covariances.

    Parameters
    ----------
    data : (..., n_samples, N)
        Real or complex. A plain call also takes gaps marked by NaN, and a list of runs of
        different lengths. Each segment is centred on its own, and no lag crosses a join.
    lags : int or sequence of int
        The lags in samples, where a number L stands for 1 to L. For EEG they should span 0.1 s.
    n_components : int or float, optional
        The number M of sources, or the share of the variance that they hold, as in `whiten`.
    standardize : bool
        Whether the channels get unit variance before they are reduced, as in `whiten`.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.diagonalize`.
    progress : bool
        Whether a plain call shows a bar on standard error while it diagonalizes.

    Returns
    -------
    Separation
        The sources with their filters and patterns.

    References
    ----------
    A. Belouchrani, K. Abed-Meraim, J.-F. Cardoso and E. Moulines (1997). A blind source
    separation technique using second-order statistics.

    Examples
    --------
    >>> import numpy as np
    >>> tones = np.sin(np.arange(2000)[:, None] * [0.1, 1.0])
    >>> found = sobi(tones @ [[1, 0.5], [0.4, 1]])
    >>> bool(np.abs(np.corrcoef(found.sources.T, tones.T)[:2, 2:]).max(1).min() > 0.999)
    True
    """
    signals = read_signals(data)
    reduction = Reduction.read(n_components, standardize, signals)
    contrast = Lags(read_lags(lags, signals.array.shape[-2]))
    return _separate(
        contrast,
        signals,
        reduction,
        n_starts=n_starts,
        tol=tol,
        max_steps=max_steps,
        progress=progress,
    )


def jade(
    data: ArrayLike,
    *,
    n_components: int | float | None = None,
    band: int | None = None,
    standardize: bool = True,
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Separation:
    """Separate independent sources, of which at most one is Gaussian, by their cumulants.

    The order of the samples does not matter. Memory grows as M⁴, or with a `band` as M³.

    Parameters
    ----------
    data : (..., n_samples, N)
        Real or complex, in any form that `sobi` takes.
    n_components : int or float, optional
        The number M of sources, or the share of the variance that they hold, as in `whiten`.
    band : int, optional
        Run k-JADE: sort the components by FOBI, and keep only the cumulant matrices of pairs that
        are less than `band` apart. In theory at most `band` sources may share a kurtosis.
    standardize : bool
        Whether the channels get unit variance before they are reduced, as in `whiten`.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.diagonalize`.
    progress : bool
        Whether a plain call shows a bar on standard error while it diagonalizes.

    Returns
    -------
    Separation
        The sources with their filters and patterns.

    References
    ----------
    J.-F. Cardoso and A. Souloumiac (1993). Blind beamforming for non-Gaussian signals.

    J. Miettinen, K. Nordhausen, H. Oja and S. Taskinen (2013). Fast equivariant JADE.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.metrics import md_index
    >>> mixing = np.array([[1, 0.5], [0.4, 1]])
    >>> data = np.random.default_rng(0).uniform(size=(5000, 2)) @ mixing.T
    >>> bool(md_index(jade(data).unmixing @ mixing) < 0.05)
    True
    """
    signals, contrast = read_signals(data), Cumulants.read(band)
    reduction = Reduction.read(n_components, standardize, signals)
    members = signals.array.size // signals.array.shape[-1] // signals.array.shape[-2]
    require_room_for_cumulants(
        int(reduction.n_components), contrast.band, signals.array.dtype, members
    )
    return _separate(
        contrast,
        signals,
        reduction,
        n_starts=n_starts,
        tol=tol,
        max_steps=max_steps,
        progress=progress,
    )


def nonstationary(
    data: ArrayLike,
    *,
    n_blocks: int = 20,
    n_components: int | float | None = None,
    standardize: bool = True,
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Separation:
    """Separate sources whose power changes over time, by the log-det loss of block covariances.

    Parameters
    ----------
    data : (..., n_samples, N)
        Real or complex, in any form that `sobi` takes.
    n_blocks : int
        The number of blocks. Each needs more samples than there are components.
    n_components : int or float, optional
        The number M of sources, or the share of the variance that they hold, as in `whiten`.
    standardize : bool
        Whether the channels get unit variance before they are reduced, as in `whiten`.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.diagonalize`.
    progress : bool
        Whether a plain call shows a bar on standard error while it diagonalizes.

    Returns
    -------
    Separation
        The sources with their filters and patterns.

    References
    ----------
    D.-T. Pham and J.-F. Cardoso (2001). Blind separation of instantaneous mixtures of
    nonstationary sources.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.metrics import md_index
    >>> mixing, loudness = np.array([[1, 0.5], [0.4, 1]]), np.linspace([0, 1], [1, 0], 4000)
    >>> data = loudness * np.random.default_rng(0).normal(size=(4000, 2)) @ mixing.T
    >>> bool(md_index(nonstationary(data).unmixing @ mixing) < 0.05)
    True
    """
    signals, contrast = read_signals(data), Blocks(arrays.as_count("n_blocks", n_blocks, 2))
    reduction = Reduction.read(n_components, standardize, signals)
    return _separate(
        contrast,
        signals,
        reduction,
        n_starts=n_starts,
        tol=tol,
        max_steps=max_steps,
        progress=progress,
    )


def spectral(
    data: ArrayLike,
    *,
    sfreq: float = 1.0,
    fmin: float | None = None,
    fmax: float | None = None,
    window: int = 128,
    n_components: int | float | None = None,
    standardize: bool = True,
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Separation:
    """Separate sources that differ in their spectra, by the log-det loss of cospectra (AJDC).

    The cospectra are Welch's, from frames that overlap by half. Unlike `sobi`, this can be told
    which frequencies to use, and it gives each of them the same weight.

    Parameters
    ----------
    data : (..., n_samples, N)
        Real, in any form that `sobi` takes. No frame crosses a join.
    sfreq : float
        The sampling rate, in the unit of `fmin` and `fmax`.
    fmin, fmax : float, optional
        The band to use. By default it holds all frequencies above zero.
    window : int
        The length of a frame, in samples.
    n_components : int or float, optional
        The number M of sources, or the share of the variance that they hold, as in `whiten`.
    standardize : bool
        Whether the channels get unit variance before they are reduced, as in `whiten`.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.diagonalize`.
    progress : bool
        Whether a plain call shows a bar on standard error while it diagonalizes.

    Returns
    -------
    Separation
        The sources with their filters and patterns.

    References
    ----------
    M. Congedo, C. Gouy-Pailler and C. Jutten (2008). On the blind source separation of human
    electroencephalogram by approximate joint diagonalization of second order statistics.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.metrics import md_index
    >>> noise = np.random.default_rng(0).normal(size=(4001, 2))
    >>> mixing = np.array([[1, 0.5], [0.4, 1]])
    >>> data = (noise[1:] + [0.9, -0.9] * noise[:-1]) @ mixing.T
    >>> bool(md_index(spectral(data, sfreq=128, fmin=1, fmax=60).unmixing @ mixing) < 0.05)
    True
    """
    signals = read_signals(data)
    if signals.array.dtype.kind == "c":
        raise ValueError("data must be real; for complex signals use sobi")
    reduction = Reduction.read(n_components, standardize, signals)
    contrast = Cospectra.read(sfreq, fmin, fmax, window)
    return _separate(
        contrast,
        signals,
        reduction,
        n_starts=n_starts,
        tol=tol,
        max_steps=max_steps,
        progress=progress,
    )
