"""The short-time Fourier transform and its inverse.

Spectra are (n_bins, N, n_frames), so that a product with filters (n_bins, M, N) applies them.
"""

from typing import NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import namespace
from jaxjd.separation._convolutive.groups import joined_groups

#: A frame starts this many times within one window. With 2, speech comes out 0.2 dB worse.
HOPS_PER_WINDOW = 4
#: The frames of this many samples stay in the cache while they are transformed.
_GROUP_SAMPLES = 2**16


class ShortTime(NamedTuple):
    """Frames of `window` samples, which cover the ends of a signal as often as its middle."""

    window: int

    @property
    def hop(self) -> int:
        return self.window // HOPS_PER_WINDOW

    @property
    def n_bins(self) -> int:
        return self.window // 2 + 1

    @property
    def span(self) -> int:
        """The number of hops that a frame reaches into."""
        return -(-self.window // self.hop)

    def n_frames(self, n_samples: int) -> int:
        return -(-n_samples // self.hop) + self.span - 1

    def taper(self) -> np.ndarray:
        """Return the root of the sine window.

        A product in each bin stands for a convolution only as far as the echoes stay within the
        frame. This taper is flatter than Hann's, and so gains about 1 dB in a room.
        """
        return np.sqrt(np.sin(np.pi * (np.arange(self.window) + 0.5) / self.window))  # type: ignore[no-any-return]

    def dual_taper(self) -> np.ndarray:
        """Return the taper of the least-squares inverse."""
        taper, place = self.taper(), np.arange(self.window) % self.hop
        return taper / np.bincount(place, taper**2)[place]  # type: ignore[no-any-return]

    def hops(self, signals: AnyArray, padding: str = "constant") -> AnyArray:
        """Return signals (n_samples, N) as (N, n_hops, hop), padded as far as the frames reach."""
        n_samples, size = signals.shape
        margins = (self.span - 1) * self.hop, self.n_frames(n_samples) * self.hop - n_samples
        padded = namespace(signals).pad(signals.T, ((0, 0), margins), padding)
        return padded.reshape(size, -1, self.hop)

    def by_frame(self, hops: AnyArray) -> list[AnyArray]:
        """Return the first, second, ... hop (N, n_frames, ...) of all frames."""
        n_frames = hops.shape[1] - self.span + 1
        return [hops[:, shift : shift + n_frames] for shift in range(self.span)]

    def forward(self, signals: AnyArray) -> AnyArray:
        """Return the spectra of real signals (n_samples, N)."""
        xp, (n_samples, size) = namespace(signals), signals.shape
        shifted, taper = self.by_frame(self.hops(signals)), self.taper().astype(signals.dtype)

        def transformed(group: slice) -> AnyArray:
            frames = xp.concatenate([part[:, group] for part in shifted], -1)[..., : self.window]
            return xp.fft.rfft(frames * taper).transpose(2, 0, 1).copy()

        at_once = _GROUP_SAMPLES // (self.window * size)
        return joined_groups(transformed, signals, self.n_frames(n_samples), at_once, axis=2)

    def inverse(
        self, spectra: AnyArray, n_samples: int, filters: AnyArray | None = None
    ) -> AnyArray:
        """Return the signals (n_samples, M) whose spectra are nearest to `filters @ spectra`."""
        xp, overlap = namespace(spectra), self.span - 1
        taper, n_hops = self.dual_taper().astype(spectra.real.dtype), spectra.shape[2] - overlap

        def hops(group: slice) -> AnyArray:
            first, last, _ = group.indices(n_hops)
            own = spectra[..., first : last + overlap]
            own = (own if filters is None else filters @ own).transpose(1, 2, 0).copy()
            frames = xp.fft.irfft(own, self.window) * taper
            frames = xp.pad(frames, ((0, 0), (0, 0), (0, self.span * self.hop - self.window)))
            parts = frames.reshape(len(own), -1, self.span, self.hop)
            return sum(
                parts[:, overlap - shift : parts.shape[1] - shift, shift]
                for shift in range(self.span)
            )

        # Neighbouring groups both transform the frames at their join, so each is made larger.
        joined = joined_groups(hops, spectra, n_hops, _GROUP_SAMPLES // self.window, axis=1)
        return joined.reshape(len(joined), -1)[:, :n_samples].T
