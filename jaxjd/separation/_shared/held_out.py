"""How well the sets agree on samples that the filters have not seen, and how well by chance."""

import math
from typing import NamedTuple

import numpy as np

from jaxjd._arguments import arrays
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arguments.warning import warn_caller
from jaxjd._arrays import gram_schmidt, inverse_cholesky, map_items, namespace, reciprocal
from jaxjd._numerics.linalg import svd
from jaxjd._numerics.long_sums import cross_products
from jaxjd._recordings.signals import cut
from jaxjd.separation._shared.span import is_small, shared_span

#: Each fit then sees most of the samples, and a stretch is still long beside most signals' memory.
_FOLDS = 5
#: This part of a stretch is left out on either side of it, since neighbours would give it away.
_GAP = 0.25
#: Without a stretch, a whitened set may lose rank. Variances below this are not raised to one.
_RIDGE = 1e-4
#: The error of a fold's span enters a correlation squared, so it may be this large.
_ROUGH = 3e-3
#: The normal quantile for a level of 1%.
_STANDARD_ERRORS = 2.33
#: A correlation that is this much lower on new samples owes much to noise or to drift.
_MOST_LOSS = 0.2
#: With this many samples for each component, noise correlates at most about 0.4 between two sets.
_SAMPLES_PER_RANK = 20


class Agreement(NamedTuple):
    """Correlations (..., M) between the sets: held out, in the fitted samples, and by chance."""

    held_out: AnyArray
    fitted: AnyArray
    chance: AnyArray


def _over_pairs(values: AnyArray) -> AnyArray:
    """Return the products (M,) of values (K, M, n), summed over n and over all pairs of sets."""
    xp, total = namespace(values), values.sum(0)
    return (xp.vecdot(total, total) - xp.vecdot(values, values).sum(0)) / 2


def _estimates(channels: AnyArray, filters: AnyArray, ranks: tuple[int, ...]) -> AnyArray:
    """Return each set's sources (K, M, n), from the channels of all sets in rows."""
    pairs = zip(cut(filters, ranks), cut(channels, ranks), strict=True)
    return namespace(channels).stack([part.T @ one for part, one in pairs])


def _normalized(series: AnyArray) -> AnyArray:
    return series * reciprocal(namespace(series).vecdot(series, series) ** 0.5)[..., None]


