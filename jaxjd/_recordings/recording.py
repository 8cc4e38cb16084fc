"""A recording in segments, read a window at a time so that it is never copied whole.

Each segment is centred on its own, and no lag or frame reaches from one into the next.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import cache_groups, namespace, on_host, stop_gradient, widen
from jaxjd._recordings.windows import Segments, between_gaps, map_stretches, sum_windows

#: The samples in a window, unless a statistic asks for fewer.
WINDOW = 2048


@dataclasses.dataclass(frozen=True)
class Recording:
    """Segments (n_i, N) with their means, seen through a linear map of the channels.

    Attributes
    ----------
    segments, centres
    peaks, levels : (N,)
        The largest distance of each channel from its centre, and from zero.
    mapping : (M, N) or (N,), optional
        A matrix, or a factor for each channel.
    """

    segments: Sequence[AnyArray]
    centres: Sequence[AnyArray]
    peaks: AnyArray
    levels: AnyArray
    mapping: AnyArray | None = None

    @classmethod
    def of(cls, *runs: AnyArray) -> "Recording":
        """Read runs (n_i, N). On the host, rows that hold NaN are gaps between segments."""
        return cls.of_segments([segment for run in runs for segment in between_gaps(run)])

    @classmethod
    def of_segments(cls, segments: Sequence[AnyArray]) -> "Recording":
        """Read stretches (n_i, N) that are known to have no gaps."""
        centres, *sizes = zip(*map(_describe, segments), strict=True)
        largest = (functools.reduce(namespace(segments[0]).maximum, one) for one in sizes)
        return cls(segments, centres, *largest)

    @property
    def pairs(self) -> Segments:
        return list(zip(self.segments, self.centres, strict=True))

    @property
    def xp(self) -> Any:
        """The namespace of its arrays."""
        return namespace(self.peaks)

    @property
    def count(self) -> int:
        """The number of samples."""
        return sum(map(len, self.segments))

    @property
    def size(self) -> int:
        """The number of channels after the mapping."""
        return len(self.peaks if self.mapping is None else self.mapping)

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, self.size

    @property
    def longest(self) -> int:
        return max(map(len, self.segments))

    @property
    def mean(self) -> AnyArray:
        """The mean over all segments."""
        count = self.count
        return sum(centre * (len(segment) / count) for segment, centre in self.pairs)

    def each(self, function: Callable, choices: Any, *others: AnyArray, axes: Any = None) -> Any:
        """Stand in for `Signals` that hold this one recording, on the host."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return function(choices, self, *others)

    def rescale(self, factors: np.ndarray) -> None:
        """Multiply the channels by positive factors (N,), in the arrays that were given."""
        for array in (*self.segments, *self.centres, self.peaks, self.levels):
            array *= factors

    def through(self, mapping: AnyArray) -> Self:
        """Return the recording with this map of its original channels."""
        return dataclasses.replace(self, mapping=mapping)

    def _mapped(self, centred: AnyArray) -> AnyArray:
        if self.mapping is None:
            return centred
        return centred * self.mapping if self.mapping.ndim == 1 else centred @ self.mapping.T

    def whole(self) -> AnyArray:
        """Return all samples at once."""
        parts = [segment - centre for segment, centre in self.pairs]
        return self._mapped(self.xp.concatenate(parts))

    def sum_windows(
        self, term: Callable[[AnyArray], Any], reach: int = 0, width: int = WINDOW
    ) -> Any:
        """Sum `term` over windows (w + reach, M), whose first w rows hold each sample once.

        The further rows are the samples that follow. Past the end of a segment they are zero.
        """
        return sum_windows(lambda one: term(self._mapped(one)), self.pairs, reach, width)

    def map_stretches(self, term: Callable[[AnyArray], AnyArray], number: int) -> AnyArray:
        """Stack `term(stretch)` for consecutive stretches of equal length. A rest is left out."""
        return map_stretches(
            lambda one: term(self._mapped(one)), self.pairs, number, self.count // number
        )

    def frame_starts(self, length: int) -> list[range]:
        """Return where half-overlapping frames of this length start, in each segment."""
        return [range(0, len(segment) - length + 1, length // 2) for segment in self.segments]

    def sum_frames(self, term: Callable[[AnyArray], AnyArray], length: int) -> AnyArray:
        """Sum `term(frames)` over groups (n_frames, length, M) of those frames."""
        total = 0
        for (segment, centre), starts in zip(self.pairs, self.frame_starts(length), strict=True):
            for group in cache_groups(segment, len(starts), 4 * WINDOW // length) if starts else ():
                chosen = np.array(starts[group])
                part = self._mapped(segment[chosen[0] : chosen[-1] + length] - centre)
                total = total + term(part[(chosen - chosen[0])[:, None] + np.arange(length)])
        return total


def _describe(segment: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the centre, the peaks and the levels."""
    xp = namespace(segment)
    if xp.iscomplexobj(segment):
        real, imaginary = _describe(segment.real), _describe(segment.imag)
        return real[0] + 1j * imaginary[0], *map(xp.hypot, real[1:], imaginary[1:])
    least, most = map(widen, stop_gradient((segment.min(0), segment.max(0))))
    # Either way, the mean of a constant is exact.
    if on_host(segment):
        centre = np.clip(segment.mean(0, dtype=float), least, most)
    else:
        centre = segment[0] + (segment - segment[0]).mean(0)
    peaks = stop_gradient(xp.maximum(most - centre, centre - least))
    return centre, peaks, xp.maximum(most, -least)
