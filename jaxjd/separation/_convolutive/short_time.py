"""The short-time Fourier transform and its inverse.

Spectra are (n_bins, N, n_frames), so that a product with filters (n_bins, M, N) applies them.
"""

from typing import NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import cache_groups, namespace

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

    def _groups(self, like: AnyArray, n_frames: int, n_channels: int) -> list[slice]:
        return cache_groups(like, n_frames, _GROUP_SAMPLES // (self.window * n_channels))

    def forward(self, signals: AnyArray) -> AnyArray:
        """Return the spectra of real signals (n_samples, N)."""
        xp, (n_samples, size) = namespace(signals), signals.shape
        n_frames, taper = self.n_frames(n_samples), self.taper().astype(signals.dtype)
        margins = (self.span - 1) * self.hop, n_frames * self.hop - n_samples
        hops = xp.pad(signals.T.copy(), ((0, 0), margins)).reshape(size, -1, self.hop)
        shifted = [hops[:, shift : shift + n_frames] for shift in range(self.span)]

        def transformed(group: slice) -> AnyArray:
            frames = xp.concatenate([part[:, group] for part in shifted], -1)[..., : self.window]
            return xp.fft.rfft(frames * taper).transpose(2, 0, 1).copy()

        return xp.concatenate(list(map(transformed, self._groups(signals, n_frames, size))), -1)

    def inverse(self, spectra: AnyArray, n_samples: int) -> AnyArray:
        """Return the signals (n_samples, N) whose spectra are nearest to these."""
        xp, size, overlap = namespace(spectra), spectra.shape[1], self.span - 1
        taper = self.dual_taper().astype(spectra.real.dtype)

        def hops(group: slice) -> AnyArray:
            first, last, _ = group.indices(spectra.shape[2] - overlap)
            own = spectra[..., first : last + overlap].transpose(1, 2, 0).copy()
            frames = xp.fft.irfft(own, self.window) * taper
            frames = xp.pad(frames, ((0, 0), (0, 0), (0, self.span * self.hop - self.window)))
            parts = frames.reshape(size, -1, self.span, self.hop)
            return sum(
                parts[:, overlap - shift : parts.shape[1] - shift, shift]
                for shift in range(self.span)
            )

        # Neighbouring groups both transform the frames at their join, so each is made larger.
        groups = self._groups(spectra, spectra.shape[2] - overlap, 1)
        return xp.concatenate(list(map(hops, groups)), 1).reshape(size, -1)[:, :n_samples].T
