"""Which channels carry a signal, their scales, and the rank of a recording."""

from typing import Any, NamedTuple

import numpy as np

from jaxjd._arguments import arrays
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arguments.warning import warn_caller
from jaxjd._arrays import (
    gram_schmidt,
    leading_basis,
    namespace,
    reciprocal,
    spectrum_of,
    stop_gradient,
)
from jaxjd._numerics.eigenspace import Spectrum
from jaxjd._numerics.linalg import epsilon, singular_level
from jaxjd._recordings.recording import Recording

#: Filtering a constant leaves about 1e-16 of it, while tesla beside volts are 1e-9 or more.
_FAINT = 1e-11
#: A correlation counts from this size, or from this many standard errors if that is more.
_LEAST_CORRELATION, _STANDARD_ERRORS = 0.25, 5
#: What a recursive filter leaves of a constant dies away, so its peak is far above its RMS.
_MOST_CREST = 12


class Channels(NamedTuple):
    """The second moments of the channels, each scaled to unit variance.

    Attributes
    ----------
    scales : (N,)
        The standard deviations, and zero for a dead channel.
    correlation : (N, N) or None
    samples : (n, N) or None
        With fewer samples than channels, the standardized samples stand in for the correlation.
    spectrum
        That of the correlation, or else that of the (n, n) Gram matrix of the samples.
    rank
    """

    scales: AnyArray
    correlation: Any
    samples: AnyArray | None
    spectrum: Spectrum
    rank: AnyArray

    @property
    def gains(self) -> AnyArray:
        """The factors that standardize the channels."""
        return reciprocal(self.scales)

    def gram(self, weights: Any = 1) -> AnyArray:
        """Return the matrix of `spectrum`, with the standardized channels times `weights`."""
        return _gram(self.correlation, self.samples, weights * (self.scales > 0))


def _gram(correlation: AnyArray | None, samples: AnyArray | None, weights: AnyArray) -> AnyArray:
    if samples is None:
        return weights[:, None] * correlation * weights
    weighted = samples * weights
    return weighted.conj() @ weighted.T / len(samples)


def _only_rounding(
    count: int, correlation: AnyArray, scales: AnyArray, crests: AnyArray
) -> AnyArray:
    """Return the channels that are faint beside the largest and share nothing with a real one.

    Faintness alone may be a matter of units. But sensors pick up the same sources, so a real
    channel correlates with some other, without being its copy.
    """
    faint, links = scales < _FAINT * scales.max(), abs(correlation)
    linked = links > max(_LEAST_CORRELATION, _STANDARD_ERRORS / count**0.5)
    steady = crests < _MOST_CREST
    real = ~faint | (steady & (linked & (links < 0.999) & steady).any(1))
    return ~(real | (linked & real).any(1))


def examine(recording: Recording) -> Channels:
    """Examine the original channels."""
    count, size = recording.count, len(recording.peaks)
    units = reciprocal(recording.peaks)
    scaled, covariance, samples = recording.through(units), None, None
    if count < size:
        samples = scaled.whole()
    else:
        covariance = scaled.sum_windows(lambda window: window.T @ window.conj()) / count
    eps = epsilon(recording.segments[0].dtype)
    return from_moments(covariance, samples, recording.peaks, eps * recording.levels, count)


def from_moments(
    covariance: AnyArray | None,
    samples: AnyArray | None,
    peaks: AnyArray,
    rounding: AnyArray,
    count: int,
    least: float = 0,
) -> Channels:
    """The same from the covariance or the samples, in units of the `peaks`.

    `rounding` is the size of the rounding errors of each channel as it was stored.
    Eigenvalues of the correlation up to `least` do not count toward the rank.
    """
    xp = namespace(peaks)
    if covariance is None:
        variances = (samples * samples.conj()).real.mean(0)  # type: ignore[union-attr, operator]
    else:
        variances = xp.diagonal(covariance).real
    flat = (variances == 0) | (peaks <= 2 * rounding)
    deviations = xp.where(flat, 0, xp.sqrt(xp.where(flat, 1, variances)))
    scales, gains = deviations * peaks, reciprocal(deviations)
    if covariance is None:
        correlation, samples = None, samples * gains
    else:
        correlation = gains[:, None] * covariance * gains
        dead = _only_rounding(count, *stop_gradient((correlation, scales, gains)))
        scales, correlation = (
            xp.where(dead, 0, scales),
            xp.where(dead[:, None] | dead, 0, correlation),
        )

    spectrum = spectrum_of(_gram(correlation, samples, xp.ones_like(peaks)))
    blur = stop_gradient(rounding * reciprocal(scales)) ** 2
    blur = (
        blur @ abs(spectrum.vectors) ** 2
        if samples is None
        else blur.mean() * (1 + len(peaks) / count)
    )
    level = max(singular_level(len(peaks), epsilon(variances.dtype)), least) + blur
    return Channels(
        scales, correlation, samples, spectrum, (spectrum.values > level).sum(dtype="int32")
    )


def _principal_matrix(channels: Channels, standardize: bool) -> tuple[AnyArray, Spectrum]:
    """Return the matrix that the principal components are chosen from, and its spectrum."""
    matrix = channels.gram(principal_weights(channels, standardize))
    return matrix, channels.spectrum if standardize else spectrum_of(matrix)


def leading_subspace(channels: Channels, count: int, standardize: bool) -> AnyArray:
    """Return columns (N, M) that span the filters of the standardized channels that are kept."""
    weights = principal_weights(channels, standardize)
    basis = leading_basis(count, *_principal_matrix(channels, standardize))
    if channels.samples is not None:
        basis = (channels.samples * weights).T @ basis
    if channels.samples is None and standardize:
        return basis
    return gram_schmidt(weights[:, None] * basis)


def principal_weights(channels: Channels, standardize: bool) -> AnyArray:
    """Return the size that each channel has when the principal components are chosen."""
    xp = namespace(channels.scales)
    if standardize:
        return xp.ones_like(channels.scales)
    return channels.scales * reciprocal(channels.scales.max())


def count_for_share(channels: Channels, share: float, standardize: bool) -> int:
    """Return the fewest principal components that hold this share of the variance, on the host."""
    xp = namespace(channels.scales)
    values = _principal_matrix(channels, standardize)[1].values
    held = xp.cumsum(values) < share * values.sum()
    return max(min(int(held.sum()) + 1, int(channels.rank)), 1)


def warn_of_dead(name: str, scales: AnyArray) -> None:
    """Name the channels of (..., N) that have the scale zero, in an eager call."""
    if arrays.is_traced(scales) or not is_eager_call():
        return
    if (dead := np.asarray(scales) == 0).any():
        index = arrays.first_index(dead)[:-1]
        warn_caller(
            f"channels {np.flatnonzero(dead[index]).tolist()} of {arrays.subscript(name, index)} "
            "are dead: they are constant, or hold only what a filter leaves of a constant, and get "
            "no weight. If they are real, rescale them to the others' size"
        )
