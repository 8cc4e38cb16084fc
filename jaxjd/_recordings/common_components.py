"""The fit and the tests of common principal components, for the function and the estimator."""

import math
from typing import Any

import numpy as np

from jaxjd._arguments import checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.memory import require_memory
from jaxjd._arrays import (
    call_solver,
    constant_scale,
    fold,
    for_each,
    gram_schmidt,
    map_items,
    namespace,
    on_host,
    reciprocal,
    special_functions,
    widen,
)
from jaxjd._numerics.long_sums import cross_products
from jaxjd._recordings.class_means import shrink
from jaxjd._recordings.classes import explained
from jaxjd._solvers.api import diagonalize


def _in_unit(signals: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the signals without their offset and their unit, and that unit."""
    shifted = signals - widen(signals[0])
    unit = constant_scale(shifted)
    return shifted / unit, unit


def _centred(samples: AnyArray, member: AnyArray) -> AnyArray:
    """Return the samples of one group less their mean. Those of others are dropped, or zero."""
    if on_host(samples):
        samples, member = samples[member], member[member]
    inside = member[:, None].astype(samples.dtype)
    return inside * (samples - cross_products(inside, samples) / inside.sum())


def _group_covariances(
    _: None, arguments: tuple[AnyArray, AnyArray, AnyArray]
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the unbiased covariances, their degrees of freedom, and the unit of the signals."""
    signals, members, shrinkage = arguments
    samples, unit = _in_unit(signals)

    def scatter(member: AnyArray) -> AnyArray:
        centred = _centred(samples, member)
        return cross_products(centred, centred)

    freedom = members.astype(samples.dtype).sum(1) - 1
    identity = namespace(signals).eye(signals.shape[1], dtype=samples.dtype)
    covariances = map_items(scatter, members) / freedom[:, None, None]
    return shrink(covariances, identity, shrinkage), freedom, unit


def _pair_terms(scores: AnyArray, members: AnyArray) -> tuple[AnyArray, ...]:
    """Return the sums (n_classes, pairs) of the products of two scores, in their standard errors.

    Also return how fast they fall as the pair is rotated, the gains that give the products of
    normalized scores a norm of 1, and the norms (n_classes, M) of the scores.
    """
    xp, (first, second) = namespace(scores), np.triu_indices(scores.shape[1], 1)

    def of_group(member: AnyArray) -> tuple[AnyArray, ...]:
        own, count = _centred(scores, member), member.sum().astype(scores.dtype)
        norms = xp.linalg.norm(own, axis=0)
        own = own * reciprocal(norms)
        sums, squares = (cross_products(one, one)[first, second] for one in (own, own**2))
        gains, ratios = reciprocal(xp.sqrt(squares)), norms[first] * reciprocal(norms[second])
        # Centring takes one degree of freedom from a sum, but about two from the sum of squares.
        factors = gains * xp.sqrt(1 - 1 / count)
        return factors * sums, factors * (ratios - reciprocal(ratios)), gains, norms

    return map_items(of_group, members)  # type: ignore[no-any-return]


def _refitted(scores: AnyArray, members: AnyArray) -> AnyArray:
    """Return the scores after a Gauss-Newton step that lowers the sums of `_pair_terms`.

    The normal likelihood lets a few outliers pull the axes away from all other samples.
    """
    xp, size = namespace(scores), scores.shape[1]
    sums, slopes, *_ = _pair_terms(scores, members)
    angles = (slopes * sums).sum(0) * reciprocal((slopes**2).sum(0))
    places = np.zeros((size, size), np.int32)
    places[np.triu_indices(size, 1)] = np.arange(len(angles))
    upper = xp.triu(angles[places], 1)
    return scores @ gram_schmidt(xp.eye(size, dtype=scores.dtype) + upper.T - upper)


def _score_test(signals: AnyArray, members: AnyArray, axes: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return a statistic that is nearly chi-square whatever the law of a group, and its `df`.

    With common axes, the product of a sample's scores on two axes has mean zero in every group.
    The statistic adds the squares of the standardized sums, less what rotating each pair removes.

    Unless the law is elliptical or the scores are independent, the pairs are correlated. So the
    statistic is scaled to the chi-square law whose mean and variance it would have if the products
    of each sample changed their sign at random, as in Satterthwaite's approximation.
    """
    xp, (first, second) = namespace(signals), np.triu_indices(len(axes), 1)
    scores = _refitted(_in_unit(signals)[0] @ axes.T, members)
    sums, slopes, gains, norms = _pair_terms(scores, members)
    slopes = slopes * reciprocal(xp.linalg.norm(slopes, axis=0))
    statistic = ((sums - slopes * (slopes * sums).sum(0)) ** 2).sum()

    def add_group(totals: tuple[AnyArray, ...], group: AnyArray) -> tuple[AnyArray, ...]:
        own, slope = _centred(scores, members[group]) * reciprocal(norms[group]), slopes[group]
        products = own[:, first] * own[:, second] * gains[group]
        correlations, lengths = cross_products(products, products), products**2 @ (1 - slope**2)
        within = (correlations**2).sum(0) @ (1 - 2 * slope**2) - lengths @ lengths
        terms = lengths.sum(), within, slope[:, None] * correlations * slope
        return tuple(total + term for total, term in zip(totals, terms, strict=True))

    zeros = tuple(xp.zeros_like(statistic, shape=shape) for shape in [(), (), (len(first),) * 2])
    mean, within, between = fold(add_group, zeros, xp.arange(len(members)))
    scale = mean * reciprocal(within + (between**2).sum())
    return scale * statistic, scale * mean


def _tested(test: str, arguments: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
    """Return the variances in the unit of the data, the statistic, its `df` and its p-value."""
    diagonals, loss, freedom, unit, shrinkage, *data = arguments
    xp, (count, size) = namespace(diagonals), diagonals.shape
    statistic, df = 2 * loss * freedom.sum(), (count - 1) * size * (size - 1) // 2
    if test == "robust" and size > 1:
        statistic, df = _score_test(*data)
    halved = xp.maximum(statistic, 0) / 2
    p_value = (
        special_functions(halved).gammaincc(df / 2, halved).astype(statistic.dtype)
        if size > 1
        else 1 + 0 * statistic
    )
    p_value = xp.where(shrinkage > 0, np.nan, p_value)
    return diagonals * unit**2, statistic, xp.asarray(df), p_value


def common_components(
    signals: AnyArray, members: AnyArray, shrinkage: Any, test: str, **options: Any
) -> tuple[AnyArray, ...]:
    """Return the fields of `separation.CommonComponents`, for checked data and labels."""
    checks.require_choice("test", test, "flury", "robust")
    share = checks.read_share("shrinkage", shrinkage, signals.dtype)
    covariances, freedom, unit = for_each(
        _group_covariances, None, (signals, members, share), (2, 2, 0)
    )
    with explained():
        solution = call_solver(
            diagonalize, covariances, orthogonal=True, weights=freedom, **options
        )
    if test == "robust":
        # The products of all pairs of scores, and their correlations, are held about four times.
        pairs = math.comb(solution.diagonals.shape[-1], 2)
        needed = 4 * covariances.dtype.itemsize * pairs * (signals.shape[-2] + pairs)
        require_memory("the robust test", needed, "reduce the data to fewer dimensions first")
    fit = solution.diagonals, solution.loss, freedom, unit, share
    tested = for_each(
        _tested, test, (*fit, signals, members, solution.diagonalizer), (2, 0, 1, 0, 0, 2, 2, 2)
    )
    return solution.diagonalizer, *tested, solution.num_steps, solution.status
