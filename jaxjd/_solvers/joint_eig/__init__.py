"""The public solver for joint eigenvalues."""

import functools

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxjd._arguments import arrays
from jaxjd._native import engine
from jaxjd._solution import Solution
from jaxjd._solvers.call import Init, Matrices, Order, Weights, read_matrices, run
from jaxjd._solvers.contracts import Method
from jaxjd._solvers.iterations import lbfgs
from jaxjd._solvers.joint_eig.criterion import OffDiagonalSimilarity
from jaxjd._solvers.joint_eig.kind import Similar

engine.declare(Similar, "similar", OffDiagonalSimilarity, "least_squares")


def joint_eig(
    matrices: Matrices,
    *,
    weights: Weights | None = None,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Find common eigenvectors: one `B` that makes every `B C_k B⁻¹` nearly diagonal.

    This is diagonalization by similarity, as for commuting operators, and not by the congruence
    `B C_k B*` of the other solvers. It minimizes `Σ w_k ‖off B C_k B⁻¹‖²` over matrices `B` whose
    rows have unit norm. Eigenvalues may be complex, and may repeat within a matrix.

    Units do not matter. The set is balanced by a diagonal similarity, and a matrix that is more
    than 16 times smaller than the largest is scaled up to that ratio for the search, so that its
    eigenvalues are right on its own scale. `loss` is that of the matrices as they were given.

    Parameters
    ----------
    matrices : (..., K, N, N)
        Any square matrices, real or complex. Leading axes are a batch of independent problems.
    weights : (..., K), optional
        Non-negative, and normalized to sum to 1.
    init : (..., N, N), optional
        The start, such as an earlier `diagonalizer`. By default it is the left eigenvectors of a
        combination of the matrices. An exact set starts there too, unless `init` nearly solves it.
    order, n_starts : optional
        Whether the rows follow `init`, and how many starts are tried, as in `diagonalize`.
    tol : float, optional
        Stop when the off-diagonal entries that further steps could remove have about this RMS,
        relative to the size of the set. The default is 1e-7, or 1e-5 in single precision.
    max_steps : int, optional
        The default is 10,000.
    progress : bool
        Whether an eager call shows a bar on standard error.

    Returns
    -------
    Solution
        Always complex. `diagonals[k]` holds the eigenvalues of `C_k`, in one order for all k. The
        rows of `diagonalizer` are left eigenvectors, and the columns of `mixing` right ones. In
        single precision the status is `STALLED` if rounding leaves a row uncertain by about 2°.
        Eigenvalues that are equal to rounding in all matrices get any basis of their eigenspace.

    Raises
    ------
    ValueError
        For bad input, which includes a defective set. Under `jit`, `vmap` or `grad`, that gives
        a failing `status` and NaN in that element of the batch instead.

    See Also
    --------
    jaxjd.diagonalize : The fastest solver for each criterion.

    Examples
    --------
    >>> import jaxjd, numpy as np
    >>> shift = np.roll(np.eye(4), 1, 0)
    >>> values = jaxjd.joint_eig([shift, shift @ shift]).diagonals[0]
    >>> bool(np.allclose(values, [1, -1, 1j, -1j], atol=1e-5))
    True
    """
    stack, size = read_matrices(matrices, None)
    dtype, method = _choices(stack.dtype, isinstance(stack, np.ndarray), jax.enable_x64.value, size)
    return run(
        method, arrays.cast(stack, dtype), order, n_starts, progress, weights, init, tol, max_steps
    )


@functools.lru_cache(64)
def _choices(given: np.dtype, on_host: bool, x64: bool, size: int) -> tuple[np.dtype, Method]:
    """Return the complex dtype and the method. Finding them anew would slow a small solve."""
    exact = given.kind in "biu" or given.itemsize >= 8 + (given.kind == "c")
    working = float if exact and on_host else arrays.widest_dtype(x64, given)
    method = Method(Similar(OffDiagonalSimilarity()), lbfgs.ITERATION, size)
    return np.promote_types(working, np.complex64), method
