"""Resampling whole epochs or runs, where they differ more than blocks within them do."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxjd._arguments.warning import warn_caller

#: With fewer segments, too few different recordings can be made of them.
_FEWEST_SEGMENTS = 5
#: With fewer, their spread is so uncertain that 90% intervals cover less than 80%.
_ENOUGH_SEGMENTS = 8
#: The spread within a segment is measured between this many parts of it.
_PARTS = 4
#: The chance that segments which are alike are taken to differ.
_FALSE_ALARMS = 0.05


def _differ_in_power(segments: Sequence[NDArray], unmixing: NDArray) -> bool:
    """Return whether some source differs between the centred segments.

    This is an analysis of variance of the log powers. Segments count by their lengths.
    """
    from scipy.special import fdtrc

    segments = [segment for segment in segments if len(segment) >= _PARTS]
    lengths = np.array([len(segment) for segment in segments], float)
    if len(lengths) < 2:
        return False
    powers = [
        [np.mean(abs(part @ unmixing.T) ** 2, 0) for part in np.array_split(segment, _PARTS)]
        for segment in segments
    ]
    # The sources have unit variance, so the floor only touches a silent part.
    levels, count = np.log(np.maximum(powers, np.finfo(float).eps)), len(lengths)
    means = levels.mean(1)
    between = lengths @ (means - np.average(means, 0, lengths)) ** 2 / (count - 1)
    within = lengths @ levels.var(1, ddof=1) / (count * _PARTS)
    ratio = np.max(between / np.maximum(within, np.finfo(float).eps))
    return bool(fdtrc(count - 1, count * (_PARTS - 1), ratio) < _FALSE_ALARMS / len(unmixing))


def go_whole(segments: Sequence[NDArray], unmixing: NDArray) -> bool:
    """Return whether to resample the centred segments whole, and warn if they are too few."""
    if not _differ_in_power(segments, unmixing):
        return False
    lengths = np.array([len(segment) for segment in segments], float)
    worth = round(lengths.sum() ** 2 / (lengths**2).sum())
    if 1 < worth < _ENOUGH_SEGMENTS:
        warn_caller(
            f"the runs differ in power, and with only about {worth} of them the intervals are too "
            "narrow for new runs; pass a block_length to get intervals for these runs alone"
        )
    return worth >= _FEWEST_SEGMENTS


def segment_counts(rng: np.random.Generator, count: int, number: int) -> NDArray:
    """Return how often each of `count` segments is taken, in each of `number` draws.

    A draw has one segment less, which makes its variance unbiased (Rao and Wu, 1988).
    """
    return rng.multinomial(count - 1, np.full(count, 1 / count), number)


def joined(segments: Sequence[NDArray], counts: NDArray, gaps: bool) -> NDArray:
    """Return one draw, in the order of the recording, and with `gaps` a row of NaN between."""
    gap = np.full((int(gaps), segments[0].shape[1]), np.nan)
    chosen = np.repeat(np.arange(len(segments)), counts).tolist()
    return np.concatenate([part for index in chosen for part in (segments[index], gap)])
