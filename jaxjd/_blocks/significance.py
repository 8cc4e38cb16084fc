"""Tests for the covariances of independent Gaussian samples.

`counts` (K,) holds the number of samples of each matrix, and zero for one that has no weight.
"""

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import namespace, special_functions
from jaxjd._blocks.criteria import Mixed, identity_for, squares
from jaxjd._blocks.tree import merge
from jaxjd._numerics.linalg import first_largest, hermitian_part

#: The chance that noise alone links any two rows of different blocks.
_LEVEL = 0.01
#: The rows of `diagonalize` leak more than a fit of the blocks does, so they need more evidence.
_FIRMNESS = 2
#: Weights that do not follow the numbers of samples miss the maximum of the likelihood. This χ²
#: distance between the two allows for deviations of a tenth.
_MOST_MISMATCH = 0.01


def _half_parts(rows: AnyArray) -> float:
    """Return half the number of real numbers in an entry."""
    return 1.0 if rows.dtype.kind == "c" else 0.5


def _evidence(criterion: Mixed, rows: AnyArray, counts: AnyArray) -> AnyArray:
    """Return `−Σ_k n_k log(1 − r_k²)` for the correlations `r` of each two rows."""
    xp, correlations = namespace(rows), criterion.comparable(rows) * (1 - identity_for(rows))
    return hermitian_part(xp.tensordot(counts, -xp.log1p(-squares(correlations)), 1))


def _is_significant(evidence: AnyArray, rows: AnyArray, counts: AnyArray) -> AnyArray:
    """Between blocks, the evidence is about χ² with at most K degrees of freedom."""
    half, num_pairs = _half_parts(rows), len(rows) * (len(rows) - 1) / 2
    freedom = half * (counts > 0).sum(dtype=counts.dtype)
    return special_functions(rows).gammaincc(freedom, half * evidence) * num_pairs < _LEVEL


def firm_labels(criterion: Mixed, rows: AnyArray, counts: AnyArray) -> AnyArray:
    """Return the groups of rows whose average evidence is well beyond significant."""
    linkage, cuts = merge(_evidence(criterion, rows, counts))
    return cuts[_is_significant(10 ** (-2 * linkage[:, 2]) / _FIRMNESS, rows, counts).sum()]


def linked_labels(criterion: Mixed, rows: AnyArray, counts: AnyArray) -> AnyArray:
    """Return the groups of rows that significant correlations connect."""
    linked = _is_significant(_evidence(criterion, rows, counts), rows, counts)
    linked = linked | np.eye(len(rows), dtype=bool)
    for _ in range(len(rows).bit_length()):
        linked = linked.astype(counts.dtype) @ linked.astype(counts.dtype) > 0
    return first_largest(linked, 1)[:, 0]


def p_value(criterion: Mixed, rows: AnyArray, same: AnyArray, counts: AnyArray) -> AnyArray:
    """Return the chance of a loss this large if the blocks are true, by the likelihood ratio.

    Each matrix's loss is divided by its mean for known rows, as in Bartlett's correction.
    Fitting the rows takes up two of the K entries that couple each two of them.
    """
    xp, special, half = namespace(rows), special_functions(rows), _half_parts(rows)
    index, used = np.arange(len(rows), dtype=counts.dtype), counts > 0
    earlier = xp.tril(~same).sum(1, dtype=counts.dtype)
    left = half * (xp.where(used, counts, len(rows))[:, None] - index)
    # This is near `ψ(left + half earlier) − ψ(left)`, which cancels when the samples are many.
    stretch = xp.log1p(half * earlier / (left - 0.5 + 1 / (24 * left - 5)))
    ratios = xp.where(used, 2 * criterion.losses(rows, same) / stretch.sum(1), 0)
    freedom = half * earlier.sum() * (used.sum(dtype=counts.dtype) - 2)
    statistic = xp.maximum(half * earlier.sum() * ratios.sum(), 0)
    return xp.where(freedom > 0, special.gammaincc(freedom, statistic), 1)


def follow_counts(weights: AnyArray, n_samples: AnyArray) -> AnyArray:
    """Return where the positive weights (..., K) are about proportional to the samples."""
    xp = namespace(weights)
    counts = xp.where(weights > 0, n_samples, 0)
    shares, expected = (one / one.sum(-1, keepdims=True) for one in (weights, counts))
    return ((shares - expected) ** 2 / xp.where(weights > 0, shares, 1)).sum(-1) < _MOST_MISMATCH
