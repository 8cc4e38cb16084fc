"""Whether single precision resolves each of the common eigenvectors that it has found."""

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import diagonal, epsilon, squared, weighted_sum
from jaxjd._solvers.joint_eig.criterion import (
    OffDiagonalSimilarity,
    SimilarSet,
    squared_gaps,
    transformed,
)
from jaxjd._solvers.joint_eig.units import BalancedSet
from jaxjd._solvers.problems.curvature import ANGLE_PER_TOL

#: The estimated error of a row, in radians, up to which it is resolved: half of the 2° promised.
_RESOLVED_ANGLE = 0.0175
#: Rounding splits an eigenvalue that repeats by up to 6 of its errors.
_ERRORS_APART = 8


def is_resolved(
    matrices: BalancedSet, rows: Array, columns: Array, frame: SimilarSet, tol: Array
) -> Array:
    """Return whether every row is within 2° of the solution, or within what a loose `tol` asks.

    `frame` is the set in the frame of `rows`, whose inverse is `columns`. Row i is rotated towards
    row j by the step that is still to take, and by `Σ w_k g_k* e_k / Σ w_k |g_k|²` for the gaps
    `g` between their eigenvalues and the rounding errors `e` of entry (i, j). Two rows whose
    eigenvalues are equal to rounding in every matrix span an eigenspace, where any basis will do.
    """
    weights, rounding = matrices.weights[:, None, None], epsilon(rows.dtype) ** 2
    left, right = squared(rows), squared(columns)
    errors = rounding * transformed(squared(matrices.matrices), left, right)
    of_levels = rounding * squared(matrices.levels)[:, None] * diagonal(left @ right)
    blur, gaps = diagonal(errors) + of_levels, squared_gaps(frame.matrices)
    apart = (weights > 0) & (gaps > _ERRORS_APART**2 * (blur[:, :, None] + blur[:, None]))

    curvature = weighted_sum(matrices.weights, gaps)
    shares = weights / curvature
    of_rounding = jnp.sum(shares * (gaps + errors) * (shares * errors), 0)
    point = OffDiagonalSimilarity().evaluate(frame.origin(), frame)
    still_to_take = squared(point.curvature.solve(point.gradient, 0))
    angles = (of_rounding + still_to_take) * point.curvature.doubt()
    worst = jnp.max(jnp.sum(jnp.where(jnp.any(apart, 0), angles, 0), 1))
    return worst <= jnp.maximum(_RESOLVED_ANGLE, ANGLE_PER_TOL * len(rows) * tol) ** 2
