"""Two kinds of complex input to least squares that only their values tell from the rest."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._arguments.arrays import AnyArray, first_index, subscript
from jaxjd._arguments.entry import unchecked
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arguments.warning import warn_caller
from jaxjd._numerics.linalg import adjoint, asymmetry_level, epsilon
from jaxjd._numerics.settings import own_settings
from jaxjd._solution import Solution
from jaxjd._solvers.call import Order, run
from jaxjd._solvers.contracts import Method
from jaxjd._solvers.iterations import jacobi
from jaxjd._solvers.problems.criteria import LeastSquares
from jaxjd._solvers.problems.square import Square

#: The input may have been rounded in single precision.
_ROUNDING = asymmetry_level(np.float32)


@unchecked
def solve(
    method: Method, matrices: AnyArray, order: Order, n_starts: int, progress: bool, *options: Any
) -> Solution:
    """Return `call.run` for complex matrices and a criterion of least squares."""

    def solve_by(method: Method, matrices: AnyArray) -> Solution:
        return run(method, matrices, order, n_starts, progress, *options)

    free = not method.kind.criterion.orthogonal and options[1] is None
    if free and matrices.shape[-3] == 1:
        solution = _solve_one(solve_by, method, matrices)
    else:
        solution = solve_by(method, matrices)
    _warn_if_symmetric(matrices, solution)
    return solution


@own_settings
def _solve_one(solve: Callable[..., Solution], oblique: Method, matrices: AnyArray) -> Solution:
    """Return the eigenvectors of one normal matrix, and the `oblique` solution of any other.

    Many filters diagonalize a Hermitian matrix, and the eigenvectors are the ones that users mean.
    """
    unitary = Method(Square(LeastSquares(orthogonal=True)), jacobi.ITERATION, oblique.n_components)
    eigenvectors = solve(unitary, matrices)
    xp: Any = np if is_eager_call() else jnp
    normal = _is_diagonalized(xp.asarray(matrices), xp.asarray(eigenvectors.diagonalizer))
    if is_eager_call() and normal.all():
        return eigenvectors

    def choose(first: Array, second: Array) -> Array:
        return jnp.where(jnp.expand_dims(normal, range(normal.ndim, first.ndim)), first, second)

    # Among its many solutions, a normal matrix would keep the oblique search wandering.
    solved = np.diag(np.arange(1, matrices.shape[-1] + 1) + 1j).astype(np.complex64)
    others = solve(oblique, xp.where(normal[..., None, None, None], solved, matrices))
    return jax.tree.map(choose, eigenvectors, others)  # type: ignore[no-any-return]


def _is_diagonalized(matrices: AnyArray, rows: AnyArray) -> AnyArray:
    """Return where every `B C_k B*` is diagonal up to rounding, in NumPy or in JAX."""
    stack = rows[..., None, :, :] @ matrices @ adjoint(rows)[..., None, :, :]
    identity = np.eye(stack.shape[-1], dtype=np.finfo(rows.dtype).dtype)
    # A multiple of the identity could hide the rest, as far as it does not round it.
    spread = _largest(stack - stack[..., :1, :1] * identity)
    rounding = 4 * len(identity) * epsilon(rows.dtype) * _largest(stack)
    return _largest(stack * (1 - identity)) <= asymmetry_level(rows.dtype) * spread + rounding


def _largest(stack: AnyArray) -> AnyArray:
    return abs(stack).max((-3, -2, -1))


def _warn_if_symmetric(matrices: AnyArray, solution: Solution) -> None:
    """Warn of a complex symmetric set that stays far from diagonal, since it calls for `B C Bᵀ`.

    With real patterns such a set does have a solution, so it cannot be refused.
    """
    if not is_eager_call() or matrices.shape[-1] == 1 or not solution.loss.is_fully_addressable:
        return
    # One matrix of each set rules out nearly all, without reading a whole batch from a device.
    if not _are_symmetric(np.asarray(matrices[..., :1, :, :])).any():
        return
    stack = np.asarray(matrices)
    hermitian = _largest(stack.imag) <= _ROUNDING * _largest(stack)
    wrong = _are_symmetric(stack) & ~hermitian
    wrong = wrong & ~_is_diagonalized(stack, np.asarray(solution.diagonalizer))
    if wrong.any():
        warn_caller(
            f"{subscript('matrices', first_index(wrong))} are complex symmetric and not Hermitian, "
            "and B C B* is not diagonal. jaxjd does not solve for B C Bᵀ directly; for that B, use "
            "joint_eig(matrices @ np.linalg.inv(matrices[0]))"
        )


def _are_symmetric(stack: np.ndarray) -> np.ndarray:
    return _largest(stack - stack.mT) <= _ROUNDING * _largest(stack)  # type: ignore[no-any-return]
