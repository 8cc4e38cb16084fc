"""The blind separators."""

from collections.abc import Sequence

import numpy as np

from jaxjd._arguments import arrays
from jaxjd._recordings.contrasts import Blocks, Cells, Contrast, Cospectra, Cumulants, Lags
from jaxjd._recordings.moments import read_lags
from jaxjd._recordings.recording import Recording
from jaxjd.estimators._separator import Separator


class Adaptive(Separator):
    """Separation of independent sources of any kind, with no choice of a statistic.

    Parameters
    ----------
    n_components : int or float, optional
        The number of sources, or the share of the variance that they hold. By default it is the
        rank of the data.
    refine : bool
        Whether to run the second stage, which fits a likelihood to each source.
    standardize : bool
        Whether the channels get unit variance before they are reduced to `n_components`. Pass
        False if they share a unit and the weak ones are mostly noise, as in spectra.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the first stage stops, as in `jaxjd.separation.sobi`.

    Attributes
    ----------
    components_ : (n_components, n_channels)
        The unmixing matrix. Sources are scaled and sorted as in `separation.Separation`.
    mixing_ : (n_channels, n_components)
        The patterns.
    mean_ : (n_channels,)
        The mean of each channel.
    rank_, n_components_, n_iter_ : int
        The rank of the data, the number of sources, and the steps of the solver.

    See Also
    --------
    jaxjd.separation.adaptive : The method, as a function.
    jaxjd.mne.fit_ica : A separation as an ICA object of MNE.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.estimators import Adaptive
    >>> chirps = np.sin(np.arange(2000)[:, None] ** 1.1 * [0.1, 0.4])
    >>> recording = chirps @ [[1, 0.5, 2], [0.4, 1, 0]]
    >>> Adaptive().fit_transform(recording).shape
    (2000, 2)
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        refine: bool = True,
        standardize: bool = True,
        n_starts: int = 1,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.refine = refine
        self.standardize = standardize
        self.n_starts = n_starts
        self.tol = tol
        self.max_steps = max_steps

    def _contrast(self, recording: Recording) -> Contrast:
        return Cells(bool(self.refine))


class SOBI(Separator):
    """Second-order blind identification, for sources that differ in their spectra.

    Parameters
    ----------
    n_components : int or float, optional
        The number of sources, or the share of the variance that they hold. By default it is the
        rank of the data.
    lags : int or sequence of int
        The lags in samples. A number L stands for 1 to L, as far as the recording is long.
    standardize : bool
        Whether the channels get unit variance before they are reduced to `n_components`. Pass
        False if they share a unit and the weak ones are mostly noise, as in spectra.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.separation.sobi`.

    Attributes
    ----------
    components_ : (n_components, n_channels)
        The unmixing matrix. Sources are scaled and sorted as in `separation.Separation`.
    mixing_ : (n_channels, n_components)
        The patterns.
    mean_ : (n_channels,)
        The mean of each channel.
    rank_, n_components_, n_iter_ : int
        The rank of the data, the number of sources, and the steps of the solver.

    See Also
    --------
    jaxjd.separation.sobi : For sources with different spectra.
    jaxjd.mne.fit_ica : A separation as an ICA object of MNE.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.estimators import SOBI
    >>> chirps = np.sin(np.arange(2000)[:, None] ** 1.1 * [0.1, 0.4])
    >>> recording = chirps @ [[1, 0.5, 2], [0.4, 1, 0]]
    >>> SOBI().fit_transform(recording).shape
    (2000, 2)
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        lags: int | Sequence[int] = 12,
        standardize: bool = True,
        n_starts: int = 1,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.lags = lags
        self.standardize = standardize
        self.n_starts = n_starts
        self.tol = tol
        self.max_steps = max_steps

    def _contrast(self, recording: Recording) -> Contrast:
        lags = self.lags
        if np.ndim(lags) == 0:
            lags = min(arrays.as_count("lags", lags), recording.longest - 1)
        return Lags(read_lags(lags, recording.longest))


class JADE(Separator):
    """Independent component analysis by fourth-order cumulants.

    Parameters
    ----------
    n_components : int or float, optional
        The number of sources, or the share of the variance that they hold. By default it is the
        rank of the data.
    band : int, optional
        Run k-JADE, which needs far less memory, as in `separation.jade`.
    standardize : bool
        Whether the channels get unit variance before they are reduced to `n_components`. Pass
        False if they share a unit and the weak ones are mostly noise, as in spectra.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.separation.sobi`.

    Attributes
    ----------
    components_ : (n_components, n_channels)
        The unmixing matrix. Sources are scaled and sorted as in `separation.Separation`.
    mixing_ : (n_channels, n_components)
        The patterns.
    mean_ : (n_channels,)
        The mean of each channel.
    rank_, n_components_, n_iter_ : int
        The rank of the data, the number of sources, and the steps of the solver.

    See Also
    --------
    jaxjd.separation.jade : For independent sources that are not Gaussian.
    jaxjd.mne.fit_ica : A separation as an ICA object of MNE.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.estimators import JADE
    >>> chirps = np.sin(np.arange(2000)[:, None] ** 1.1 * [0.1, 0.4])
    >>> recording = chirps @ [[1, 0.5, 2], [0.4, 1, 0]]
    >>> JADE().fit_transform(recording).shape
    (2000, 2)
    """

    # Stored estimators from before this parameter take their value from here.
    band: int | None = None

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        band: int | None = None,
        standardize: bool = True,
        n_starts: int = 1,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.band = band
        self.standardize = standardize
        self.n_starts = n_starts
        self.tol = tol
        self.max_steps = max_steps

    def _contrast(self, recording: Recording) -> Contrast:
        return Cumulants.read(self.band)


class Nonstationary(Separator):
    """Separation of sources whose power changes over time.

    Parameters
    ----------
    n_components : int or float, optional
        The number of sources, or the share of the variance that they hold. By default it is the
        rank of the data.
    n_blocks : int
        The number of blocks, as far as each then has more samples than there are components.
    standardize : bool
        Whether the channels get unit variance before they are reduced to `n_components`. Pass
        False if they share a unit and the weak ones are mostly noise, as in spectra.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.separation.sobi`.

    Attributes
    ----------
    components_ : (n_components, n_channels)
        The unmixing matrix. Sources are scaled and sorted as in `separation.Separation`.
    mixing_ : (n_channels, n_components)
        The patterns.
    mean_ : (n_channels,)
        The mean of each channel.
    rank_, n_components_, n_iter_ : int
        The rank of the data, the number of sources, and the steps of the solver.

    See Also
    --------
    jaxjd.separation.nonstationary : For sources whose power changes over time.
    jaxjd.mne.fit_ica : A separation as an ICA object of MNE.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.estimators import Nonstationary
    >>> chirps = np.sin(np.arange(2000)[:, None] ** 1.1 * [0.1, 0.4])
    >>> recording = chirps @ [[1, 0.5, 2], [0.4, 1, 0]]
    >>> Nonstationary().fit_transform(recording).shape
    (2000, 2)
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        n_blocks: int = 20,
        standardize: bool = True,
        n_starts: int = 1,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.n_blocks = n_blocks
        self.standardize = standardize
        self.n_starts = n_starts
        self.tol = tol
        self.max_steps = max_steps

    def _contrast(self, recording: Recording) -> Contrast:
        return Blocks(arrays.as_count("n_blocks", self.n_blocks, 2), at_most=True)


class AJDC(Separator):
    """Separation of sources that differ in their spectra, by their cospectra within a band.

    Parameters
    ----------
    n_components : int or float, optional
        The number of sources, or the share of the variance that they hold. By default it is the
        rank of the data.
    sfreq : float
        The sampling rate, in the unit of `fmin` and `fmax`.
    fmin, fmax : float, optional
        The band to use. By default it holds all frequencies above zero.
    window : int
        The length of a frame in samples, as far as the recording is long.
    standardize : bool
        Whether the channels get unit variance before they are reduced to `n_components`. Pass
        False if they share a unit and the weak ones are mostly noise, as in spectra.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.separation.sobi`.

    Attributes
    ----------
    components_ : (n_components, n_channels)
        The unmixing matrix. Sources are scaled and sorted as in `separation.Separation`.
    mixing_ : (n_channels, n_components)
        The patterns.
    mean_ : (n_channels,)
        The mean of each channel.
    rank_, n_components_, n_iter_ : int
        The rank of the data, the number of sources, and the steps of the solver.

    See Also
    --------
    jaxjd.separation.spectral : For sources that differ within a band of frequencies.
    jaxjd.mne.fit_ica : A separation as an ICA object of MNE.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.estimators import AJDC
    >>> chirps = np.sin(np.arange(2000)[:, None] ** 1.1 * [0.1, 0.4])
    >>> recording = chirps @ [[1, 0.5, 2], [0.4, 1, 0]]
    >>> AJDC().fit_transform(recording).shape
    (2000, 2)
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        sfreq: float = 1.0,
        fmin: float | None = None,
        fmax: float | None = None,
        window: int = 128,
        standardize: bool = True,
        n_starts: int = 1,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.sfreq = sfreq
        self.fmin = fmin
        self.fmax = fmax
        self.window = window
        self.standardize = standardize
        self.n_starts = n_starts
        self.tol = tol
        self.max_steps = max_steps

    def _contrast(self, recording: Recording) -> Contrast:
        window = min(arrays.as_count("window", self.window, 4), recording.longest)
        return Cospectra.read(self.sfreq, self.fmin, self.fmax, window)
