"""Telling the sounds from pauses and from loud passages, before the spectra are taken.

A pause may be far longer than the sounds, and a loud passage may hold nearly all the power. So
neither a mean nor a rank gives the level of the sounds. What marks them is that their loudness
keeps changing. Each frame gets a vote as far as it does, and the level is the median of the votes.
"""

from typing import NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import namespace, reciprocal, stop_gradient, widen
from jaxjd.separation._convolutive.short_time import ShortTime

#: Loudness is compared between runs of this many frames, which is about a syllable.
_RUN_FRAMES = 6
#: Powers whose difference is this share of their sum give half a vote. That is 3 dB, which speech
#: exceeds most of the time and steady noise almost never.
_CHANGE = 1 / 3
#: Differences of less than this power are the rounding of single precision, and count as silence.
_ROUNDING = 1e-14
#: All frames share this many further votes, which decide if nothing changes but for a few knocks.
_SHARED_VOTES = 16
#: A syllable and a phrase reach this many frames to either side of their middle.
_SYLLABLE, _PHRASE = 4, 16
#: A frame with this share of the level counts a quarter. Soft speech stays above it.
_PAUSE = 4e-3
#: A syllable with this many times the level counts half. Those of ordinary speech stay below it.
_LOUD = 20
#: A syllable with this many times the level counts for nothing, and is left out of the mean too.
_SURELY_LOUD = 50
#: A phrase above this many times the level holds something that is louder than the usual sounds.
_RAISED = 3
#: The squared mean of a frame of sound, however low its tones, seldom exceeds this share of its
#: power. Beyond that the offset has stepped, as where silence was joined to a recording.
_STEP = 0.03
#: Two means are taken to be the same within this many standard errors.
_STANDARD_ERRORS = 2
#: The power of a shorter frame is largely chance, so weights drawn from it would bias the mean.
_SHORTEST_FRAME = 32
#: No power or weight is less. Its square, by which a derivative divides, fits in single precision.
LEAST = 1e-15


class Stretches(NamedTuple):
    """What the frames of a recording hold.

    Attributes
    ----------
    weights : (n_frames,)
        Near 1 among the sounds, and near 0 in pauses and in loud passages.
    usual : (n_frames,)
        The same, but also near 0 in any phrase that is louder than usual.
    loud : (n_frames,)
        Weights that bring loud passages down to the loudest sounds, and are near 0 elsewhere.
    voiced : (n_frames,)
        The share of the phrase around each frame that is louder than usual and keeps changing.
    offset : (N,)
        The mean of the sounds, or zero if nothing is loud and the difference could be chance.
    powers : (N, n_frames)
        About the mean power of the bins, once that offset is removed.
    """

    weights: AnyArray
    usual: AnyArray
    loud: AnyArray
    voiced: AnyArray
    offset: AnyArray
    powers: AnyArray


def below(values: AnyArray, limit: AnyArray, steepness: int) -> AnyArray:
    """Return `1 / (1 + (values / limit) ** steepness)`, in a form that cannot overflow."""
    xp = namespace(values)
    exponent = steepness * (xp.log(values + LEAST) - xp.log(limit + LEAST))
    return xp.exp(-xp.logaddexp(0, exponent))


