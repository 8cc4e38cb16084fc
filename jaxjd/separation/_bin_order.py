"""Finding which output of each frequency bin belongs to which source.

A source is loud at the same moments in neighbouring bins, and it reaches the microphones with the
same delays in all bins. The bins are first joined in pairs, the pairs in pairs, and so on. Each bin
is then matched again with all the others, and with ever nearer ones. No permutations are listed.

An order (n_bins, M) holds the output that belongs to each source.
"""

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._numerics.matching import match_greedily
from jaxjd.separation._backends import backend_of
from jaxjd.separation._bins import in_blocks, power

#: Frames overlap, so pooling two halves the work and loses nothing. Four would blur drum beats.
_POOLED_FRAMES = 2
#: How far each pass looks to either side, as a share of all bins. The wide passes repair whole
#: bands that were joined wrongly, and the narrow ones follow sounds that differ between bands.
_REACHES = (1, 1, 1, 1 / 8, 1 / 8, 1 / 32, 1 / 32, 1 / 128, 1 / 128)
#: The weight of the delays beside the loudness. Echoes blur them, and from 0.4 on they do harm.
_DELAY_WEIGHT = 0.2
#: A power below this share of its usual size counts as none, so that rounding decides nothing.
_NEGLIGIBLE = 1e-6


def _unit(vectors: AnyArray) -> AnyArray:
    """Scale the last axis to unit length, unless that is negligible."""
    squares = backend_of(vectors).xp.vecdot(vectors, vectors)
    return vectors * (squares[..., None] + _NEGLIGIBLE) ** -0.5


def _activities(outputs: AnyArray, patterns: AnyArray) -> AnyArray:
    """Return the course (n_bins, M, n_times) of each output's share of its bin, standardized."""
    count = -(-outputs.shape[-1] // _POOLED_FRAMES)
    pooled = in_blocks(power(outputs), _POOLED_FRAMES, count)
    powers = sum(pooled[..., index] for index in range(_POOLED_FRAMES))
    powers = powers * power(patterns).sum(1)[..., None]
    totals = powers.sum(1, keepdims=True)
    # In silence all outputs would fall to zero together, which says nothing about any of them.
    presence = totals / (totals + _NEGLIGIBLE)
    shares = (powers / (totals + _NEGLIGIBLE)) ** 0.5
    means = shares.sum(-1, keepdims=True) / (presence.sum(-1, keepdims=True) + _NEGLIGIBLE)
    return _unit(shares - presence * means)


def _contrasted(values: AnyArray) -> AnyArray:
    """Return how the outputs differ in (n_bins, M, n_pairs), at a mean square length of 1."""
    values = values - values.mean(1, keepdims=True)
    return values * (power(values).sum(2).mean(1)[:, None, None] + _NEGLIGIBLE) ** -0.5


def _phase_lags(patterns: AnyArray) -> AnyArray:
    """Return the phase factors (n_bins, M, N) from each microphone to the next, contrasted."""
    powers = power(patterns)
    phases = patterns * (powers + _NEGLIGIBLE * (powers.sum(1, keepdims=True) + 1)) ** -0.5
    return _contrasted((phases * backend_of(phases).xp.roll(phases, 1, 1).conj()).mT)


def _expected_lags(lags: AnyArray) -> AnyArray:
    """Return the phase factors of the delays that stand out in these.

    Their transform over the bins has a peak at each delay, and its cube keeps little else.
    """
    xp = backend_of(lags).xp
    peaks = xp.maximum(xp.fft.irfft(lags, axis=0), 0)
    peaks = peaks / (peaks.max() + _NEGLIGIBLE)
    return _contrasted(xp.fft.rfft(peaks * peaks * peaks, axis=0))


def _matched(scores: AnyArray) -> AnyArray:
    return match_greedily(scores - scores.min())


def in_order(values: AnyArray, order: AnyArray) -> AnyArray:
    """Return (n_bins, M, ...) with the sources in place of the outputs."""
    return values[np.arange(len(order))[:, None], order]


def _joined_in_pairs(activities: AnyArray) -> AnyArray:
    """Return the order that comes of matching neighbouring bands, which double in each round."""
    xp, (n_bins, count, _) = backend_of(activities).xp, activities.shape
    unchanged = xp.broadcast_to(xp.arange(count, dtype="int32"), (n_bins, count))
    order, bands, band_of = unchanged, activities, np.arange(n_bins)
    while len(bands) > 1:
        pairs = len(bands) // 2
        lower, upper, rest = bands[: 2 * pairs : 2], bands[1::2], bands[2 * pairs :]
        matches = _matched(_unit(lower) @ _unit(upper).mT)
        moves = xp.where(
            band_of[:, None] % 2, matches[np.minimum(band_of // 2, pairs - 1)], unchanged
        )
        order = xp.take_along_axis(order, moves, 1)
        bands, band_of = xp.concatenate([lower + in_order(upper, matches), rest]), band_of // 2
    return order


def _neighbours(values: AnyArray, reach: AnyArray) -> AnyArray:
    """Return for each bin the sum over the other bins within `reach`."""
    backend, index = backend_of(values), np.arange(len(values), dtype=np.int32)
    xp, sums = backend.xp, backend.running_sums(values)
    return (
        sums[xp.minimum(index + reach + 1, len(values))]
        - sums[xp.maximum(index - reach, 0)]
        - values
    )


def find_order(outputs: AnyArray, patterns: AnyArray) -> AnyArray:
    """Return the order of outputs (n_bins, M, n_frames) with patterns (n_bins, N, M).

    The patterns lead to channels of about unit power.
    """
    backend = backend_of(outputs)
    outputs, patterns = backend.constant((outputs, patterns))
    activities, lags = _activities(outputs, patterns), _phase_lags(patterns)

    def rematched(order: AnyArray, reach: AnyArray) -> AnyArray:
        together = _unit(_neighbours(in_order(activities, order), reach)) @ activities.mT
        aligned = (_expected_lags(in_order(lags, order)).conj() @ lags.mT).real
        return _matched(together + _DELAY_WEIGHT * aligned)

    reaches = np.ceil(np.multiply(_REACHES, len(outputs) - 1)).astype(np.int32)
    return backend.fold(rematched, _joined_in_pairs(activities), reaches)
