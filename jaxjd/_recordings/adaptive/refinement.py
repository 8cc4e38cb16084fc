"""The second stage of `adaptive`: rounds that fit a model to each source and maximize it.

The first rounds are cautious. They look almost only at the density of single samples, and so make
the sources as independent as they can. The later rounds are efficient, and use colour and changing
power in full. That is far more exact if the sources are truly independent. If they are not, as in
EEG, it makes them more dependent than chance explains, and the cautious result is kept.

All of it runs in single precision, whose rounding is far below the sampling error. Gains are in
units of `M² / n`, for M sources of n samples, which is about twice what fitting noise would gain.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import either, namespace, repeat_while
from jaxjd._numerics.linalg import first_largest
from jaxjd._recordings.adaptive.cells import heard_signals
from jaxjd._recordings.adaptive.likelihood_search import maximize
from jaxjd._recordings.adaptive.shared_loudness import at_even_loudness
from jaxjd._recordings.adaptive.source_models import ORDER, Frames, fit_model
from jaxjd._recordings.adaptive.terms import LONGEST_BLOCK
from jaxjd._recordings.alignment import unit_length
from jaxjd._recordings.recording import Recording

#: The first samples of a frame have no innovation, which at this length is 2% of them.
_FRAME_LENGTH = 2 * LONGEST_BLOCK
#: For the cautious rounds, the first efficient one and the later ones: the least curvature of a
#: pair, the promise at which the steps end, their most, and the gain at which the rounds end.
#: Dependent sources need shorter steps, and show in a few of the efficient ones.
_SCHEDULE = np.array(
    [[0.1, 3e-3, 10, 0.5], [0.02, 1e-5, 3, np.inf], [0.02, 1e-5, 15, 3e-3]], np.float32
)
#: Light-tailed sources start from a random mixture, and 64 of them need about half as many rounds.
_MOST_ROUNDS = 60
#: Two uniform sources gain 1.2 in kurtosis when they come apart, and chance gives less than this.
_LEAST_UNTANGLING = 0.6
#: Spacings count as at least this wide, since quantized sources have ties.
_LEAST_SPACING = 1e-3


class _State(NamedTuple):
    """The rows, and those of the last cautious round with their `_dependence`."""

    rows: AnyArray
    cautious_rows: AnyArray
    cautious_dependence: AnyArray
    phase: AnyArray
    num_rounds: AnyArray
    num_steps: AnyArray


def _framed(white: Recording) -> Frames:
    """Return the signals in frames, of which the last is filled up with silence."""
    xp, (signals, heard) = white.xp, heard_signals(white)
    length = LONGEST_BLOCK if white.count <= LONGEST_BLOCK else _FRAME_LENGTH
    number = math.ceil(white.count / length)

    def cut(rows: AnyArray) -> AnyArray:
        padded = xp.pad(rows.astype(np.float32), ((0, 0), (0, number * length - white.count)))
        return padded.reshape(len(rows), number, length).swapaxes(0, 1).copy()

    places = np.concatenate([np.arange(len(segment)) for segment in white.segments])
    inside = np.minimum(places, np.arange(white.count) % length) >= ORDER
    continued = heard & xp.roll(heard, ORDER) & inside
    return Frames(cut(signals), cut(heard[None]), cut(continued[None]))


def _sources(frames: Frames, rows: AnyArray) -> tuple[AnyArray, Frames]:
    """Return the rows scaled to give unit variance and no negative skewness, and their sources."""
    xp, signals = namespace(rows), rows @ frames.signals
    squares = signals * signals
    gains = (squares.sum((0, 2)) / frames.heard.sum()) ** -0.5
    gains = xp.where(xp.vecdot(squares, signals).sum(0) < 0, -gains, gains)[:, None]
    signals *= gains[None]
    return gains * rows, frames._replace(signals=signals)


def _untangling(sources: Frames) -> AnyArray:
    """Return rotations by 45° of the pairs of light-tailed sources whose tails get lighter by it.

    Such a pair is the sum and the difference of two sources, and its likelihood can be at a local
    maximum. The rotation lowers `E u⁴ + E v⁴` by `(E u⁴ + E v⁴) / 2 − 3 E u² v²`.
    """
    xp, squares = namespace(sources.signals), sources.signals**2
    moments = (squares @ squares.mT).sum(0) / sources.heard.sum()
    own, index = xp.diagonal(moments), xp.arange(len(moments), dtype=np.int32)
    light = xp.maximum(own[:, None], own[None]) < 3
    gains = xp.where(light, (own[:, None] + own[None]) / 2 - 3 * moments, 0)
    partners = first_largest(gains, 1)[:, 0]
    paired = (partners[partners] == index) & (gains.max(1) > _LEAST_UNTANGLING)
    identity = xp.eye(len(moments), dtype=np.float32)
    signs = xp.sign(partners - index).astype(np.float32)[:, None]
    return xp.where(paired[:, None], (identity + signs * identity[partners]) * 0.5**0.5, identity)


def _dependence(rows: AnyArray, sources: Frames) -> AnyArray:
    """Return the mutual information of the sources up to a constant, by Vasicek's spacings."""
    xp = namespace(rows)
    values = xp.where(sources.heard > 0, sources.signals, np.inf).swapaxes(0, 1)
    values = xp.sort(values.reshape(len(rows), -1), 1)
    reach = math.isqrt(values.shape[1])
    logs = xp.log(values[:, reach:] - values[:, :-reach] + _LEAST_SPACING)
    known = xp.isfinite(values[:1, reach:]).astype(np.float32)
    total = xp.where(known > 0, logs, 0).sum(1).sum() / xp.maximum(known.sum(), 1)
    return total - xp.linalg.slogdet(rows)[1]


