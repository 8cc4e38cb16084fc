"""The rank of a recording that was stored in steps, as the integers of an amplifier are.

Rounding to a step q adds independent noise of variance q²/12 to a channel. So a direction that
held nothing, as after an average reference, holds just that noise, and whitening would make a
component of it. The steps are read from the values, on the host.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.warning import warn_caller
from jaxjd._arrays import on_host
from jaxjd._recordings.channels import Channels, examine
from jaxjd._recordings.recording import Recording

#: Among this many samples two lie one step apart, unless the step is too fine to add to the rank.
_ROWS = 4096
#: Short segments have far fewer pairs of samples, so up to this many rows are taken of them all.
_ALL_ROWS = 8 * _ROWS
#: These few bound the steps closely enough to clear nearly every recording of full rank.
_FIRST_ROWS = 64
#: The smallest distances between values must be multiples of a step to this tolerance. By chance,
#: the fewest that are accepted do so once in 15,000 times. They also stand for eight levels, and
#: a channel with fewer is more likely a switch or a count than a rounded signal.
_MOST_DISTANCES, _FEWEST_DISTANCES, _TOLERANCE = 64, 7, 0.1
#: The errors of a coarsely rounded signal are not quite independent. On EEG they add up to 7% more.
_MARGIN = 1.25
#: Cutting off toward zero adds an error with the sign of the value. On EEG, it leaves 2 to 3 times
#: the noise of rounding, and a component with a variance of a whole squared step is never its work.
_MOST_BY_TRUNCATION = 12


def _spread(items: Any, count: int) -> Any:
    """Return at most `count` segments or rows, evenly spaced."""
    return items[:: -(-len(items) // count)]


def _distances(rows: NDArray) -> NDArray:
    """Return those between neighbouring values of each channel, with infinity for equal ones."""
    ordered = np.sort(rows, 0).astype(float, copy=False)
    distances = ordered[1:] - ordered[:-1]
    return np.where(distances > 0, distances, np.inf)


def _find_steps(segments: Sequence[NDArray], count: int) -> tuple[NDArray, float]:
    """Return the step of each channel or zero, and the share of the samples that are not silent.

    Values are compared only within a segment, since each may have lost its own baseline.
    """
    chosen = _spread(segments, -(-_ALL_ROWS * len(segments) // count))
    parts = [_spread(segment, _ROWS) for segment in chosen]
    distances = np.sort(np.concatenate(list(map(_distances, parts))), 0)[:_MOST_DISTANCES]
    known = np.isfinite(distances)
    steps = np.where(known.sum(0) >= _FEWEST_DISTANCES, distances.min(0, initial=np.inf), np.nan)
    multiples = np.where(known, distances, 0) / steps
    regular = (abs(multiples - np.rint(multiples)) < _TOLERANCE).all(0)
    ranges = np.max([np.ptp(part.astype(float), axis=0) for part in parts], 0)
    steps = np.where(regular & (ranges > (_FEWEST_DISTANCES - _TOLERANCE) * steps), steps, 0)
    moving = np.concatenate([(part[1:] != part[:-1]).any(1) for part in parts])
    return steps, moving.sum() / max(len(moving), 1)


def _edge(size: int, count: int) -> float:
    """Return the largest eigenvalue of unit noise by Marchenko and Pastur, with the margin."""
    return _MARGIN * (1 + (size / count) ** 0.5) ** 2  # type: ignore[no-any-return]


def _count_above(channels: Channels, steps: NDArray, factor: float, count: int) -> int:
    """Return the number of components up to the last with `factor` times the rounding noise."""
    noise, rank = factor * (steps * channels.gains) ** 2 / 12, int(channels.rank)
    values, vectors = channels.spectrum.values[:rank], channels.spectrum.vectors[:, :rank]
    if channels.samples is None:
        edge = noise @ vectors**2 * _edge(len(noise), count)
    else:
        # The vectors are over the samples, and the noisiest channel may lift any of them.
        edge = _MARGIN * (noise.max() ** 0.5 + (noise.sum() / count) ** 0.5) ** 2
    return int(np.flatnonzero(values > edge).max(initial=0)) + 1


def _may_hold_rounding(channels: Channels, segment: NDArray, count: int) -> bool:
    """Return whether the last component is weak enough for the steps to be worth finding."""
    bounds = _distances(_spread(segment, _FIRST_ROWS)).min(0, initial=np.inf)
    scales, live = channels.scales, channels.scales > 0
    noise = (bounds[live] / scales[live]).max() ** 2 / 12 * _edge(len(scales), count)
    return bool(channels.spectrum.values[channels.rank - 1] <= _MOST_BY_TRUNCATION * noise)


def resolved_rank(channels: Channels, segments: Sequence[AnyArray]) -> AnyArray:
    """Return the rank of segments (n_i, N), less the last components if they hold only rounding."""
    rank = channels.rank
    if not on_host(channels.scales) or rank < 2 or np.iscomplexobj(segments[0]):
        return rank
    count = sum(map(len, segments))
    if not _may_hold_rounding(channels, segments[0], count):
        return rank
    steps, share = _find_steps(segments, count)
    kept = _count_above(channels, steps, share, count)
    if _count_above(channels, steps, _MOST_BY_TRUNCATION, count) < kept:
        # If the values were cut off, half a step away from zero makes rounded ones of them.
        moved = Recording.of_segments([one + steps / 2 * np.sign(one) for one in segments])
        kept = min(kept, _count_above(examine(moved), steps, share, count))
    return np.int32(kept)


def with_rank_for(count: int, channels: Channels, resolved: AnyArray) -> Channels:
    """Give the channels their resolved rank, or warn if `count` components reach beyond it.

    A traced call cannot see the steps, so an eager one must not refuse what that one computes.
    """
    if on_host(channels.scales) and resolved < count <= channels.rank:
        warn_caller(
            f"the data have rank {resolved} but for the steps that they were stored in, so some of "
            f"the {count} components hold only rounding; ask for at most {resolved}"
        )
        return channels._replace(rank=np.int32(count))
    return channels._replace(rank=resolved)
