"""How much each frame of a recording has to say about the filters.

Pauses hold only the noise of the microphones, and a knock or a loud passage comes from a place of
its own. All are turned down while the filters are estimated. Spectra are (n_bins, N, n_frames).
"""

import functools

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import inverse_cholesky, namespace, reciprocal, stop_gradient
from jaxjd._numerics.linalg import squared
from jaxjd.separation._convolutive.bins import Bins, Spectra, whiteners_of
from jaxjd.separation._convolutive.stretches import LEAST, Stretches, below

#: A frame with this many times the usual whitened power counts half. Turning down such frames
#: of speech too costs about 0.1 dB, where a soft knock left in would cost several.
_LOUD_FRAME = 4
#: A knock is part of the first whitening, which hides how loud it is. The second shows that.
#: They look at bins this far apart, since the first need only be rough.
_BIN_STEPS = 4, 1
#: A frame keeps this share of its weight, so that a recording of only a knock is fitted to that.
_LEAST_SHARE = 1e-6
#: This many bins are enough to tell whether loud passages hold a sound that the rest lacks.
_PROBED_BINS = 32
#: Whitening raises a surplus sound in the same room by less than the first of these factors, times
#: the number of sounds. Even noise that is not acoustic seldom reaches the second.
_LIKELY_NEW, _SURELY_NEW = 2, 25
#: The share `voiced` that a passage needs at those factors. Bursts of noise stay below the first.
_SURELY_VOICED, _LIKELY_VOICED = 0.5, 0.2


def _white_power(bins: Bins) -> AnyArray:
    """Return (n_frames,). A knock stands out most in the directions where the sounds are weak."""
    white = inverse_cholesky(bins.covariance) @ bins.spectra
    return squared(white).sum((0, 1))


def _weighted(values: AnyArray, stretches: Stretches, weights: AnyArray) -> Spectra:
    powers = stretches.powers @ weights / len(weights)
    return Spectra(values, weights**0.5, powers, stretches.weights.mean())


def _log_rise(count: int, gains: AnyArray, bins: Bins, others: AnyArray) -> AnyArray:
    """Return for each bin the log of the factor by which its whitening raises other spectra."""
    others = others * gains * reciprocal(bins.levels)[..., None]
    white = whiteners_of(bins, count) @ others
    after, before = (squared(one).mean((1, 2)) + LEAST for one in (white, others))
    return namespace(white).log(after / before)


def _missing_voices(values: AnyArray, stretches: Stretches, count: int) -> AnyArray:
    """Return which frames belong to a loud speaker whom the rest of the recording lacks.

    Such a speaker is one of the sounds, however seldom heard. The rest then leaves a direction
    almost empty, so its whitening raises the loud passages far more than it would a surplus sound.
    """
    xp, few = namespace(values), values[:: max(len(values) // _PROBED_BINS, 1)]
    log_rise = functools.partial(_log_rise, count, stretches.loud**0.5)
    rise = xp.exp(_weighted(few, stretches, stretches.usual).map(log_rise, few).mean()) / count
    needed = xp.where(rise > _SURELY_NEW, _LIKELY_VOICED, _SURELY_VOICED)
    return (rise > _LIKELY_NEW) & (stretches.voiced > needed)


def with_frame_gains(values: AnyArray, stretches: Stretches, count: int) -> Spectra:
    """Return the spectra of `count` sounds with a factor for each frame."""
    missing = _missing_voices(stop_gradient(values), stop_gradient(stretches), count)
    voices = namespace(values).where(missing, stretches.loud, 0)
    weights = stretches.weights + voices
    for step in _BIN_STEPS:
        powers = _weighted(values[::step], stretches, weights).sum(_white_power) / weights + LEAST
        usual = (weights @ powers**0.5 / weights.sum()) ** 2
        calm = below(powers, _LOUD_FRAME * usual, 4) + _LEAST_SHARE
        weights = stretches.weights * calm + voices + LEAST
    return _weighted(values, stretches, weights)