def refine(white: Recording, rows: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return better rows for whitened signals, the number of steps, and whether they settled."""
    xp, frames, size = white.xp, _framed(white), white.size
    start, sources = _sources(frames, rows.astype(np.float32))
    frames = at_even_loudness(frames, sources)
    del sources
    count, done = frames.heard.sum(), len(_SCHEDULE)
    unit = size**2 / count

    def one_round(state: _State) -> _State:
        floor, tol, most_steps, least_gain = xp.asarray(_SCHEDULE)[state.phase]
        efficient, rows = state.phase > 0, state.rows
        untangled = either(
            state.phase > 1, lambda: rows, lambda: _untangling(_sources(frames, rows)[1]) @ rows
        )
        rows, sources = _sources(frames, untangled)
        model = fit_model(sources, efficient)
        change, gain, steps = maximize(
            model, sources, floor, tol * unit, most_steps.astype(np.int32)
        )
        rows, sources = _sources(frames, change @ rows)
        dependence = _dependence(rows, sources)
        # Simulated independent sources of all kinds reach about half of this. Few vary more.
        chance = (1 + model.inflation) * (size + 2) ** 2 / count
        refuted = efficient & ~(dependence <= state.cautious_dependence + chance)
        # With few samples, two models can take turns for ever. So the last rounds must gain more.
        lateness = (state.num_rounds.astype(np.float32) / _MOST_ROUNDS) ** 6
        moves_on = ~(gain > xp.maximum(least_gain, lateness) * unit)
        return _State(
            xp.where(refuted, state.cautious_rows, rows),
            xp.where(efficient, state.cautious_rows, rows),
            xp.where(efficient, state.cautious_dependence, dependence),
            xp.where(refuted, done, state.phase + moves_on.astype(np.int32)),
            state.num_rounds + 1,
            state.num_steps + steps,
        )

    zero = xp.zeros_like(count, np.int32)
    end = repeat_while(
        lambda state: (state.phase < done) & (state.num_rounds < _MOST_ROUNDS),
        one_round,
        _State(start, start, np.float32(0), zero, zero, zero),
    )
    return unit_length(end.rows.astype(rows.dtype)), end.num_steps, end.phase == done
