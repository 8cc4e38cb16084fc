"""The likelihood that `adaptive` fits to each source.

A source's negative log-likelihood, or energy, is a sum of terms with non-negative weights. Each is
a function of the source's samples, or of its innovations: what an autoregression cannot predict.
"""

from typing import NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import either, inverse_cholesky, map_items, namespace, reciprocal, sum_groups
from jaxjd._numerics.linalg import epsilon, first_largest
from jaxjd._recordings.adaptive import terms
from jaxjd._recordings.adaptive.terms import SMOOTH, TERMS

#: The highest order of an autoregression. A filter is applied to this many samples at a time.
ORDER = 16
#: An autoregression takes a source to hold this share of white noise. That keeps it from resting
#: on bands that a filter has emptied.
_WHITE_SHARE = 1e-3
#: The other sources count as having this share of white noise, so that no term is chosen for
#: having its errors at frequencies where they happen to be weak.
_WHITE_BACKGROUND = 0.3
#: The weight that a cautious model gives to colour, and to changing power. It keeps Gaussian
#: sources apart, and costs EEG about 0.02 bits of independence.
_ANCHOR = 0.01


class Frames(NamedTuple):
    """Signals (n_frames, M, length), and masks (n_frames, 1, length) of ones and zeros.

    Attributes
    ----------
    heard
        The samples that count. The signals are zero elsewhere.
    continued
        Those that follow `ORDER` samples of the same segment and frame, and so have an innovation.
    """

    signals: AnyArray
    heard: AnyArray
    continued: AnyArray


class Model(NamedTuple):
    """The likelihoods of sources of unit variance.

    Attributes
    ----------
    weights : (M, 2, n_terms)
        Those of the terms of the samples, and of the innovations.
    taps : (M, ORDER + 1)
        The filter from each source to its innovations, which have unit variance.
    responses : (M, M)
        The variance of source j after the filter of source i.
    inflation
        How many times as much the correlation of two sources varies as if they were white.
    """

    weights: AnyArray
    taps: AnyArray
    responses: AnyArray
    inflation: AnyArray


class _Filter:
    """Filters of whole frames, as products with matrices that take `ORDER` samples at a time."""

    def __init__(self, taps: AnyArray) -> None:
        lags = np.arange(2 * ORDER) - np.arange(ORDER)[:, None]
        # A negative lag counts from the end, where the zeros are.
        matrices = namespace(taps).pad(taps, ((0, 0), (0, ORDER - 1)))[:, lags]
        halves = matrices[..., :ORDER], matrices[..., ORDER:]
        self._forward = [half.copy() for half in halves]
        self._backward = [half.mT.copy() for half in halves]

    def apply(self, signals: AnyArray) -> AnyArray:
        """Filter each frame, as if it were periodic."""
        return self._shifted_sum(signals, self._forward, 1)

    def transpose(self, signals: AnyArray) -> AnyArray:
        """Filter each frame backward in time."""
        return self._shifted_sum(signals, self._backward, -1)

    @staticmethod
    def _shifted_sum(signals: AnyArray, halves: list[AnyArray], shift: int) -> AnyArray:
        pieces = signals.reshape(*signals.shape[:-1], -1, ORDER)
        total = pieces @ halves[0]
        total += namespace(signals).roll(pieces, shift, -2) @ halves[1]
        return total.reshape(signals.shape)


