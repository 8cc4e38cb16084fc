"""Undoing a change of loudness that all sources share, such as a fade.

It makes them dependent, so that mixtures of them can look more independent than they do. A gain
that all channels share leaves the mixing as it is.
"""

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import namespace
from jaxjd._recordings.adaptive.source_models import Frames

#: The power of this many samples is steady to about an eighth.
_BLOCK_LENGTH = 128
#: The log powers of two sources may keep this covariance, which is a little more than in EEG.
_MOST_SHARED = 0.1
#: A source counts as having at least this power, so that its own silence is no fade.
_LEAST_POWER = 1e-6


def _log_envelope(sources: Frames) -> AnyArray:
    """Return for each block the part of the mean log power that is to be removed."""
    xp, size = namespace(sources.signals), sources.signals.shape[1]
    blocks = sources.signals.swapaxes(0, 1).reshape(size, -1, _BLOCK_LENGTH)
    counts = sources.heard.reshape(1, -1, _BLOCK_LENGTH).sum(-1)
    shares = counts[0] / counts.sum()
    logs = xp.log(xp.vecdot(blocks, blocks) / counts.clip(1) + _LEAST_POWER)
    logs = xp.where(counts > 0, logs - (logs @ shares)[:, None], 0)
    shared = (logs.sum(0) ** 2 - (logs**2).sum(0)) @ shares / max(size * (size - 1), 1)
    return logs.mean(0) * (1 - (_MOST_SHARED / shared.clip(_MOST_SHARED)) ** 0.5)


def at_even_loudness(frames: Frames, sources: Frames) -> Frames:
    """Return the frames times a smooth gain that evens out what their `sources` share."""
    xp, logs = namespace(frames.signals), _log_envelope(sources)
    places = (np.arange(frames.heard.size, dtype=np.float32) + 0.5) / _BLOCK_LENGTH - 0.5
    smooth = xp.interp(places, np.arange(len(logs), dtype=np.float32), logs).astype(np.float32)
    gains = frames.heard * xp.exp(-smooth / 2).reshape(frames.heard.shape)
    # The error of the plain mean would be large beside the quiet passages.
    mean = xp.vecdot(frames.signals, gains**2).sum(0) / (gains**2).sum()
    return frames._replace(signals=(frames.signals - mean[None, :, None]) * gains)
