"""A recording in segments, read a window at a time so that it is never copied whole.

Each segment is centred on its own, and no lag or frame reaches from one into the next.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import NDArray

from jaxjd._arguments.arrays import AnyArray
from jaxjd._numerics import loops
from jaxjd.separation._backends import Backend, InJax, OnHost, backend_of

#: The samples in a window, unless a statistic asks for fewer.
WINDOW = 2048


@dataclasses.dataclass(frozen=True)
class Recording:
    """Segments (n_i, N) with their means, seen through a linear map of the channels.

    Attributes
    ----------
    segments, centres
        Under JAX there is one segment.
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
        if backend_of(runs[0]) is InJax:
            (signals,) = runs
            centre = signals[0] + jnp.mean(signals - signals[0], 0)
            peaks, levels = (
                jnp.max(jnp.abs(lax.stop_gradient(part)), 0) for part in (signals - centre, signals)
            )
            return cls([signals], [centre], peaks, levels)
        segments = [segment for run in runs for segment in split_at_gaps(run)]
        centres, peaks, levels = zip(*map(_describe, segments), strict=True)
        return cls(segments, centres, np.max(peaks, 0), np.max(levels, 0))

    @property
    def backend(self) -> Backend:
        return backend_of(self.centres[0])

    @property
    def count(self) -> int:
        """The number of samples."""
        return sum(map(len, self.segments))

    @property
    def size(self) -> int:
        """The number of channels after the mapping."""
        return len(self.peaks if self.mapping is None else self.mapping)

    @property
    def longest(self) -> int:
        return max(map(len, self.segments))

    @property
    def mean(self) -> AnyArray:
        """The mean over all segments."""
        pairs = zip(self.segments, self.centres, strict=True)
        return sum(centre * (len(segment) / self.count) for segment, centre in pairs)

    def through(self, mapping: AnyArray) -> Self:
        """Return the recording with this map of its original channels."""
        return dataclasses.replace(self, mapping=mapping)

    def _mapped(self, centred: AnyArray) -> AnyArray:
        if self.mapping is None:
            return centred
        return centred * self.mapping if self.mapping.ndim == 1 else centred @ self.mapping.T

    def whole(self) -> AnyArray:
        """Return all samples at once."""
        pairs = zip(self.segments, self.centres, strict=True)
        return self._mapped(self.backend.xp.concatenate([part - centre for part, centre in pairs]))

    def sum_windows(
        self, term: Callable[[AnyArray], Any], reach: int = 0, width: int = WINDOW
    ) -> Any:
        """Sum `term` over windows (w + reach, M), whose first w rows hold each sample once.

        The further rows are the samples that follow. Past the end of a segment they are zero.
        """
        if self.backend is OnHost:
            total = None
            for window in self._windows(reach, width):
                part = term(window)
                total = part if total is None else jax.tree.map(_add_in_place, total, part)
            return total
        signals, count = self.segments[0], self.count
        width = min(count, width)

        @jax.checkpoint
        def term_at(first: Any) -> Any:
            index = first + jnp.arange(width + reach, dtype=jnp.int32)
            centred = jnp.take(signals, index, 0, mode="clip") - self.centres[0]
            return term(self._mapped(jnp.where(index[:, None] < count, centred, 0)))

        firsts = jnp.arange(0, count, width, dtype=jnp.int32)
        zeros = jax.tree.map(
            lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(term_at, firsts[0])
        )
        return loops.scan(
            lambda total, first: (jax.tree.map(jnp.add, total, term_at(first)), None), zeros, firsts
        )[0]

    def _windows(self, reach: int, width: int) -> Iterator[NDArray]:
        """Cut long segments, and pack short ones into one window with zeros between them."""
        packed: list[NDArray] = []
        for segment, centre in zip(self.segments, self.centres, strict=True):
            for first in range(0, len(segment), width):
                part = self._mapped(segment[first : first + width + reach] - centre)
                own = min(width, len(segment) - first)
                if missing := own + reach - len(part):
                    part = np.concatenate([part, np.zeros((missing, part.shape[1]), part.dtype)])
                if first + width < len(segment):
                    yield part
                    continue
                packed.append(part)
                if sum(map(len, packed)) >= width:
                    yield np.concatenate(packed)
                    packed = []
        if packed:
            yield np.concatenate(packed)

    def map_stretches(self, term: Callable[[AnyArray], AnyArray], number: int) -> AnyArray:
        """Stack `term(stretch)` for consecutive stretches of equal length. A rest is left out."""
        length = self.count // number
        if self.backend is InJax:
            stretches = self.segments[0][: number * length].reshape(number, length, -1)
            return jax.vmap(lambda part: term(self._mapped(part - self.centres[0])))(stretches)
        ends = np.cumsum([len(segment) for segment in self.segments])

        def stretch(first: int) -> NDArray:
            parts = []
            for index in range(
                np.searchsorted(ends, first, "right"), np.searchsorted(ends, first + length) + 1
            ):
                start = first - (ends[index] - len(self.segments[index]))
                parts.append(
                    self.segments[index][max(start, 0) : start + length] - self.centres[index]
                )
            return self._mapped(parts[0] if len(parts) == 1 else np.concatenate(parts))  # type: ignore[no-any-return]

        return np.stack([term(stretch(index * length)) for index in range(number)])

    def frame_starts(self, length: int) -> list[range]:
        """Return where half-overlapping frames of this length start, in each segment."""
        return [range(0, len(segment) - length + 1, length // 2) for segment in self.segments]

    def sum_frames(self, term: Callable[[AnyArray], AnyArray], length: int) -> AnyArray:
        """Sum `term(frames)` over groups (n_frames, length, M) of those frames."""
        group = max(4 * WINDOW // length, 1) if self.backend is OnHost else self.count
        total = 0
        for segment, centre, starts in zip(
            self.segments, self.centres, self.frame_starts(length), strict=True
        ):
            for first in range(0, len(starts), group):
                chosen = np.array(starts[first : first + group])
                part = self._mapped(segment[chosen[0] : chosen[-1] + length] - centre)
                total = total + term(part[(chosen - chosen[0])[:, None] + np.arange(length)])
        return total


def _add_in_place(total: NDArray, part: NDArray) -> NDArray:
    total += part
    return total


def gaps_in(run: NDArray) -> NDArray:
    """Return which rows hold NaN."""
    gaps = np.zeros(len(run), bool)
    if np.isnan(run.sum(dtype=np.promote_types(run.dtype, float))):
        for first in range(0, len(run), 16 * WINDOW):
            gaps[first : first + 16 * WINDOW] = np.isnan(run[first : first + 16 * WINDOW]).any(1)
    return gaps


def split_at_gaps(run: NDArray) -> list[NDArray]:
    """Return views of the stretches between gaps."""
    edges = np.flatnonzero(np.diff(gaps_in(run), prepend=True, append=True))
    return [run[first:last] for first, last in edges.reshape(-1, 2)]


def _describe(segment: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the centre, the peaks and the levels. A constant channel has exactly its centre."""
    if np.iscomplexobj(segment):
        real, imaginary = _describe(segment.real), _describe(segment.imag)
        return (
            real[0] + 1j * imaginary[0],
            np.hypot(real[1], imaginary[1]),
            np.hypot(real[2], imaginary[2]),
        )
    least, most = segment.min(0).astype(float), segment.max(0).astype(float)
    centre = np.clip(segment.mean(0, dtype=float), least, most)
    return centre, np.maximum(most - centre, centre - least), np.maximum(most, -least)