def energy(model: Model, frames: Frames, rows: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the mean energy of the sources y of `rows`, and `mean(ψ yᵀ)` for its score ψ."""
    innovate = _Filter(model.taps)
    of_samples, of_innovations = map(terms.in_use, model.weights.swapaxes(0, 1))

    def sums(group: Frames) -> tuple[AnyArray, AnyArray]:
        sources = rows @ group.signals
        innovations = innovate.apply(sources)
        innovations *= group.continued
        own, scores = terms.energy_and_score(sources, of_samples)
        filtered, later = terms.energy_and_score(innovations, of_innovations)
        scores += innovate.transpose(later)
        return own + filtered, (scores @ sources.mT).sum(0)

    (total, products), count = sum_groups(sums, frames), frames.heard.sum()
    return total / count, products / count


def pair_curvatures(model: Model, frames: Frames) -> AnyArray:
    """Return about the second derivative of the `energy`, as source j is added to source i."""
    xp, innovate = namespace(frames.signals), _Filter(model.taps)
    of_samples, of_innovations = map(terms.in_use, model.weights.swapaxes(0, 1))

    def sums(group: Frames) -> tuple[AnyArray, ...]:
        innovations = innovate.apply(group.signals) * group.continued
        return (
            terms.curvature_sums(group.signals, of_samples),
            terms.curvature_sums(innovations, of_innovations),
            xp.vecdot(innovations, innovations).sum(0),
        )

    own, filtered, powers = sum_groups(sums, frames)
    return own / frames.heard.sum() + model.responses * filtered.clip(0) * reciprocal(powers)


def _autoregressions(frames: Frames) -> tuple[AnyArray, AnyArray]:
    """Return the `taps` and the `responses`, with each order chosen by the BIC."""
    xp, count, length = namespace(frames.signals), frames.heard.sum(), frames.signals.shape[-1]
    lags, identity = np.arange(ORDER + 1, dtype=np.int32), np.eye(ORDER + 1, dtype=count.dtype)

    def products(group: Frames) -> AnyArray:
        past = xp.stack([group.signals[..., lag : length - ORDER + lag] for lag in lags], -2)
        past *= group.continued[..., None, ORDER:]
        return (past @ past.mT).sum(0)

    covariances = sum_groups(products, frames) / xp.maximum(frames.continued.sum(), 1)
    # Row p of the inverse factor predicts a sample from the p before it, with an error of size 1.
    inverses = map_items(inverse_cholesky, covariances + _WHITE_SHARE * identity)
    prices = lags.astype(count.dtype) * xp.log(count) / count
    orders = first_largest(2 * xp.log(xp.linalg.diagonal(inverses)) - prices, 1)
    chosen = xp.take_along_axis(inverses, orders[..., None], 1)[:, 0]
    taps = xp.take_along_axis(chosen, (orders - lags) % (ORDER + 1), 1)
    # A pure tone is predicted up to rounding.
    rounding = ORDER * epsilon(taps.dtype) * xp.vecdot(taps, taps)[:, None]
    responses = xp.maximum(
        xp.einsum("ia,jab,ib->ij", taps, covariances[:, ::-1, ::-1], taps), rounding
    )
    own = xp.diagonal(responses)[:, None]
    return taps * own**-0.5, responses / own


def _gram(scores: AnyArray) -> AnyArray:
    rows = scores.reshape(*scores.shape[:2], -1)
    return rows @ rows.mT


def _at_rest(weights: AnyArray, scales: AnyArray) -> AnyArray:
    """Scale the weights to `mean(ψ y) = 1`, so that no source gains by changing its size."""
    return weights * reciprocal(namespace(weights).vecdot(weights, scales))[:, None]


def _cautious_weights(frames: Frames) -> AnyArray:
    """Return weights that rest almost wholly on the density of the single samples."""
    xp, count = namespace(frames.signals), frames.heard.sum()

    def sums(group: Frames) -> tuple[AnyArray, ...]:
        scores, *others = terms.scores_of(SMOOTH, group.signals, group.heard)
        return _gram(scores), *others

    variances, slopes, scales = (part / count for part in sum_groups(sums, frames))
    weights = (1 - 2 * _ANCHOR) * _at_rest(terms.best_weights(variances, slopes, count), scales)
    anchors = np.zeros((2, len(TERMS)), count.dtype)
    anchors[0, TERMS.index(terms.CHANGING_POWER)] = anchors[1, TERMS.index(terms.GAUSSIAN)] = (
        _ANCHOR
    )
    return anchors + xp.pad(weights[:, None], ((0, 0), (0, 1), (0, len(TERMS) - len(SMOOTH))))


def _efficient_weights(frames: Frames, taps: AnyArray, background: AnyArray) -> AnyArray:
    """Return the most informative weights of all terms.

    A score is informative as far as it keeps the other sources out. So its noise counts at each
    frequency as much as their spectrum, the `background`, has power there.
    """
    xp, count, length = namespace(taps), frames.heard.sum(), frames.signals.shape[-1]
    innovate, gains = _Filter(taps), xp.fft.rfft(taps, length)

    def of_both(innovations: AnyArray) -> AnyArray:
        return xp.stack([xp.ones_like(innovations), innovations], 1).repeat(len(TERMS), 1)

    colours = of_both(gains.conj()) * ((2 / length * background) ** 0.5).astype(gains.dtype)

    def sums(group: Frames) -> tuple[AnyArray, ...]:
        innovations = innovate.apply(group.signals) * group.continued
        own = terms.scores_of(TERMS, group.signals, group.heard)
        filtered = terms.scores_of(TERMS, innovations, group.continued)
        scores, *others = (xp.concatenate(pair, 1) for pair in zip(own, filtered, strict=True))
        spectra = xp.fft.rfft(scores)
        spectra *= colours[:, :, None]
        return _gram(spectra.view(count.dtype)), *others

    variances, slopes, scales = (part / count for part in sum_groups(sums, frames))
    passed = (abs(gains) ** 2 * background).mean(1) / background.mean()
    weights = terms.best_weights(variances, slopes * of_both(passed), count)
    return _at_rest(weights, scales).reshape(len(taps), 2, -1)


def fit_model(frames: Frames, efficient: AnyArray) -> Model:
    """Fit a cautious or an `efficient` model to sources of unit variance, by score matching."""
    xp, (_, size, length) = namespace(frames.signals), frames.signals.shape
    taps, responses = _autoregressions(frames)
    spectra = reciprocal(abs(xp.fft.rfft(taps, length)) ** 2)
    spectra /= spectra.mean(1, keepdims=True)
    spectrum = spectra.mean(0)
    # This is Bartlett's formula, in the mean over the pairs of sources.
    inflation = (size * spectrum**2 - (spectra**2).mean(0)).mean() / max(size - 1, 1)
    weights = either(
        efficient,
        lambda: _efficient_weights(frames, taps, spectrum + _WHITE_BACKGROUND),
        lambda: _cautious_weights(frames),
    )
    return Model(weights, taps, responses, inflation)
