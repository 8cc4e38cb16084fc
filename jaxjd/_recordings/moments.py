"""The sets of matrices that the blind methods diagonalize."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxjd._arguments import arrays
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.memory import require_memory
from jaxjd._arrays import map_items, namespace, slice_rows
from jaxjd._numerics.long_sums import cross_products
from jaxjd._recordings.recording import WINDOW, Recording

#: The products of pairs of channels that are held at once.
_MOST_PRODUCTS = 4_000_000
#: The cumulant matrices are held about this often, while they are built and solved.
_CUMULANT_COPIES = 7


def read_lags(lags: int | Sequence[int], n_samples: int) -> tuple[int, ...]:
    """Return the lags. A number L stands for 1 to L."""
    given: Any = range(1, arrays.as_count("lags", lags) + 1) if np.ndim(lags) == 0 else lags
    if len(given) == 0:
        raise ValueError("lags is empty; pass at least one")
    name = f"with {n_samples} samples, each of the lags"
    return tuple(arrays.as_count(name, lag, 0, n_samples - 1) for lag in given)


def lag_products(window: AnyArray, lags: tuple[int, ...]) -> AnyArray:
    """Return the sums of `x(t + τ) x(t)*` over all but the last `max(lags)` rows of a window."""
    width = len(window) - max(lags)
    now = window[:width].conj()
    return map_items(
        lambda lag: slice_rows(window, lag, width).T @ now, namespace(window).array(lags, np.int32)
    )


def lag_counts(recording: Recording, lags: tuple[int, ...]) -> np.ndarray:
    """Return how many products (n_lags, 1, 1) there are at each lag."""
    lengths = np.array([len(segment) for segment in recording.segments])
    counts = np.maximum(lengths - np.array(lags)[:, None], 0).sum(1)
    return counts.astype(recording.peaks.dtype)[:, None, None]  # type: ignore[no-any-return]


def mean_lag_products(recording: Recording, lags: tuple[int, ...]) -> AnyArray:
    """Return the lagged covariances (n_lags, M, M)."""
    lags = read_lags(lags, recording.longest)
    sums = recording.sum_windows(lambda window: lag_products(window, lags), max(lags))
    return sums / lag_counts(recording, lags)


def stretch_covariances(recording: Recording, number: int) -> AnyArray:
    """Return the unbiased covariances of consecutive stretches, each centred on its own."""

    def covariance(stretch: AnyArray) -> AnyArray:
        centred = stretch - stretch.mean(0)
        return cross_products(centred, centred.conj()) / (len(stretch) - 1)

    return recording.map_stretches(covariance, number)


def cospectra(recording: Recording, length: int, bins: range) -> AnyArray:
    """Return Welch's cospectra at these bins, up to a common factor, by a Hann window."""
    xp = recording.xp

    def products(frames: AnyArray) -> AnyArray:
        taper = np.sin(np.pi * (np.arange(length)[:, None] + 0.5) / length) ** 2
        spectra = xp.fft.rfft(frames * taper.astype(frames.dtype), axis=1)[
            :, bins.start : bins.stop
        ]
        parts = xp.concatenate([spectra.real, spectra.imag]).transpose(1, 0, 2)
        return cross_products(parts, parts)

    return recording.sum_frames(products, length)


def require_room_for_cumulants(
    size: int, band: int | None, dtype: np.dtype, members: int = 1
) -> None:
    """Check that the cumulant matrices of this many channels fit in memory."""
    kept = size if band is None else min(band, size)
    entries = kept * (2 * size - kept + 1) // 2 * size * size
    width = 16 if dtype.kind == "c" else 8
    require_memory(
        f"the cumulant matrices of {size} components",
        (_CUMULANT_COPIES + 2 * (members - 1)) * width * entries,
        "lower n_components, or pass band=1 to jade, which keeps only N of them",
    )


def cumulant_matrices(recording: Recording, band: int | None = None) -> AnyArray:
    """Return the cumulant matrices of the pairs `k ≤ l`, or of those less than `band` apart."""
    xp, size = recording.xp, recording.size
    first, second = np.triu_indices(size)
    pair = np.zeros((size, size), np.int32)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    chosen = slice(None) if band is None else np.flatnonzero(second - first < band)

    def moments(window: AnyArray) -> list[AnyArray]:
        channels = window.T.copy()
        products = channels[first] * channels.conj()[second]
        kept = products[chosen]
        found = [channels @ window.conj(), channels @ window, kept @ products.T]
        return [*found, kept @ products.conj().T] if xp.iscomplexobj(window) else found

    width = min(WINDOW, max(_MOST_PRODUCTS // len(first), 128))
    covariance, pseudo, *fourth = (
        part / recording.count for part in recording.sum_windows(moments, width=width)
    )
    matrices = fourth[0][:, pair]
    if len(fourth) > 1:
        matrices = xp.where(np.tri(size, k=-1, dtype=bool), fourth[1][:, pair], matrices)
    left, right = first[chosen], second[chosen]
    matrices -= covariance[left, right][:, None, None] * covariance
    matrices -= covariance.T[right][:, :, None] * covariance[left][:, None]
    matrices -= pseudo[left][:, :, None] * pseudo.conj()[right][:, None]
    matrices *= np.where(left == right, 1, np.sqrt(2)).astype(covariance.real.dtype)[:, None, None]
    return matrices
