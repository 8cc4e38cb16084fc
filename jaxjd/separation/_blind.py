"""The blind separators."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays
from jaxjd._arguments.entry import entry_point
from jaxjd._recordings.contrasts import Blocks, Cells, Contrast, Cospectra, Cumulants, Lags
from jaxjd._recordings.fit import fit
from jaxjd._recordings.moments import read_lags, require_room_for_cumulants
from jaxjd._recordings.signals import Signals, read_signals
from jaxjd._recordings.warm_start import WarmStart
from jaxjd._recordings.whitening import Reduction
from jaxjd._solution import Status
from jaxjd._solvers.call import Init, Order

_LIMITS = "n_starts", "tol", "max_steps", "progress"


class _Fields(NamedTuple):
    unmixing: Array
    mixing: Array
    sources: Array
    mean: Array
    num_steps: Array
    status: Array


class Separation(_Fields):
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

    See Also
    --------
    sobi : One of the functions that return it.
    bootstrap : Intervals for its filters and patterns.
    """

    #: What `bootstrap` must know of the method: the `reach` and the `strata` of its contrast, and
    #: the entries of its matrices. This is no field, so a compiled function does not return it.
    _needs: tuple[int, int, int] | None = None

    def _replace(self, /, **fields: Any) -> Self:  # type: ignore[misc, override]
        changed = super()._replace(**fields)
        changed._needs = self._needs
        return changed

    @property
    def converged(self) -> Array:
        """(...) True where `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


def _separate(
    contrast: Contrast,
    signals: Signals,
    reduction: Reduction,
    init: Any,
    order: Order,
    *limits: Any,
) -> Separation:
    options, start = (
        dict(zip(_LIMITS, limits, strict=True)),
        WarmStart.read(init, order, signals.array, 2),
    )
    unmixing, mixing, maps, solution = fit("data", signals, contrast, reduction, start, **options)
    found = unmixing, mixing, signals.filtered(maps.mean, unmixing), maps.mean
    result: Separation = signals.deliver(Separation(*found, solution.num_steps, solution.status))
    count, size = solution.diagonals.shape[-2:]
    result._needs = contrast.reach, contrast.strata, count * size**2
    return result


def _require_real(signals: Signals) -> None:
    if signals.array.dtype.kind == "c":
        raise ValueError("data must be real; for complex signals use sobi, jade or nonstationary")


@entry_point
def adaptive(
    data: ArrayLike,
    *,
    refine: bool = True,
    n_components: int | float | None = None,
    standardize: bool = True,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
    runs: bool | None = None,
) -> Separation:
    """Separate independent sources of any kind, with no choice of a statistic.

    The first stage diagonalizes the covariances of short blocks and of time-frequency cells
    together. The second maximizes a likelihood that it fits to each source: heavy or light tails,
    skew, colour, and changing power. Where the sources prove not to be quite independent, as in
    EEG, it keeps the filters that make their samples most independent.

    Parameters
    ----------
    data : (..., n_samples, N)
        Real, in any form that `sobi` takes. Silence, pauses and passages of loud noise are left
        out of the fit.
    refine : bool
        Whether to run the second stage. The first alone is several times as fast and has
        gradients, but cannot separate white sources with light tails.
    n_components : int or float, optional
        The number M of sources, or the share of the variance that they hold, as in `whiten`.
    standardize : bool
        Whether the channels get unit variance before they are reduced, as in `whiten`.
    init, order : optional
        An earlier result to start from, and whether to follow its order, as in `sobi`.
    n_starts, tol, max_steps, progress : optional
        How the first stage runs, as in `sobi`. The second ends once a round of its steps gains
        less than the sampling error.
    runs : bool, optional
        Whether a list holds the runs of one recording or a batch, as in `sobi`.

    Returns
    -------
    Separation
        The sources with their filters and patterns. `num_steps` counts both stages.

    See Also
    --------
    jaxjd.separation.sobi : Better for Gaussian rhythms under sensor noise.
    jaxjd.separation.bootstrap : Intervals for a separation.
    jaxjd.estimators.Adaptive : The same method, as a scikit-learn estimator.
    jaxjd.mne.fit_ica : A separation as an ICA object of MNE.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.metrics import md_index
    >>> from jaxjd.separation import adaptive
    >>> rng, mixing = np.random.default_rng(0), np.eye(3) + 0.5
    >>> coloured = np.convolve(rng.normal(size=5001), [1, 0.9], "valid")
    >>> sources = np.stack([rng.laplace(size=5000), rng.uniform(-2, 2, 5000), coloured], 1)
    >>> bool(md_index(adaptive(sources @ mixing.T).unmixing @ mixing) < 0.05)
    True
    """
    signals, contrast = read_signals(data, runs), Cells(bool(refine))
    _require_real(signals)
    reduction = Reduction.read(n_components, standardize, signals)
    return _separate(contrast, signals, reduction, init, order, n_starts, tol, max_steps, progress)


@entry_point
def sobi(
    data: ArrayLike,
    *,
    lags: int | Sequence[int] = 12,
    n_components: int | float | None = None,
    standardize: bool = True,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
    runs: bool | None = None,
) -> Separation:
    """Separate sources that differ in their spectra, by second-order blind identification.

    The signals are whitened, and one rotation diagonalizes their lagged covariances.

    Parameters
    ----------
    data : (..., n_samples, N)
        Real or complex, or a list of runs. An eager call also takes gaps marked by NaN. Each
        segment is centred on its own, and no lag crosses a join.
    lags : int or sequence of int
        The lags in samples, where a number L stands for 1 to L. For EEG they should span 0.1 s.
    n_components : int or float, optional
        The number M of sources, or the share of the variance that they hold, as in `whiten`.
    standardize : bool
        Whether the channels get unit variance before they are reduced, as in `whiten`.
    init : (..., M, N), optional
        An earlier result or its `unmixing`, from which the solver starts.
    order : {"sorted", "init"}
        `"sorted"` sorts the sources by the variance that they explain. With `"init"`, source i
        continues filter i of `init`, with its sign or phase, as the steps of a training loop need.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.diagonalize`. If neither is given, a solve of more than
        64 components that takes over 100 steps ends once they are small beside the sampling error.
    progress : bool
        Whether an eager call shows a bar on standard error while it diagonalizes.
    runs : bool, optional
        True if a list, or the first axis, holds the runs of one recording, and False if it is a
        batch. By default a list of different lengths is runs, and one of equal lengths is a batch,
        with a warning.

    Returns
    -------
    Separation
        The sources with their filters and patterns.

    See Also
    --------
    jaxjd.separation.adaptive : For sources of any kind.
    jaxjd.separation.spectral : For sources that differ within a band of frequencies.
    jaxjd.separation.jade : For independent sources that are not Gaussian.
    jaxjd.separation.nonstationary : For sources whose power changes over time.
    jaxjd.separation.bootstrap : Intervals for a separation.
    jaxjd.estimators.SOBI : The same method, as a scikit-learn estimator.
    jaxjd.mne.fit_ica : A separation as an ICA object of MNE.

    References
    ----------
    A. Belouchrani, K. Abed-Meraim, J.-F. Cardoso and E. Moulines (1997). A blind source
    separation technique using second-order statistics.
    https://doi.org/10.1109/78.554307

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.separation import sobi
    >>> tones = np.sin(np.arange(2000)[:, None] * [0.1, 1.0])
    >>> found = sobi(tones @ [[1, 0.5], [0.4, 1]])
    >>> bool(np.abs(np.corrcoef(found.sources.T, tones.T)[:2, 2:]).max(1).min() > 0.999)
    True
    """
    signals = read_signals(data, runs)
    reduction = Reduction.read(n_components, standardize, signals)
    contrast = Lags(read_lags(lags, signals.array.shape[-2]))
    return _separate(contrast, signals, reduction, init, order, n_starts, tol, max_steps, progress)


@entry_point
def jade(
    data: ArrayLike,
    *,
    n_components: int | float | None = None,
    band: int | None = None,
    standardize: bool = True,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
    runs: bool | None = None,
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
    init, order : optional
        An earlier result to start from, and whether to follow its order, as in `sobi`.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `sobi`.
    progress : bool
        Whether an eager call shows a bar on standard error while it diagonalizes.
    runs : bool, optional
        Whether a list holds the runs of one recording or a batch, as in `sobi`.

    Returns
    -------
    Separation
        The sources with their filters and patterns.

    See Also
    --------
    jaxjd.separation.adaptive : For sources of any kind.
    jaxjd.separation.sobi : For sources with different spectra.
    jaxjd.separation.nonstationary : For sources whose power changes over time.
    jaxjd.separation.bootstrap : Intervals for a separation.
    jaxjd.estimators.JADE : The same method, as a scikit-learn estimator.

    References
    ----------
    J.-F. Cardoso and A. Souloumiac (1993). Blind beamforming for non-Gaussian signals.
    https://doi.org/10.1049/ip-f-2.1993.0054

    J. Miettinen, K. Nordhausen, H. Oja and S. Taskinen (2013). Fast equivariant JADE.
    https://doi.org/10.1109/ICASSP.2013.6638847

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.metrics import md_index
    >>> from jaxjd.separation import jade
    >>> mixing = np.array([[1, 0.5], [0.4, 1]])
    >>> data = np.random.default_rng(0).uniform(size=(5000, 2)) @ mixing.T
    >>> bool(md_index(jade(data).unmixing @ mixing) < 0.05)
    True
    """
    signals, contrast = read_signals(data, runs), Cumulants.read(band)
    reduction = Reduction.read(n_components, standardize, signals)
    members = signals.array.size // signals.array.shape[-1] // signals.array.shape[-2]
    require_room_for_cumulants(
        int(reduction.n_components), contrast.band, signals.array.dtype, members
    )
    return _separate(contrast, signals, reduction, init, order, n_starts, tol, max_steps, progress)


@entry_point
def nonstationary(
    data: ArrayLike,
    *,
    n_blocks: int = 20,
    n_components: int | float | None = None,
    standardize: bool = True,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
    runs: bool | None = None,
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
    init, order : optional
        An earlier result to start from, and whether to follow its order, as in `sobi`.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `sobi`.
    progress : bool
        Whether an eager call shows a bar on standard error while it diagonalizes.
    runs : bool, optional
        Whether a list holds the runs of one recording or a batch, as in `sobi`.

    Returns
    -------
    Separation
        The sources with their filters and patterns.

    See Also
    --------
    jaxjd.separation.adaptive : For sources of any kind.
    jaxjd.separation.sobi : For sources with different spectra.
    jaxjd.separation.convolutive : For sounds that arrive with delays and echoes.
    jaxjd.separation.bootstrap : Intervals for a separation.
    jaxjd.estimators.Nonstationary : The same method, as a scikit-learn estimator.

    References
    ----------
    D.-T. Pham and J.-F. Cardoso (2001). Blind separation of instantaneous mixtures of
    nonstationary sources.
    https://doi.org/10.1109/78.942614

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.metrics import md_index
    >>> from jaxjd.separation import nonstationary
    >>> mixing, loudness = np.array([[1, 0.5], [0.4, 1]]), np.linspace([0, 1], [1, 0], 4000)
    >>> data = loudness * np.random.default_rng(0).normal(size=(4000, 2)) @ mixing.T
    >>> bool(md_index(nonstationary(data).unmixing @ mixing) < 0.05)
    True
    """
    signals, contrast = read_signals(data, runs), Blocks(arrays.as_count("n_blocks", n_blocks, 2))
    reduction = Reduction.read(n_components, standardize, signals)
    return _separate(contrast, signals, reduction, init, order, n_starts, tol, max_steps, progress)


@entry_point
def spectral(
    data: ArrayLike,
    *,
    sfreq: float = 1.0,
    fmin: float | None = None,
    fmax: float | None = None,
    window: int = 128,
    n_components: int | float | None = None,
    standardize: bool = True,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
    runs: bool | None = None,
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
    init, order : optional
        An earlier result to start from, and whether to follow its order, as in `sobi`.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `sobi`.
    progress : bool
        Whether an eager call shows a bar on standard error while it diagonalizes.
    runs : bool, optional
        Whether a list holds the runs of one recording or a batch, as in `sobi`.

    Returns
    -------
    Separation
        The sources with their filters and patterns.

    See Also
    --------
    jaxjd.separation.adaptive : For sources of any kind.
    jaxjd.separation.sobi : For sources with different spectra.
    jaxjd.separation.bootstrap : Intervals for a separation.
    jaxjd.estimators.AJDC : The same method, as a scikit-learn estimator.

    References
    ----------
    M. Congedo, C. Gouy-Pailler and C. Jutten (2008). On the blind source separation of human
    electroencephalogram by approximate joint diagonalization of second order statistics.
    https://hal.archives-ouvertes.fr/hal-00343628

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.metrics import md_index
    >>> from jaxjd.separation import spectral
    >>> noise = np.random.default_rng(0).normal(size=(4001, 2))
    >>> mixing = np.array([[1, 0.5], [0.4, 1]])
    >>> data = (noise[1:] + [0.9, -0.9] * noise[:-1]) @ mixing.T
    >>> bool(md_index(spectral(data, sfreq=128, fmin=1, fmax=60).unmixing @ mixing) < 0.05)
    True
    """
    signals = read_signals(data, runs)
    _require_real(signals)
    reduction = Reduction.read(n_components, standardize, signals)
    contrast = Cospectra.read(sfreq, fmin, fmax, window)
    return _separate(contrast, signals, reduction, init, order, n_starts, tol, max_steps, progress)
