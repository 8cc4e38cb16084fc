"""The terms of which `adaptive` builds a negative log-likelihood, and the choice among them.

Each is a function of a series u (n_frames, M, length) of unit variance. Its derivative is the
score `ψ = factor · u`, and the methods also take the `squares` u².
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import may_hold, namespace
from jaxjd._numerics.linalg import first_largest

#: A source has at most this many terms. A further one must raise the information by this share
#: over the number of samples, since otherwise it would fit noise.
_MOST_TERMS, _PRICE_OF_A_TERM = 3, 40
#: Terms may be nearly alike, and this share of independent noise in each keeps them apart.
_RIDGE = 1e-4

#: Terms, each with its weights (M, 1).
Chosen = list[tuple[Any, AnyArray]]


class _Gaussian:
    """`u² / 2`."""

    def factor(self, series: AnyArray, squares: AnyArray) -> AnyArray:
        return np.ones((1, 1, 1), squares.dtype)

    def energy(self, squares: AnyArray, factor: AnyArray) -> AnyArray:
        return squares.sum((0, 2)) / 2

    def curvature(self, factor: AnyArray) -> AnyArray:
        return factor


class _LightTails:
    """`u⁴ / 4`."""

    def factor(self, series: AnyArray, squares: AnyArray) -> AnyArray:
        return squares

    def energy(self, squares: AnyArray, factor: AnyArray) -> AnyArray:
        return namespace(squares).vecdot(squares, squares).sum(0) / 4

    def curvature(self, factor: AnyArray) -> AnyArray:
        return 3 * factor


class _ShortLeftTail:
    """`max(−u, 0)³ / 3`, for a source whose sign has been chosen to make its skewness positive."""

    def factor(self, series: AnyArray, squares: AnyArray) -> AnyArray:
        return namespace(series).maximum(-series, 0)

    def energy(self, squares: AnyArray, factor: AnyArray) -> AnyArray:
        return namespace(squares).vecdot(squares, factor).sum(0) / 3

    def curvature(self, factor: AnyArray) -> AnyArray:
        return 2 * factor


class _FreePower(NamedTuple):
    """`log(floor + mean u²) / 2` over blocks. With blocks of one sample it is Student's t.

    Its factor has one entry for each block.
    """

    length: int
    floor: float

    def factor(self, series: AnyArray, squares: AnyArray) -> AnyArray:
        if self.length > 1:
            shares = np.full(self.length, 1 / self.length, squares.dtype)
            squares = squares.reshape(*squares.shape[:-1], -1, self.length) @ shares
        return 1 / (squares + self.floor)

    def energy(self, squares: AnyArray, factor: AnyArray) -> AnyArray:
        return namespace(factor).log(factor).sum((0, 2)) * (-self.length / 2)

    def curvature(self, factor: AnyArray) -> AnyArray:
        return factor * (1 - 2 / self.length + 2 * self.floor / self.length * factor)


GAUSSIAN, _SKEWED, CHANGING_POWER = _Gaussian(), _ShortLeftTail(), _FreePower(16, 0.1)
#: The densities that a source can be fitted by before it has come apart from the others. A sharper
#: one could fit the peaks of a mixture, and so hold on to it.
SMOOTH = _FreePower(1, 4.0), _LightTails(), _SKEWED, GAUSSIAN
#: The length of a frame must be a multiple of this.
LONGEST_BLOCK = 512
#: The shorter a block, the more often it is quiet by chance, and so the higher its floor.
TERMS = (
    *SMOOTH,
    _FreePower(1, 0.5),
    CHANGING_POWER,
    _FreePower(128, 1e-4),
    _FreePower(LONGEST_BLOCK, 1e-4),
)


def in_use(weights: AnyArray) -> Chosen:
    """Return the terms that have some weight in (M, n_terms), and at least one."""
    pairs = zip(TERMS, weights.T, strict=True)
    return [(term, own[:, None]) for term, own in pairs if term is GAUSSIAN or may_hold(own.any())]


def _spread(values: AnyArray, length: int) -> AnyArray:
    """Repeat the value of each block, until there are `length`."""
    count = values.shape[-1]
    return values if count in (1, length) else values.repeat(length // count, -1)


def _total(parts: list[AnyArray]) -> AnyArray:
    """Add up values of blocks from the longest down, so that few sums run over all samples."""
    total, *finer = sorted(parts, key=lambda part: part.shape[-1])
    for part in finer:
        part += _spread(total, part.shape[-1])
        total = part
    return total


def energy_and_score(series: AnyArray, chosen: Chosen) -> tuple[AnyArray, AnyArray]:
    """Return the sum of the weighted terms over all samples, and its score."""
    squares, energy, factors = series * series, 0, []
    for term, column in chosen:
        factor = term.factor(series, squares)
        energy += term.energy(squares, factor) @ column[:, 0]
        factors.append(factor * column)
    return energy, series * _spread(_total(factors), series.shape[-1])


def curvature_sums(series: AnyArray, chosen: Chosen) -> AnyArray:
    """Return the sums of `ψ′(u_i) u_j²`."""
    xp, squares = namespace(series), series * series
    parts = [term.curvature(term.factor(series, squares)) * column for term, column in chosen]
    curvatures = xp.broadcast_to(_spread(_total(parts), series.shape[-1]), series.shape)
    return (curvatures @ squares.mT).sum(0)


def scores_of(terms: tuple, series: AnyArray, mask: AnyArray) -> tuple[AnyArray, ...]:
    """Return the scores (M, n_terms, n_frames, length), and the sums of ψ′ and of ψ u.

    The sums run over the samples in the `mask`, and the series is zero elsewhere.
    """
    xp, (count, size, length), squares = namespace(series), series.shape, series * series
    scores, slopes, scales = [], [], []
    for term in terms:
        factor = term.factor(series, squares)
        score, sizes = (
            series * _spread(factor, length),
            mask.reshape(count, 1, factor.shape[-1], -1),
        )
        # The mean of a score adds no noise, since the other sources are centred.
        centred = score - score.mean(-1, keepdims=True) if term is _SKEWED else score
        scores.append(centred.swapaxes(0, 1))
        slopes.append(
            xp.broadcast_to(xp.vecdot(term.curvature(factor), sizes.sum(-1)).sum(0), size)
        )
        scales.append(xp.vecdot(score, series).sum(0))
    return xp.stack(scores, 1), xp.stack(slopes, 1), xp.stack(scales, 1)


def best_weights(variances: AnyArray, slopes: AnyArray, count: AnyArray) -> AnyArray:
    """Return the non-negative weights c, few of them positive, that maximize `(b·c)² / cᵀQc`.

    That is the information in the score, for the `slopes` b and the `variances` Q of the terms.
    """
    xp, size = namespace(slopes), slopes.shape[-1]
    # A subset is filled up with further terms that have no slope, and so get no weight.
    subsets = np.array(
        [
            (*terms, *range(size + number, size + _MOST_TERMS))
            for number in range(1, _MOST_TERMS + 1)
            for terms in itertools.combinations(range(size), number)
        ]
    )
    identity = xp.eye(size + _MOST_TERMS, dtype=slopes.dtype)
    variances = xp.pad(variances, ((0, 0), (0, _MOST_TERMS), (0, _MOST_TERMS)))
    variances += xp.where(variances > 0, _RIDGE * variances, 1) * identity
    slopes = xp.pad(slopes, ((0, 0), (0, _MOST_TERMS)))[:, subsets]
    systems = variances[:, subsets[..., None], subsets[:, None]]
    weights = xp.linalg.solve(systems, slopes[..., None])[..., 0]
    prices = (1 + _PRICE_OF_A_TERM / count) ** (subsets < size).sum(1).astype(slopes.dtype)
    merits = xp.where((weights >= 0).all(-1), xp.vecdot(weights, slopes) / prices, -1)
    best = first_largest(merits, 1)
    chosen = xp.take_along_axis(weights, best[..., None], 1)
    return (chosen @ identity[:, :size][xp.asarray(subsets)[best[:, 0]]])[:, 0]
