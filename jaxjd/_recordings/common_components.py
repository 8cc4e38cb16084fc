"""The fit of common principal components, which the function and the estimator share."""

from typing import Any

import numpy as np

from jaxjd._arguments import checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import (
    call_solver,
    constant_scale,
    for_each,
    map_items,
    namespace,
    special_functions,
    widen,
)
from jaxjd._numerics.long_sums import cross_products
from jaxjd._recordings.class_means import shrink
from jaxjd._recordings.classes import explained
from jaxjd._solvers.api import diagonalize


def _group_covariances(
    _: None, arguments: tuple[AnyArray, AnyArray, AnyArray]
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the unbiased covariances, their degrees of freedom, and the unit of the signals."""
    signals, members, shrinkage = arguments
    xp = namespace(signals)
    shifted = signals - widen(signals[0])
    unit, members = constant_scale(shifted), members.astype(shifted.dtype)

    def covariance(member: AnyArray) -> AnyArray:
        mean = cross_products(member[:, None], shifted) / member.sum()
        centred = member[:, None] * (shifted - mean) / unit
        return cross_products(centred, centred) / (member.sum() - 1)

    identity = xp.eye(signals.shape[1], dtype=shifted.dtype)
    return shrink(map_items(covariance, members), identity, shrinkage), members.sum(1) - 1, unit


def _flurys_test(_: None, arguments: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
    """Return the variances in the unit of the data, the statistic, its `df` and its p-value."""
    diagonals, loss, freedom, unit, shrinkage = arguments
    xp, (count, size) = namespace(diagonals), diagonals.shape
    statistic, df = 2 * loss * freedom.sum(), (count - 1) * size * (size - 1) // 2
    halved = xp.maximum(statistic, 0) / 2
    p_value = (
        special_functions(halved).gammaincc(df / 2, halved).astype(statistic.dtype)
        if df
        else 1 + 0 * statistic
    )
    p_value = xp.where(shrinkage > 0, np.nan, p_value)
    return diagonals * unit**2, statistic, xp.asarray(df), p_value


def common_components(
    signals: AnyArray, members: AnyArray, shrinkage: Any, **options: Any
) -> tuple[AnyArray, ...]:
    """Return the fields of `separation.CommonComponents`, for checked arguments."""
    share = checks.read_share("shrinkage", shrinkage, signals.dtype)
    covariances, freedom, unit = for_each(
        _group_covariances, None, (signals, members, share), (2, 2, 0)
    )
    with explained():
        solution = call_solver(
            diagonalize, covariances, orthogonal=True, weights=freedom, **options
        )
    tested = for_each(
        _flurys_test,
        None,
        (solution.diagonals, solution.loss, freedom, unit, share),
        (2, 0, 1, 0, 0),
    )
    return solution.diagonalizer, *tested, solution.num_steps, solution.status