def _score(series: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return how many pairs of sets are not silent, their summed correlation, and its variance.

    The variance is that of unrelated sets which look like these normalized series (K, M, n).
    """
    xp, length, squares = namespace(series), series.shape[-1], series**2
    pairs, total = _over_pairs(squares.sum(-1, keepdims=True)), _over_pairs(series)
    # Bartlett's formula, by the spectra: slow or narrow-band signals have few independent samples.
    variance = 2 * _over_pairs(abs(xp.fft.rfft(series)) ** 2) / float(length) ** 2
    # Signals that are loud at the same moments have fewer still. Their correlation r alone would
    # raise the mean product of their squares to 1 + 2 r².
    overlap = length * _over_pairs(squares) * pairs * reciprocal(pairs**2 + 2 * total**2)
    return pairs, total, variance * xp.maximum(overlap, 1)


def _refitted(channels: AnyArray, filters: AnyArray, ranks: tuple[int, ...]) -> AnyArray:
    """Return filters from these centred channels alone, turned in their span to match `filters`."""
    xp, (size, length) = namespace(channels), channels.shape

    def whitener(rows: AnyArray) -> AnyArray:
        ridge = _RIDGE * np.eye(len(rows), dtype=rows.dtype)
        return inverse_cholesky(rows @ rows.T / length + ridge)

    if is_small(ranks):
        # Only second moments matter here, and a triangle has them in fewer columns.
        ridge = _RIDGE * length * np.eye(size, dtype=channels.dtype)
        channels = xp.linalg.cholesky(cross_products(channels.T, channels.T) + ridge)
    sets = cut(channels, ranks)
    whiteners = [whitener(one) for one in sets]
    white = xp.concatenate([rows @ one for rows, one in zip(whiteners, sets, strict=True)]).T
    basis = shared_span(filters.shape[1], ranks, white, _ROUGH)
    components = (white @ basis).T
    scaling = whitener(components)
    # The match is a rotation, so a source that is not shared cannot borrow from one that is.
    left, _, right = svd(xp.nan_to_num(scaling @ components @ (channels.T @ filters)))
    parts = cut(basis @ scaling.T @ left @ right, ranks)
    return xp.concatenate([rows.T @ part for rows, part in zip(whiteners, parts, strict=True)])


def agreement(ranks: tuple[int, ...], arguments: tuple[AnyArray, AnyArray]) -> Agreement:
    """Cross-validate the joined white sets (n, ΣN_i) and their filters, stretch by stretch."""
    xp, filters = namespace(arguments[0]), arguments[1]
    channels, total = arguments[0].T, len(arguments[0])
    folds = min(_FOLDS, total)
    length = total // folds
    gap = int(_GAP * length)
    lines = gram_schmidt(np.vander(np.arange(length), 2)).astype(channels.dtype)

    def of_fold(first: AnyArray) -> tuple[AnyArray, ...]:
        rolled = xp.roll(channels, -first, 1)
        held, rest = rolled[:, :length], rolled[:, length + gap : total - gap]
        # The levels on the two sides of a stretch would tell how it drifts, so each is centred.
        after = xp.arange(length + gap, total - gap, dtype=np.int32) < total - first
        sides = xp.stack([after, ~after]).astype(rest.dtype)
        rest -= rest @ sides.T * reciprocal(sides.sum(1))[None] @ sides
        # Taking away the first sample leaves exact zeros of a silence.
        series = _estimates(held - held[:, :1], _refitted(rest, filters, ranks), ranks)
        # Any two recordings that drift would share a straight line.
        return _score(_normalized(series - series @ lines[None] @ lines.T[None]))

    firsts = length * xp.arange(folds, dtype=np.int32)
    pairs, held_out, variance = (one.sum(0) for one in map_items(of_fold, firsts))
    # Two stretches that agree by chance count twice, as each is held out while the other is fitted.
    spread = _STANDARD_ERRORS * (2 * variance) ** 0.5
    # A memory longer than the gap leaks about one independent sample, however many sets there are.
    # Its share of a stretch is the variance of one pair. Fisher's map keeps the bound below one.
    chance = xp.tanh((spread + variance) * reciprocal(pairs))
    fitted = _over_pairs(_normalized(_estimates(channels, filters, ranks)))
    held_out = xp.minimum(held_out * reciprocal(pairs), 1)
    return Agreement(held_out, fitted / math.comb(len(ranks), 2), chance)


def affordable_rank(count: int, length: int) -> int:
    """Return a rank at which this many samples can tell `count` shared sources from noise."""
    return max(count, length // _SAMPLES_PER_RANK)


def warn_if_unreliable(found: Agreement, ranks: tuple[int, ...], length: int) -> None:
    """Name the sources that do not hold up on new samples, in an eager call."""
    if arrays.is_traced(found) or not is_eager_call():
        return
    held_out, fitted, chance = map(np.asarray, found)
    rank = affordable_rank(held_out.shape[-1], length)
    few = f"pass rank={rank}, since {length} samples are few for {max(ranks)} components; "
    for failing, fault, bound, cause in [
        (held_out <= chance, "are shared no better than by chance", chance, "chance reaches"),
        (held_out < fitted - _MOST_LOSS, "are overfitted", fitted, "the fitted samples show"),
    ]:
        if failing.any():
            index = arrays.first_index(failing)[:-1]
            chosen = np.flatnonzero(failing[index])
            values, bounds = (
                ", ".join(f"{one:.2f}" for one in row[index][chosen]) for row in (held_out, bound)
            )
            warn_caller(
                f"sources {chosen.tolist()} of {arrays.subscript('the result', index)} {fault}: on "
                f"held-out samples they correlate {values} between the sets, and {cause} {bounds}. "
                f"To mend that, {few if rank < max(ranks) else ''}remove any slow drift with a "
                "high-pass filter; or lower n_components, if the sets share fewer sources"
            )
            return
