"""Finding which output of each frequency bin belongs to which source.

A source is loud at the same moments in neighbouring bins, and it reaches the microphones with the
same delays in all bins. The bins are first joined in pairs, the pairs in pairs, and so on. Each bin
is then matched again with all the others, and with ever nearer ones. No permutations are listed.

An order (n_bins, M) holds the output that belongs to each source.
"""

from typing import Any

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import cache_groups, fold, namespace, on_host, running_sums, stop_gradient
from jaxjd._numerics.linalg import squared
from jaxjd._numerics.matching import match_greedily
from jaxjd.separation._convolutive.bins import in_blocks

#: Frames overlap, so pooling two halves the work and loses nothing. Four would blur short sounds.
_POOLED_FRAMES = 2
#: How far each pass looks to either side, as a share of all bins. The wide passes repair whole
#: bands that were joined wrongly, and the narrow ones follow sounds that differ between bands.
_REACHES = (1, 1, 1, 1 / 8, 1 / 8, 1 / 32, 1 / 32, 1 / 128, 1 / 128)
#: The weight of the delays beside the loudness. Echoes blur them, and from 0.4 on they do harm.
_DELAY_WEIGHT = 0.2
#: A power below this share of its usual size counts as none, so that rounding decides nothing.
_NEGLIGIBLE = 1e-6
#: An output with less than this share of its bin holds only rounding, as a dead microphone leaves.
_EMPTY = 1e-10
#: Matching an empty output with a live one costs this much, which is the range of a correlation.
_LIVE_WEIGHT = 2
#: The courses are compared over this many times at once, so that no copy of them is large.
_GROUP_TIMES = 512


def _inverse_lengths(squares: AnyArray) -> AnyArray:
    """Return the factors (..., 1) that bring vectors to unit length, unless that is negligible."""
    return (squares[..., None] + _NEGLIGIBLE) ** -0.5


def _squares(vectors: AnyArray) -> AnyArray:
    return namespace(vectors).vecdot(vectors, vectors)


