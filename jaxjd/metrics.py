"""Measures of how well matrices are diagonalized and subspaces agree.

All take leading batch axes and are differentiable.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._numerics import linalg
from jaxjd._numerics.linalg import adjoint, magnitude
from jaxjd._numerics.settings import own_settings
from jaxjd._numerics.units import shares_or_nan
from jaxjd._parallel.sharding import on_any_mesh
from jaxjd._solvers.problems.criteria import nondiagonality

__all__ = [
    "amari_index",
    "fraction_of_energy",
    "logdet_loss",
    "md_index",
    "off_diagonal_rms",
    "principal_angles",
    "subspace_distance",
]


def _read(name: str, value: ArrayLike, *axes: str) -> AnyArray:
    array = arrays.float_array(name, value)
    checks.require_axes(name, array, *axes, batch=True)
    checks.require_finite(name, array)
    return array


def _read_set(
    matrices: ArrayLike, diagonalizer: ArrayLike | None, weights: ArrayLike | None
) -> tuple[AnyArray, AnyArray, AnyArray]:
    stack = arrays.float_array("matrices", matrices)
    arrays.require_stack(stack)
    checks.require_finite("matrices", stack)
    rows = None if diagonalizer is None else _read("diagonalizer", diagonalizer, "M", "N")
    if rows is not None:
        checks.require_shape("diagonalizer", rows, rows.shape[:-1] + stack.shape[-1:])
    shares = checks.read_weights(weights, stack.shape[-3], stack.dtype)
    batch = () if rows is None else rows.shape[:-2]
    checks.require_broadcast(
        matrices=stack.shape[:-3], diagonalizer=batch, weights=shares.shape[:-1]
    )
    return stack, rows, shares


def _transform(matrices: Array, rows: Array | None) -> Array:
    if rows is None:
        return matrices
    return rows[..., None, :, :] @ matrices @ adjoint(rows)[..., None, :, :]


def _safe_sqrt(values: Array) -> Array:
    """Return the square root, with derivative zero rather than NaN at zero."""
    return jnp.where(values == 0, 0, jnp.sqrt(jnp.where(values == 0, 1, values)))


@jax.jit
@own_settings
def _amari_index(matrix: Array) -> Array:
    sizes = jnp.abs(matrix)
    return sum(jnp.sum(jnp.sum(sizes, axis) / jnp.max(sizes, axis) - 1, -1) for axis in (-1, -2))  # type: ignore[return-value]


@entry_point
def amari_index(matrix: ArrayLike) -> Array:
    """Return how far `P`, such as `diagonalizer @ true_mixing`, is from a scaled permutation.

    It is `Σ_i (Σ_j |P_ij| / max_l |P_il| − 1)` plus the same over columns, and is not normalized.

    Parameters
    ----------
    matrix : (..., M, M)
        `P`, real or complex.

    Returns
    -------
    (...)
        Between 0 for a perfect separation and `2 M (M − 1)`.

    See Also
    --------
    jaxjd.metrics.md_index : The error of a separation, between 0 and 1.

    Examples
    --------
    >>> from jaxjd.metrics import amari_index
    >>> float(amari_index([[0, 2], [-3, 0]])), float(amari_index([[1, 1], [1, 1]]))
    (0.0, 4.0)
    """
    return _amari_index(_read("matrix", matrix, "M", "M"))


@on_any_mesh
@jax.jit
@own_settings
@functools.partial(jnp.vectorize, signature="(m,m)->()")
def _md_index(matrix: Array) -> Array:
    from optax.assignment import hungarian_algorithm

    shares = linalg.squared(linalg.unit_rows(matrix))
    rows, columns = hungarian_algorithm(-jnp.nan_to_num(jax.lax.stop_gradient(shares)))
    return _safe_sqrt(jnp.sum(shares.at[rows, columns].set(0)) / max(len(matrix) - 1, 1))


@entry_point
def md_index(matrix: ArrayLike) -> Array:
    """Return the minimum distance index of `P`, such as `unmixing @ true_mixing`.

    It is `min ‖S P − I‖ / sqrt(M − 1)` over all scaled permutations `S`. Unlike the Amari index it
    does not depend on the scales of the rows.

    Parameters
    ----------
    matrix : (..., M, M)
        `P`, real or complex.

    Returns
    -------
    (...)
        Between 0 for a perfect separation and 1.

    See Also
    --------
    jaxjd.metrics.amari_index : The error of a separation, as a sum of crosstalk.

    References
    ----------
    P. Ilmonen, K. Nordhausen, H. Oja and E. Ollila (2010). A new performance index for ICA.
    https://doi.org/10.1007/978-3-642-15995-4_29

    Examples
    --------
    >>> from jaxjd.metrics import md_index
    >>> float(md_index([[0, 2], [-3, 0]])), round(float(md_index([[1, 1], [1, -1]])), 4)
    (0.0, 1.0)
    """
    return _md_index(_read("matrix", matrix, "M", "M"))


@jax.jit
@own_settings
def _off_diagonal_rms(matrices: Array, rows: Array | None, weights: Array) -> Array:
    residuals = linalg.off_diagonal(_transform(matrices, rows))
    scale, size = magnitude(residuals, (-3, -2, -1)), residuals.shape[-1]
    energies = jnp.sum(linalg.squared(residuals * (1 / scale)), (-2, -1))
    mean = jnp.sum(shares_or_nan(weights) * energies, -1) / max(size * (size - 1), 1)
    return _safe_sqrt(mean) * scale[..., 0, 0, 0]


@entry_point
def off_diagonal_rms(
    matrices: ArrayLike, diagonalizer: ArrayLike | None = None, *, weights: ArrayLike | None = None
) -> Array:
    """Return the root mean square of the off-diagonal entries of all `B C_k B*`.

    Parameters
    ----------
    matrices : (..., K, N, N)
        The matrices `C_k`.
    diagonalizer : (..., M, N), optional
        `B`, by default the identity.
    weights : (..., K), optional
        The weight of each matrix. They are normalized to sum to 1.

    Returns
    -------
    (...)
        The weighted RMS, in the unit of the matrices.

    See Also
    --------
    jaxjd.metrics.logdet_loss : The log-det criterion.
    jaxjd.plot.matrices : Draw the matrices before and after.

    Examples
    --------
    >>> from jaxjd.metrics import off_diagonal_rms
    >>> float(off_diagonal_rms([[[5, 2], [2, 7]]]))
    2.0
    """
    return _off_diagonal_rms(*_read_set(matrices, diagonalizer, weights))


@on_any_mesh
@jax.jit
@own_settings
def _logdet_loss(matrices: Array, rows: Array | None, weights: Array) -> Array:
    matrices = linalg.hermitian_part(matrices * (1 / magnitude(matrices, (-2, -1))))
    transformed = _transform(matrices, None if rows is None else linalg.unit_rows(rows))
    shares = shares_or_nan(weights)
    ignored = (shares == 0) & ~jnp.isfinite(nondiagonality(jax.lax.stop_gradient(transformed)))
    transformed = jnp.where(
        ignored[..., None, None], linalg.identity_like(transformed), transformed
    )
    return jnp.sum(shares * nondiagonality(transformed), -1)


@entry_point
def logdet_loss(
    matrices: ArrayLike, diagonalizer: ArrayLike | None = None, *, weights: ArrayLike | None = None
) -> Array:
    """Return `½ Σ w_k (log det diag D_k − log det D_k)`, for `D_k = B C_k B*`.

    Parameters
    ----------
    matrices : (..., K, N, N)
        The matrices `C_k`. Every `D_k` must be positive definite.
    diagonalizer : (..., M, N), optional
        `B`, by default the identity.
    weights : (..., K), optional
        The weight of each matrix. They are normalized to sum to 1.

    Returns
    -------
    (...)
        Zero if every `D_k` is diagonal, and otherwise positive.

    See Also
    --------
    jaxjd.metrics.off_diagonal_rms : The size of the entries outside the diagonals.

    Examples
    --------
    >>> from jaxjd.metrics import logdet_loss
    >>> round(float(logdet_loss([[[1, 0.6], [0.6, 1]]])), 4)  # −log 0.8
    0.2231
    """
    stack, rows, shares = _read_set(checks.widened_symmetric(matrices), diagonalizer, weights)
    checks.require_symmetric("matrices", stack)
    loss = _logdet_loss(stack, rows, shares)
    if not arrays.is_traced(loss) and not jnp.all(jnp.isfinite(loss)):
        raise ValueError("the log-det loss needs every B C_k B* to be positive definite")
    return loss


def _read_columns(basis: ArrayLike, other: ArrayLike) -> tuple[AnyArray, AnyArray]:
    bases = _read("basis", basis, "N", "p"), _read("other", other, "N", "q")
    checks.require_shape(
        "other", bases[1], (*bases[1].shape[:-2], bases[0].shape[-2], bases[1].shape[-1])
    )
    checks.require_broadcast(basis=bases[0].shape[:-2], other=bases[1].shape[:-2])
    return bases


def _read_bases(basis: ArrayLike, other: ArrayLike) -> tuple[AnyArray, AnyArray]:
    bases = _read_columns(basis, other)
    checks.require_orthonormal("basis", bases[0])
    checks.require_orthonormal("other", bases[1])
    return bases


@functools.partial(jax.jit, static_argnums=2)
@own_settings
def _subspace_distance(basis: Array, other: Array, squared: bool) -> Array:
    # Residuals keep small angles, which `p − ‖U* V‖²` would lose to cancellation.
    overlap = adjoint(basis) @ other
    residuals = other - basis @ overlap, basis - other @ adjoint(overlap)
    first, second = (jnp.sum(linalg.squared(residual), (-2, -1)) for residual in residuals)
    return first + second if squared else _safe_sqrt(first + second)


@entry_point
def subspace_distance(basis: ArrayLike, other: ArrayLike, *, squared: bool = False) -> Array:
    """Return `‖U U* − V V*‖_F`. Its square is twice the sum of the squared principal sines.

    Parameters
    ----------
    basis : (..., N, p)
        `U`, with orthonormal columns.
    other : (..., N, q)
        `V`, with orthonormal columns.
    squared : bool
        Whether to return the square of the distance.

    Returns
    -------
    (...)
        Zero if the two span the same subspace.

    See Also
    --------
    jaxjd.metrics.principal_angles : The angles between two subspaces.
    jaxjd.metrics.fraction_of_energy : The share of one subspace that lies in another.

    Examples
    --------
    >>> from jaxjd.metrics import subspace_distance
    >>> float(subspace_distance([[1], [0]], [[0], [1]], squared=True))
    2.0
    """
    return _subspace_distance(*_read_bases(basis, other), squared)


@jax.jit
@own_settings
def _fraction_of_energy(basis: Array, other: Array) -> Array:
    return jnp.sum(linalg.squared(adjoint(basis) @ other), (-2, -1)) / basis.shape[-1]


@entry_point
def fraction_of_energy(basis: ArrayLike, other: ArrayLike) -> Array:
    """Return `tr(U* V V* U) / p`, the fraction of the energy of `U` in the span of `V`.

    Parameters
    ----------
    basis : (..., N, p)
        `U`, with orthonormal columns.
    other : (..., N, q)
        `V`, with orthonormal columns.

    Returns
    -------
    (...)
        Between 0 for orthogonal subspaces and 1.

    See Also
    --------
    jaxjd.metrics.principal_angles : The angles between two subspaces.
    jaxjd.metrics.subspace_distance : The distance between two subspaces.

    Examples
    --------
    >>> from jaxjd.metrics import fraction_of_energy
    >>> round(float(fraction_of_energy([[0.6], [0.8]], [[1], [0]])), 4)
    0.36
    """
    return _fraction_of_energy(*_read_bases(basis, other))


@on_any_mesh
@jax.jit
@own_settings
def _principal_angles(basis: Array, other: Array) -> Array:
    wide, narrow = (basis, other) if basis.shape[-1] >= other.shape[-1] else (other, basis)
    wide, narrow = linalg.gram_schmidt(wide), linalg.gram_schmidt(narrow)
    overlap = adjoint(wide) @ narrow
    # Cosines alone would lose the small angles, and sines alone those near a right angle.
    sines = linalg.svd(narrow - wide @ overlap, compute_uv=False)
    cosines = linalg.svd(overlap, compute_uv=False)
    return jnp.arctan2(sines[..., ::-1], cosines)


@entry_point
def principal_angles(basis: ArrayLike, other: ArrayLike) -> Array:
    """Return the principal angles between two subspaces.

    Parameters
    ----------
    basis : (..., N, p)
        Independent columns, real or complex. They need not be orthonormal.
    other : (..., N, q)
        The same for the second subspace.

    Returns
    -------
    (..., min(p, q))
        The angles in radians, from the smallest up.

    See Also
    --------
    jaxjd.metrics.subspace_distance : The distance between two subspaces.
    jaxjd.metrics.fraction_of_energy : The share of one subspace that lies in another.

    Examples
    --------
    >>> from jaxjd.metrics import principal_angles
    >>> round(float(principal_angles([[1], [0]], [[1], [1]])[0]), 4)
    0.7854
    """
    return _principal_angles(*_read_columns(basis, other))
