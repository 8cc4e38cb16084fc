"""What each blind method makes of a whitened recording: its matrices, and how they are solved."""

import dataclasses
import math
from typing import Any, ClassVar, Protocol

import numpy as np

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import constant_scale, namespace
from jaxjd._numerics.linalg import epsilon, singular_level
from jaxjd._recordings.adaptive.cells import BLOCK_LENGTH, cell_covariances, heard_signals
from jaxjd._recordings.moments import (
    cospectra,
    cumulant_matrices,
    mean_lag_products,
    require_room_for_cumulants,
    stretch_covariances,
)
from jaxjd._recordings.recording import Recording

_ROTATION = {"criterion": "least_squares", "orthogonal": True}


class Contrast(Protocol):
    """The part in which the blind methods differ. It is hashable."""

    #: The keywords of `jaxjd.diagonalize`.
    solver: ClassVar[dict[str, Any]]

    @property
    def reach(self) -> int:
        """The most samples that one product spans."""

    @property
    def strata(self) -> int:
        """The number of consecutive stretches between which samples must not be exchanged."""

    def matrices(self, white: Recording) -> tuple[AnyArray, AnyArray | None]:
        """Return the set, and any rotation of the whitened signals that it was computed after."""


def _with_silence_floor(covariances: AnyArray) -> AnyArray:
    """Add a ridge at the level of rounding, so that a source may be silent in a whole matrix."""
    xp, size = namespace(covariances), covariances.shape[-1]
    level = 4 * singular_level(size, epsilon(covariances.dtype))
    largest = xp.maximum(constant_scale(covariances, (-2, -1)), 1)
    return covariances + level * largest * xp.eye(size, dtype=covariances.dtype)


@dataclasses.dataclass(frozen=True)
class Lags:
    """SOBI's lagged covariances. Of complex signals the skew parts count too."""

    lags: tuple[int, ...]
    solver: ClassVar[dict[str, Any]] = _ROTATION
    strata = 1

    @property
    def reach(self) -> int:
        return max(self.lags)

    def matrices(self, white: Recording) -> tuple[AnyArray, None]:
        return mean_lag_products(white, self.lags), None


@dataclasses.dataclass(frozen=True)
class Cumulants:
    """JADE's cumulant matrices, or with a `band` those of k-JADE."""

    band: int | None
    solver: ClassVar[dict[str, Any]] = _ROTATION
    reach, strata = 0, 1

    @classmethod
    def read(cls, band: Any) -> "Cumulants":
        return cls(None if band is None else arrays.as_count("band", band))

    def matrices(self, white: Recording) -> tuple[AnyArray, AnyArray | None]:
        require_room_for_cumulants(white.size, self.band, white.mean.dtype)
        if self.band is None or self.band >= white.size:
            return cumulant_matrices(white), None
        # FOBI sorts the sources by kurtosis, and confuses only those that are close in it.
        fourth = white.sum_windows(
            lambda window: (window.T * (abs(window) ** 2).sum(1)) @ window.conj()
        )
        xp = white.xp
        turn = xp.linalg.eigh(xp.nan_to_num(fourth))[1].conj().T
        return cumulant_matrices(white.through(turn @ white.mapping), self.band), turn


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The covariances of consecutive blocks. With `at_most`, a short recording gets fewer."""

    number: int
    at_most: bool = False
    solver: ClassVar[dict[str, Any]] = {}
    reach = 0

    @property
    def strata(self) -> int:
        return self.number

    def matrices(self, white: Recording) -> tuple[AnyArray, None]:
        name = f"with {white.count} samples of {white.size} components, n_blocks"
        most = white.count // (white.size + 1)
        wanted = min(self.number, max(most, 1)) if self.at_most else self.number
        number = arrays.as_count(name, wanted, 1, most)
        return _with_silence_floor(stretch_covariances(white, number)), None


@dataclasses.dataclass(frozen=True)
class Cospectra:
    """Welch's cospectra at some bins of frames of this length."""

    length: int
    bins: range
    solver: ClassVar[dict[str, Any]] = {}
    strata = 1

    @property
    def reach(self) -> int:
        return self.length

    @classmethod
    def read(cls, sfreq: Any, fmin: Any, fmax: Any, window: Any) -> "Cospectra":
        """Check a user's choice. The bin at 0 Hz is left out, since the signals are centred."""
        length = arrays.as_count("window", window, 4)
        step = float(checks.read_scalar("sfreq", sfreq, np.dtype(float))) / length
        lowest, highest = (
            default
            if value is None
            else float(checks.read_scalar(name, value, np.dtype(float), zero=True)) / step
            for name, value, default in (("fmin", fmin, 1), ("fmax", fmax, length))
        )
        bins = range(
            max(math.ceil(lowest - 1e-9), 1), min(math.floor(highest + 1e-9), length // 2) + 1
        )
        if len(bins) < 2:
            raise ValueError(
                f"fmin={fmin} to fmax={fmax} holds fewer than two frequencies, which lie {step:g} "
                f"apart up to {step * (length // 2):g}; pass sfreq, a wider band or a longer window"
            )
        return cls(length, bins)

    def matrices(self, white: Recording) -> tuple[AnyArray, None]:
        arrays.as_count(
            f"with {white.longest} samples in a row, window", self.length, 4, white.longest
        )
        spectra = cospectra(white, self.length, self.bins)
        # From few frames a cospectrum is singular, so neighbouring bins are pooled.
        frames = sum(map(len, white.frame_starts(self.length)))
        pooled = min(math.ceil(2 * white.size / frames), len(spectra) // 2)
        number = len(spectra) // pooled
        groups = np.arange(len(spectra)) * number // len(spectra) == np.arange(number)[:, None]
        spectra = white.xp.tensordot(groups.astype(spectra.dtype), spectra, 1)
        return _with_silence_floor(spectra / constant_scale(spectra, (-2, -1))), None


@dataclasses.dataclass(frozen=True)
class Cells:
    """The covariances of short blocks and time-frequency cells. The solution may be `refined`."""

    refined: bool
    solver: ClassVar[dict[str, Any]] = {}
    reach, strata = BLOCK_LENGTH, 1

    def matrices(self, white: Recording) -> tuple[AnyArray, None]:
        return _with_silence_floor(cell_covariances(heard_signals(white)[0])), None