def activities_of(outputs: AnyArray, patterns: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the course (n_bins, M, n_times) of each output's share of its bin, and its mean power.

    The courses are centred and of unit length. They serve only to compare, for which single
    precision is enough.
    """
    outputs, patterns = stop_gradient((outputs, patterns))
    pooled = in_blocks(squared(outputs), _POOLED_FRAMES, -(-outputs.shape[-1] // _POOLED_FRAMES))
    powers = sum(pooled[..., one] for one in range(_POOLED_FRAMES))
    powers = (powers * squared(patterns).sum(1)[..., None]).astype(np.float32)
    totals = powers.sum(1, keepdims=True)
    shares = (powers / (totals + _NEGLIGIBLE)) ** 0.5
    # In silence all shares fall to zero together, which says nothing about any of them.
    presence = (totals / (totals + _NEGLIGIBLE)) ** 0.5
    means = shares.sum(-1, keepdims=True) / (presence.sum(-1, keepdims=True) + _NEGLIGIBLE)
    courses = shares - presence * means
    return courses * _inverse_lengths(_squares(courses)), powers.mean(-1)


def _contrasted(values: AnyArray) -> AnyArray:
    """Return how the outputs differ in (n_bins, M, n_pairs), at a mean square length of 1."""
    values = values - values.mean(1, keepdims=True)
    return values * (squared(values).sum(2).mean(1)[:, None, None] + _NEGLIGIBLE) ** -0.5


def _phase_lags(patterns: AnyArray) -> AnyArray:
    """Return the phase factors (n_bins, M, N) from each microphone to the next, contrasted."""
    powers = squared(patterns)
    phases = patterns * (powers + _NEGLIGIBLE * (powers.sum(1, keepdims=True) + 1)) ** -0.5
    return _contrasted((phases * namespace(phases).roll(phases, 1, 1).conj()).mT)


def _expected_lags(lags: AnyArray) -> AnyArray:
    """Return the phase factors of the delays that stand out in these.

    Their transform over the bins has a peak at each delay, and its cube keeps little else.
    """
    xp = namespace(lags)
    peaks = xp.maximum(xp.fft.irfft(lags, axis=0), 0)
    peaks = peaks / (peaks.max() + _NEGLIGIBLE)
    return _contrasted(xp.fft.rfft(peaks * peaks * peaks, axis=0))


def _matched(scores: AnyArray, live_rows: AnyArray, live_columns: AnyArray) -> AnyArray:
    """Return the column for each row. Empty outputs stay together, lest sources leak to them."""
    scores = scores + _LIVE_WEIGHT * live_rows[..., None] * live_columns[..., None, :]
    return match_greedily(scores - scores.min())


def in_order(values: AnyArray, order: AnyArray) -> AnyArray:
    """Return (n_bins, M, ...) with the sources in place of the outputs."""
    return values[np.arange(len(order))[:, None], order]


def _joined_in_pairs(activities: AnyArray, live: AnyArray) -> AnyArray:
    """Return the order that comes of matching neighbouring bands, which double in each round."""
    xp, (n_bins, count) = namespace(live), live.shape
    index = np.arange(n_bins, dtype=np.int32)
    unchanged = xp.broadcast_to(xp.arange(count, dtype="int32"), live.shape)

    def halved(bands: AnyArray, pairs: AnyArray) -> AnyArray:
        """Add any odd band to the joined pairs. A traced loop must keep its number of bands."""
        empty = xp.zeros((0 if on_host(live) else len(pairs), *bands.shape[1:]), bands.dtype)
        return xp.concatenate([pairs, bands[2 * len(pairs) :], empty])

    def joined(state: tuple[AnyArray, ...], width: AnyArray) -> Any:
        (order, courses, live), band = state, index // width
        lower, upper, scales = courses[:-1:2], courses[1::2], _inverse_lengths(_squares(courses))
        scores = scales[:-1:2] * (lower @ upper.mT) * scales[1::2].mT
        matches = _matched(scores, live[:-1:2], live[1::2])
        moves = xp.where(band[:, None] % 2 == 1, matches[(band - 1) // 2], unchanged)
        courses = halved(courses, lower + in_order(upper, matches))
        live = halved(live, xp.maximum(live[:-1:2], in_order(live[1::2], matches)))
        return xp.take_along_axis(order, moves, 1), courses, live

    widths = 2 ** np.arange((n_bins - 1).bit_length(), dtype=np.int32)
    return fold(joined, (unchanged, activities, live), widths)[0]


def _neighbours(values: AnyArray, reach: AnyArray) -> AnyArray:
    """Return for each bin the sum over the other bins within `reach`."""
    xp, index = namespace(values), np.arange(len(values), dtype=np.int32)
    sums = running_sums(values)
    return (
        sums[xp.minimum(index + reach + 1, len(values))]
        - sums[xp.maximum(index - reach, 0)]
        - values
    )


def _likeness(activities: AnyArray, order: AnyArray, reach: AnyArray) -> AnyArray:
    """Return the correlations (n_bins, M, M) of the sources in the nearby bins with the outputs."""
    products = squares = 0
    for times in cache_groups(activities, activities.shape[-1], _GROUP_TIMES):
        own = activities[..., times]
        nearby = _neighbours(in_order(own, order), reach)
        products, squares = products + nearby @ own.mT, squares + _squares(nearby)
    return products * _inverse_lengths(squares)


def find_order(activities: AnyArray, strengths: AnyArray, patterns: AnyArray) -> AnyArray:
    """Return the order of outputs, from what `activities_of` gives and patterns (n_bins, N, M).

    The patterns lead to channels of about unit power.
    """
    lags = _phase_lags(stop_gradient(patterns).astype(np.complex64))
    live = strengths / (strengths + _EMPTY)

    def rematched(order: AnyArray, reach: AnyArray) -> AnyArray:
        together = _likeness(activities, order, reach)
        aligned = (_expected_lags(in_order(lags, order)).conj() @ lags.mT).real
        return _matched(together + _DELAY_WEIGHT * aligned, in_order(live, order).mean(0), live)

    reaches = np.ceil(np.multiply(_REACHES, len(live) - 1)).astype(np.int32)
    return fold(rematched, _joined_in_pairs(activities, live), reaches)
