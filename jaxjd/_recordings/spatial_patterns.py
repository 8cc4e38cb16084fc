"""The steps of common spatial patterns, which the function and the estimator share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import (
    cache_groups,
    call_solver,
    for_each,
    gram_schmidt,
    inverse_cholesky,
    may_hold,
    namespace,
    reciprocal,
    stop_gradient,
    widen,
)
from jaxjd._numerics.linalg import (
    asymmetry_level,
    epsilon,
    hermitian_part,
    is_single,
    singular_level,
)
from jaxjd._numerics.long_sums import cross_products
from jaxjd._recordings.alignment import follow
from jaxjd._recordings.channels import Channels, from_moments
from jaxjd._recordings.class_means import automatic_shrinkage, riemannian_means, shrink
from jaxjd._recordings.classes import explained
from jaxjd._recordings.fit import arrange
from jaxjd._recordings.quantization import resolved_rank, with_rank_for
from jaxjd._recordings.whitening import MAPS_AXES, Maps, whitening_rows
from jaxjd._solution import Solution
from jaxjd._solvers.api import diagonalize

#: The entries of epochs that are centred at once.
_ENTRIES_AT_ONCE = 2**17


class Choices(NamedTuple):
    """The choices of a call that fix shapes or code."""

    covariances: bool
    average: str
    component_order: str
    rank: int = 0
    n_components: int = 0

    @classmethod
    def read(
        cls, covariances: bool, average: str, component_order: str, n_classes: int
    ) -> "Choices":
        checks.require_choice("average", average, "mean", "riemann")
        checks.require_choice("component_order", component_order, "contrast", "alternate")
        if component_order == "alternate" and n_classes != 2:
            raise ValueError(f"component_order='alternate' needs two classes, not {n_classes}")
        return cls(covariances, average, component_order)


class Classes(NamedTuple):
    """The whitening of all epochs, and the covariance and the size of each class in it."""

    maps: Maps
    covariances: AnyArray
    sizes: AnyArray
    shrinkage: AnyArray


CLASSES_AXES: Any = Classes(MAPS_AXES, 3, 1, 0)


def are_covariances(epochs: AnyArray) -> Any:
    """Return whether a stack consists of symmetric square matrices. The answer may be traced."""
    if epochs.shape[-1] != epochs.shape[-2]:
        return False
    values = epochs if arrays.is_traced(epochs) else np.asarray(epochs)
    deviations = abs(values.diagonal(0, -2, -1)) ** 0.5
    allowed = asymmetry_level(values.dtype) * deviations[..., None] * deviations[..., None, :]
    # A batch element that is not finite must not change how the others are read.
    symmetric = ~(abs(values - values.mT) > 2 * allowed).any()
    return symmetric if arrays.is_traced(symmetric) else bool(symmetric)


def read_shrinkage(shrinkage: Any, dtype: np.dtype) -> AnyArray | None:
    """Return the share, or None for `"auto"`."""
    if isinstance(shrinkage, str):
        checks.require_choice("shrinkage", shrinkage, "auto")
        return None
    return checks.read_share("shrinkage", shrinkage, dtype)


def centred(epochs: AnyArray) -> AnyArray:
    """Return epochs without their means. A constant channel becomes exactly zero."""
    shifted = epochs - widen(epochs[..., :1])
    shifted -= shifted.mean(-1, keepdims=True)
    return shifted


class Epochs(NamedTuple):
    """The examined channels, and a function from rows (M, N) to every epoch's covariance.

    The rows act on the standardized channels. An epoch counts as often as its positive weight
    says, whatever its length.
    """

    channels: Channels
    covariances: Callable[[AnyArray], AnyArray]
    weights: AnyArray | None
    resolved_rank: AnyArray

    @classmethod
    def of(cls, stack: AnyArray, covariances: bool, weights: AnyArray | None = None) -> "Epochs":
        """Read a stack, or a list of trials (N, n_i)."""
        if covariances:
            return cls._of_covariances(stack, weights)
        stacks = [trial[None] for trial in stack] if isinstance(stack, list) else [stack]
        return cls._of_signals(stacks, weights)

    @classmethod
    def _of_covariances(cls, stack: AnyArray, weights: AnyArray | None) -> "Epochs":
        peaks = widen(abs(stop_gradient(stack).diagonal(0, 1, 2)).max(0) ** 0.5)
        scaled = reciprocal(peaks)[:, None] * hermitian_part(stack) * reciprocal(peaks)
        least = singular_level(len(peaks), epsilon(stack.dtype))
        pooled = _pooled(scaled, weights)
        channels = from_moments(pooled, None, peaks, 0 * peaks, 100 * len(stack), least)
        covariances = functools.partial(_congruence, scaled, peaks * channels.gains)
        return cls(channels, covariances, weights, channels.rank)

    @classmethod
    def _of_signals(cls, stacks: list[AnyArray], weights: AnyArray | None) -> "Epochs":
        xp = namespace(stacks[0])
        constants = stop_gradient(stacks)
        peaks = xp.concatenate([widen(one.max(2)) - one.min(2) for one in constants]).max(0) / 2
        offsets = xp.concatenate([abs(one[..., 0]) for one in constants]).max(0)
        units = reciprocal(peaks)[:, None]

        def moments(rows: AnyArray | None = None) -> AnyArray:
            parts = []
            for stack in stacks:
                for group in cache_groups(stack, len(stack), _ENTRIES_AT_ONCE // stack[0].size):
                    signals = centred(stack[group])
                    signals *= units
                    signals = signals if rows is None else rows @ signals
                    parts.append(cross_products(signals.mT, signals.mT) / stack.shape[-1])
            return xp.concatenate(parts)

        scaled, rounding = moments(), max(epsilon(one.dtype) for one in stacks) * (peaks + offsets)
        count = sum(one.size for one in stacks) // len(peaks)
        channels = from_moments(_pooled(scaled, weights), None, peaks, rounding, count)
        factors = peaks * channels.gains
        trials = stacks[0].mT if len(stacks) == 1 else [one[0].T for one in stacks]
        rank = resolved_rank(channels, trials)
        if is_single(scaled.dtype):
            # Filtering first keeps the digits that squaring would lose.
            return cls(channels, lambda rows: moments(rows * factors), weights, rank)
        return cls(channels, functools.partial(_congruence, scaled, factors), weights, rank)


def _pooled(covariances: AnyArray, weights: AnyArray | None) -> AnyArray:
    return namespace(covariances).average(covariances, 0, weights)


def _congruence(matrices: AnyArray, factors: AnyArray, rows: AnyArray) -> AnyArray:
    return rows * factors @ matrices @ (rows * factors).T


def white_classes(
    choices: Choices, epochs: Epochs, members: AnyArray, shrinkage: AnyArray | None
) -> Classes:
    """Whiten the epochs together, and average and shrink the covariances of each class."""
    channels = with_rank_for(choices.rank, epochs.channels, epochs.resolved_rank)
    xp = namespace(channels.scales)
    rows = whitening_rows(channels, choices.rank, standardize=True)
    covariances = epochs.covariances(rows)
    correction = inverse_cholesky(_pooled(covariances, epochs.weights))
    rows, covariances = correction @ rows, correction @ covariances @ correction.T
    members = members if epochs.weights is None else members * epochs.weights
    sizes = members.sum(1).astype(rows.dtype)
    shares, prior = members / sizes[:, None], rows @ rows.T
    if shrinkage is None:
        shrinkage = automatic_shrinkage(covariances, shares, sizes, prior)
    if choices.average == "riemann" and may_hold(channels.rank >= choices.rank):
        means = riemannian_means(shrink(covariances, prior, shrinkage), shares)
    else:
        means = shrink(xp.tensordot(shares, covariances, 1), prior, shrinkage)
    # The rows span an invariant subspace of the correlation, so their pseudo-inverse leads back.
    basis = gram_schmidt(rows.T)
    patterns = basis @ xp.linalg.inv(rows @ basis)
    maps = Maps(
        rows * channels.gains,
        channels.scales[:, None] * patterns,
        0 * channels.scales,
        channels.rank,
        channels.scales,
    )
    return Classes(maps, means, sizes, shrinkage)


def _first_of_two(_: None, covariances: AnyArray) -> tuple[AnyArray, AnyArray]:
    whitener = inverse_cholesky(covariances.sum(0))
    return whitener, whitener @ covariances[:1] @ whitener.T


def solve_classes(
    classes: Classes, init: AnyArray | None = None, **limits: Any
) -> tuple[Solution, AnyArray | None]:
    """Return the solution, and any further whitening that its filters come after.

    Two classes have one solution, and need no `init`.
    """
    if classes.covariances.shape[-3] > 2:
        with explained():
            return call_solver(
                diagonalize, classes.covariances, weights=classes.sizes, init=init, **limits
            ), None
    # Once their sum is white, the eigenvectors of one class serve both, even if it is singular.
    whitener, first = for_each(_first_of_two, None, classes.covariances, 3)
    return call_solver(
        diagonalize, first, criterion="least_squares", orthogonal=True, **limits
    ), whitener


def spatial_patterns(
    choices: Choices,
    classes: Classes,
    rows: AnyArray,
    whitener: AnyArray | None,
    leaders: AnyArray | None = None,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the unmixing, the mixing and the class variances.

    They are in the chosen order, unless they are to follow the filters in `leaders`.
    """
    xp = namespace(rows)
    if whitener is not None:
        rows = rows @ whitener
        rows = rows / xp.linalg.norm(rows, axis=1, keepdims=True)
    variances = (rows @ classes.covariances * rows).sum(-1)
    if leaders is not None:
        maps = classes.maps
        unmixing, mixing, order = follow(
            rows @ maps.whitener, maps.dewhitener @ xp.linalg.inv(rows), leaders
        )
        return unmixing, mixing, variances[:, order]
    levels = xp.maximum(stop_gradient(variances), epsilon(variances.dtype))
    if choices.component_order == "alternate":
        places = np.arange(len(rows))
        order = xp.argsort(levels[1] / levels[0])[
            np.where(places % 2, len(rows) - 1 - places // 2, places // 2)
        ]
    else:
        order = xp.argsort(xp.log(levels).mean(0) - xp.log(levels.mean(0)))
    order = order[: choices.n_components]
    return *arrange(classes.maps, rows, xp.linalg.inv(rows), order), variances[:, order]
