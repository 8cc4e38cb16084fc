"""How much each frame of a recording has to say about the filters.

Pauses hold only the noise of the microphones, and a knock comes from a place of its own. Both are
turned down while the filters are estimated. Spectra are (n_bins, N, n_frames).
"""

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import inverse_cholesky, namespace, reciprocal
from jaxjd._numerics.linalg import squared
from jaxjd.separation._convolutive.bins import Bins

#: The level of the sounds is that of the frame with this rank. It takes about a second of sound to
#: reach it, so neither a few knocks nor any length of silence can move it.
_RANK_OF_LEVEL = 32
#: A frame with this share of that level counts a quarter. Soft speech stays above it.
_PAUSE = 1e-3
#: A frame with this many times the usual whitened power counts half. Turning down such frames
#: of speech too costs about 0.1 dB, where a soft knock left in would cost several.
_LOUD_FRAME = 4
#: A knock is part of the first whitening, which hides how loud it is. The second shows that.
_PASSES = 2
#: Every frame keeps this weight, so that a recording of nothing but a knock is fitted to that.
_LEAST_WEIGHT = 1e-6
#: No share or power is less than this, so that each can be divided by, in silence too.
_LEAST = 1e-10


def _presence(spectra: AnyArray) -> AnyArray:
    """Return (n_frames,), which is near 1 where something sounds and near 0 in the pauses."""
    powers = squared(spectra).mean(0)
    powers = reciprocal(powers.mean(1)) @ powers
    level = namespace(powers).sort(powers)[-min(_RANK_OF_LEVEL, len(powers) // 4 + 1)]
    quiet = _PAUSE * level + _LEAST
    return (powers / (powers + quiet)) ** 2 + _LEAST


def _white_power(bins: Bins) -> AnyArray:
    """Return (1, n_frames). A knock stands out most in the directions where the sounds are weak."""
    white = inverse_cholesky(bins.covariance) @ bins.spectra
    return squared(white).sum((0, 1))[None]


def frame_gains(spectra: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return a factor for each frame, and the share of the frames that are no pause."""
    xp, presence = namespace(spectra), _presence(spectra)
    sounding, weights = presence.mean(), presence
    for _ in range(_PASSES):
        bins = Bins.of(spectra * weights**0.5, sounding)
        powers = bins.in_groups(_white_power).sum(0) / weights + _LEAST
        usual = (weights @ powers**0.5 / weights.sum()) ** 2
        # This is `1 / (1 + ratio⁴)`, in a form that cannot overflow.
        calm = 0.5 - 0.5 * xp.tanh(2 * xp.log(powers / (_LOUD_FRAME * usual)))
        weights = presence * calm + _LEAST_WEIGHT
    return weights**0.5, sounding