def _moments(transform: ShortTime, signals: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the mean, the variance and the power of the differences (N, n_frames) of each frame.

    The differences leave out rumble, whose power changes from frame to frame by chance.
    """
    xp, hops = namespace(signals), transform.hops(signals, "symmetric")
    # So a constant has a variance of exactly zero, and an offset costs no digits.
    starts, hops = hops[..., 0].copy(), hops - hops[..., :1]
    differences, centres = xp.diff(hops), hops.mean(-1)
    variances = xp.maximum(xp.vecdot(hops, hops) / transform.hop - centres**2, 0)
    means, variances, energies = (
        xp.stack(transform.by_frame(widen(one)))
        for one in (starts + centres, variances, xp.vecdot(differences, differences))
    )
    return (
        means.mean(0),
        variances.mean(0) + (means - means[0]).var(0),
        energies.mean(0) / transform.hop,
    )


def _sums(values: AnyArray, width: int, margin: int) -> AnyArray:
    """Return the sums of all runs of `width` frames, with `margin` frames mirrored at the ends."""
    # JAX would mirror in several steps, each of which takes time to compile.
    padded = values[:, np.pad(np.arange(values.shape[1]), margin, "symmetric")]
    count = padded.shape[1] - width + 1
    return sum(padded[:, shift : shift + count] for shift in range(width))


def _around(values: AnyArray, reach: int) -> AnyArray:
    """Return the mean over the frames within `reach` of each."""
    return _sums(values, 2 * reach + 1, reach) / (2 * reach + 1)


def _votes(energies: AnyArray) -> AnyArray:
    """Return how far the run around each frame differs from both the one before and the next.

    So the edge of a steady stretch has no vote. Nor has a constant, which has no level.
    """
    run, live = _RUN_FRAMES, (energies > _ROUNDING).astype(energies.dtype)
    runs = _sums(energies, run, 3 * run // 2)[:, :-1]
    early, late = runs[:, :-run], runs[:, run:]
    changes = below(_CHANGE * (early + late), abs(early - late), 8)
    shared = _SHARED_VOTES * reciprocal(live.sum(-1, keepdims=True))
    return live * (changes[:, :-run] * changes[:, run:] + shared)


def _median(values: AnyArray, votes: AnyArray) -> AnyArray:
    """Return the value (N, 1) below which each row has half of its votes."""
    xp = namespace(values)
    order = xp.argsort(stop_gradient(values))
    sums = xp.take_along_axis(votes, order, -1).cumsum(-1)
    place = (2 * sums < sums[:, -1:]).sum(-1, keepdims=True)
    return xp.take_along_axis(values, xp.take_along_axis(order, place, -1), -1)


def _offset(
    transform: ShortTime, means: AnyArray, variances: AnyArray, weights: AnyArray, spoiled: AnyArray
) -> AnyArray:
    """Return the mean of the frames that count. An ordinary recording keeps its plain mean."""
    shares = weights / weights.sum()
    offset, squared_error = means @ shares, variances @ shares / (transform.hop * weights.sum() + 1)
    shifted = spoiled | (offset**2 > _STANDARD_ERRORS**2 * squared_error)
    return namespace(means).where(shifted & (transform.window >= _SHORTEST_FRAME), offset, 0)


def find_stretches(transform: ShortTime, signals: AnyArray) -> Stretches:
    """Examine centred signals (n_samples, N) whose peaks are one."""
    xp, (means, variances, energies) = namespace(signals), _moments(transform, signals)
    votes = _votes(stop_gradient(energies))
    steps = (means - _median(means, votes)) ** 2
    # The channels are summed, each in the unit of its own level, and vote as far as they are heard.
    units = _median(variances, votes)
    gains = (xp.sign(units) / (units + LEAST)).T
    power, step = gains @ variances, _around(gains @ steps, transform.span - 1)
    votes = stop_gradient(gains @ (variances * votes) * reciprocal(power))
    syllable = _around(power, _SYLLABLE)
    level = _median(syllable, votes) + LEAST

    weights = (power / (power + _PAUSE * level)) ** 2 * below(syllable, _LOUD * level, 6)
    weights *= below(step, _LOUD * _median(step, votes) + _STEP * syllable, 4)
    usual = weights * below(_around(power, _PHRASE), _RAISED * level, 6)
    loud = below(_LOUD * level, syllable, 6) * below(syllable, _LOUD * level, 1)
    voiced = _around(votes * below(_RAISED * level, power, 6), _PHRASE)
    weights, usual = weights[0] + LEAST, usual[0] + LEAST
    offset = _offset(transform, means, variances, weights, syllable.max() > _SURELY_LOUD * level[0])
    taper = transform.taper()
    powers = (variances + (means - offset[:, None]) ** 2) * float(taper @ taper)
    return Stretches(weights, usual, loud[0], voiced[0], offset, powers)
