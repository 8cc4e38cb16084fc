"""When matrices count as singular or indefinite, and how to tell a user which ones are."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxjd._arguments.arrays import ENABLE_X64
from jaxjd._numerics.linalg import (
    cholesky_diagonal,
    diagonal,
    epsilon,
    identity_like,
    negative_level,
    singular_level,
)
from jaxjd._solvers.contracts import Problem, RefusedProblem


def definite_members(problem: Problem, basis: Array | None) -> Array:
    """Return which matrices are positive definite, within `basis` if there is one.

    `C − τ diag C` has a Cholesky factor exactly if the correlation matrix of `C` has all
    eigenvalues above τ. Unlike small pivots, that reveals rank.
    """
    size, eps = problem.matrices.shape[-1], epsilon(problem.matrices.dtype)
    variances = jnp.abs(diagonal(problem.matrices))
    if basis is not None:
        variances = variances + eps * jnp.mean(variances, -1, keepdims=True)
    shift = identity_like(problem.matrices) * (singular_level(size, eps) * variances[:, None])
    shifted = problem._replace(matrices=problem.matrices - shift).restrict(basis)
    return jnp.all(cholesky_diagonal(shifted.matrices) > 0, -1)


def numerical_rank(matrices: NDArray, eps: float) -> NDArray:
    """Return the rank of semidefinite matrices, whatever the units of their channels."""
    scales = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    scales = np.where(scales > 0, scales, 1)
    values = np.linalg.eigvalsh(matrices / (scales[..., None] * scales[..., None, :]))
    return np.sum(values > singular_level(matrices.shape[-1], eps), -1)


def members_in_use(refused: RefusedProblem) -> tuple[NDArray, NDArray]:
    """Return the indices of the matrices of positive weight, and those at a size near 1."""
    used = np.flatnonzero(refused.weights > 0)
    return used, refused.matrices[used] / (np.abs(refused.matrices[used]).max() or 1)


def precision_remedy(refused: RefusedProblem) -> str:
    """Return a sentence on double precision, if the solve was in single."""
    if refused.eps == epsilon(np.float64):
        return ""
    return (
        ". If float32 is too coarse for the data, compute the matrices in float64 and pass them "
        f"as a NumPy array, or {ENABLE_X64}"
    )


def explain_indefinite(refused: RefusedProblem, demand: str, orthogonal: bool) -> str | None:
    """Name a matrix with a negative eigenvalue, if there is one."""
    used, matrices = members_in_use(refused)
    values = np.linalg.eigvalsh(matrices)
    level = negative_level(matrices.shape[-1], refused.eps)
    negative = values[:, 0] < -level * np.abs(values).max(1)
    if not negative.any():
        return None
    which = used[np.argmax(negative)]
    return (
        f"{refused.name(which)} is not positive {demand}: it has the eigenvalue "
        f"{np.linalg.eigvalsh(refused.matrices[which])[0]:.3g}; for indefinite matrices use "
        f"{least_squares_call(orthogonal)}"
    )


def least_squares_call(orthogonal: bool) -> str:
    """Return the call that solves the same problem without definite matrices."""
    return f"diagonalize with criterion='least_squares'{', orthogonal=True' * orthogonal}"


def explain_null_space(refused: RefusedProblem, semidefinite: NDArray) -> tuple[int, str]:
    """Return the rank that the stand-ins of the matrices in use share, and a message about it."""
    weights = refused.weights[refused.weights > 0]
    mean = np.tensordot(weights / weights.max(), semidefinite, 1)
    rank = int(numerical_rank(mean, refused.eps))
    if rank == 0:
        return rank, f"{refused.name()} are all zero, so there is nothing to diagonalize"
    return rank, (
        f"{refused.name()} share a null space (rank {rank} of {len(mean)}); "
        f"pass n_components={min(rank, refused.n_components - 1)}{precision_remedy(refused)}"
    )
