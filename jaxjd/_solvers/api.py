"""The public solvers."""

import dataclasses
import math
from typing import Literal

import numpy as np
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._solution import Solution
from jaxjd._solvers import complex_sets
from jaxjd._solvers.call import Init, Matrices, Order, Weights, read_matrices, run
from jaxjd._solvers.contracts import Iteration, Method
from jaxjd._solvers.iterations import acdc_paper, jadoc_paper, lbfgs, wedge
from jaxjd._solvers.iterations import jacobi as jacobi_sweeps
from jaxjd._solvers.iterations import pham as pham_sweeps
from jaxjd._solvers.problems.criteria import LeastSquares, LogDet, LogDetOfOne
from jaxjd._solvers.problems.definite import Definite
from jaxjd._solvers.problems.fitted import Fitted
from jaxjd._solvers.problems.pattern_fit import PatternFit
from jaxjd._solvers.problems.semidefinite import PaperSemidefinite, RoughSemidefinite, Semidefinite
from jaxjd._solvers.problems.square import Square, Symmetric
from jaxjd._solvers.stopping_rule import default_tol

#: The kind of input and the fastest iteration, for each `criterion` and value of `orthogonal`.
_PROBLEMS: dict[tuple[str, bool], tuple[Definite | Square, Iteration]] = {
    ("logdet", False): (Definite(LogDet(orthogonal=False)), lbfgs.ITERATION),
    ("logdet", True): (Definite(LogDet(orthogonal=True)), lbfgs.ITERATION),
    ("least_squares", False): (Square(LeastSquares(orthogonal=False)), wedge.ITERATION),
    ("least_squares", True): (Square(LeastSquares(orthogonal=True)), lbfgs.ITERATION),
}
_SYMMETRIC = Symmetric(LeastSquares(orthogonal=False))
#: Up to this size real rotations beat L-BFGS, and for N = 2 they find the global optimum.
_LARGEST_JACOBI_SIZE = 4
#: The truncation of a large problem changes the loss by far more than this slack.
_UNTIL_SLACK = lbfgs.ITERATION.stopping(slack=0.005)
_UNTIL_SLACK_IN_SINGLE = _UNTIL_SLACK.stopping(rough_tol=default_tol(np.float32))
#: Up to this size JADOC's cheap steps may reach `tol`, so it keeps the input's precision.
_LARGEST_CHEAP_SIZE = 64
_PAPER_TOL, _PAPER_MAX_STEPS = 1e-4, 100


def _method(kind: Definite | Square, iteration: Iteration, stack: AnyArray, size: int) -> Method:
    """Return the method, except that one matrix alone is given its eigenvectors.

    Every criterion is zero there, and the non-orthogonal ones have no other way to choose.
    """
    hermitian = kind.hermitian or stack.dtype.kind != "c"
    if stack.shape[-3] == 1 and not kind.criterion.orthogonal and hermitian:
        criterion = LogDetOfOne if isinstance(kind, Definite) else LeastSquares
        kind = dataclasses.replace(kind, criterion=criterion(orthogonal=True))
        iteration = jacobi_sweeps.ITERATION
    return Method(kind, iteration, size)


def default_method(
    stack: AnyArray, size: int, criterion: str = "logdet", orthogonal: bool = False
) -> Method:
    """Return the method by which `diagonalize` finds `size` components."""
    checks.require_choice("criterion", criterion, "logdet", "least_squares")
    kind, iteration = _PROBLEMS[criterion, bool(orthogonal)]
    tiny = size <= _LARGEST_JACOBI_SIZE and stack.dtype.kind != "c"
    if tiny and orthogonal and criterion == "least_squares":
        iteration = jacobi_sweeps.ITERATION
    return _method(kind, iteration, stack, size)


def diagonalize(
    matrices: Matrices,
    *,
    criterion: Literal["logdet", "least_squares"] = "logdet",
    orthogonal: bool = False,
    weights: Weights | None = None,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    n_components: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Find one `B` that makes every `D_k = B C_k B*` nearly diagonal.

    Parameters
    ----------
    matrices : (..., K, N, N)
        Real or complex. Leading axes are a batch of independent problems.
    criterion : {"logdet", "least_squares"}
        `"logdet"` minimizes `½ Σ w_k (log det diag D_k − log det D_k)` over positive
        definite matrices. `"least_squares"` takes any square matrices and reports the loss
        `Σ w_k ‖off D_k‖²`. It minimizes that if `orthogonal`, and otherwise finds the fixed
        point that FFDIAG and U-WEDGE share.
    orthogonal : bool
        Whether the rows of `B` must be orthonormal.
    weights : (..., K), optional
        Non-negative, and normalized to sum to 1.
    init : (..., M, N), optional
        The start, or an earlier result that has filters. Orthonormal rows if `orthogonal`.
    order : {"sorted", "init"}
        `"sorted"` sorts the rows by their mean diagonal. With `"init"`, row i of the result
        continues row i of `init`, with its sign or phase, as the steps of a training loop need.
    n_starts : int
        Solve from this many starts, as one batch, and keep the lowest loss. The first is the usual
        start or `init`, and the others are fixed rotations of it. `num_steps` and the derivatives
        are those of the start that won.
    n_components : int, optional
        Work in the leading M-dimensional subspace of the set. Needed when the matrices
        share a null space, unless the criterion is orthogonal least squares.
    tol : float, optional
        Stop when the relative off-diagonal entries that further steps could remove have
        about this RMS. The default is 1e-7 in double and 1e-5 in single precision.
    max_steps : int, optional
        The default is 10,000.
    progress : bool
        Whether an eager call shows a bar on standard error. Under `jit`, `vmap` or `grad`, and for
        sharded arrays, there is none.

    Returns
    -------
    Solution
        Differentiable with respect to `matrices` and `weights`.

    Raises
    ------
    ValueError
        For bad input. Under `jit`, `vmap` or `grad`, bad values give a failing `status`
        and NaN in that element of the batch instead.

    Warns
    -----
    ConvergenceWarning
        If the solver stops short of `tol`. The best point so far is returned.

    See Also
    --------
    jaxjd.jadoc : An approximation for large semidefinite matrices.
    jaxjd.acdc : A fit of the patterns to the matrices.
    jaxjd.joint_eig : Common eigenvectors of matrices that are not symmetric.
    jaxjd.separation.sobi : For sources with different spectra.
    jaxjd.bayes.diagonalize : The posterior for matrices with the same noise on every entry.

    References
    ----------
    P. Ablin, J.-F. Cardoso and A. Gramfort (2019). Beyond Pham's algorithm for joint
    diagonalization. Their approximate Hessian preconditions the L-BFGS iteration used here.
    https://doi.org/10.48550/arXiv.1811.11433

    Examples
    --------
    >>> import jaxjd, numpy as np
    >>> solution = jaxjd.diagonalize([[[2, 1], [1, 2]], [[7, -3], [-3, 7]]])
    >>> np.asarray(solution.diagonals, float).round(3).tolist()
    [[1.0, 3.0], [10.0, 4.0]]
    """
    stack, size = read_matrices(matrices, n_components)
    method = default_method(stack, size, criterion, orthogonal)
    choices = order, n_starts, progress, weights, init, tol, max_steps
    if criterion == "least_squares" and stack.dtype.kind == "c":
        return complex_sets.solve(method, stack, *choices)
    return run(method, stack, *choices)


def pham(
    matrices: Matrices,
    *,
    weights: Weights | None = None,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    n_components: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Minimize the log-det criterion of positive definite matrices by Pham's pair transforms.

    The criterion is `½ Σ w_k (log det diag D_k − log det D_k)`, with `D_k = B C_k B*`. A step is
    one sweep over all pairs of rows, and the criterion never rises.

    Parameters
    ----------
    matrices : (..., K, N, N)
        Symmetric or Hermitian, and positive definite.
    weights : (..., K), optional
        The weight of each matrix. They must be non-negative, and are normalized to sum to 1.
    init : (..., M, N), optional
        The start, or an earlier result that has filters.
    order, n_starts : optional
        Whether the rows follow `init`, and how many starts are tried, as in `diagonalize`.
    n_components : int, optional
        Work in the leading M-dimensional subspace of the set.
    tol, max_steps : optional
        When the solver stops, as in `diagonalize`.
    progress : bool
        Whether an eager call shows a bar on standard error.

    Returns
    -------
    Solution
        Differentiable with respect to `matrices` and `weights`.

    See Also
    --------
    jaxjd.diagonalize : The fastest solver for each criterion.

    References
    ----------
    D. T. Pham (2001). Joint approximate diagonalization of positive definite Hermitian matrices.
    https://doi.org/10.1137/S089547980035689X

    Examples
    --------
    >>> import jaxjd, numpy as np
    >>> solution = jaxjd.pham([[[2, 1], [1, 2]], [[7, -3], [-3, 7]]])
    >>> np.asarray(solution.diagonals, float).round(3).tolist()
    [[1.0, 3.0], [10.0, 4.0]]
    """
    stack, size = read_matrices(matrices, n_components)
    method = _method(Definite(LogDet(orthogonal=False)), pham_sweeps.ITERATION, stack, size)
    return run(method, stack, order, n_starts, progress, weights, init, tol, max_steps)


def jacobi(
    matrices: Matrices,
    *,
    weights: Weights | None = None,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    n_components: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Minimize `Σ w_k ‖off B C_k B*‖²` over orthogonal `B` by Jacobi rotations.

    A step is one sweep over all pairs of rows. The matrices may be singular or indefinite. Real
    input gets a real rotation, which cannot diagonalize a skew part: for the common eigenvectors
    of matrices that are not symmetric, use `joint_eig`.

    Parameters
    ----------
    matrices : (..., K, N, N)
        Any square matrices, real or complex.
    weights : (..., K), optional
        The weight of each matrix. They must be non-negative, and are normalized to sum to 1.
    init : (..., M, N), optional
        The start, with orthonormal rows.
    order, n_starts : optional
        Whether the rows follow `init`, and how many starts are tried, as in `diagonalize`.
    n_components : int, optional
        Work in the leading M-dimensional subspace of the set.
    tol, max_steps : optional
        When the solver stops, as in `diagonalize`.
    progress : bool
        Whether an eager call shows a bar on standard error.

    Returns
    -------
    Solution
        Its `diagonalizer` has orthonormal rows.

    See Also
    --------
    jaxjd.diagonalize : The fastest solver for each criterion.
    jaxjd.joint_eig : Common eigenvectors of matrices that are not symmetric.

    References
    ----------
    J.-F. Cardoso and A. Souloumiac (1996). Jacobi angles for simultaneous diagonalization.
    https://doi.org/10.1137/S0895479893259546

    Examples
    --------
    >>> import jaxjd, numpy as np
    >>> solution = jaxjd.jacobi([[[0, 1], [1, 0]], [[7, -3], [-3, 7]]])
    >>> np.asarray(solution.diagonals, float).round(3).tolist()
    [[-1.0, 1.0], [10.0, 4.0]]
    """
    stack, size = read_matrices(matrices, n_components)
    method = Method(Square(LeastSquares(orthogonal=True)), jacobi_sweeps.ITERATION, size)
    solve = complex_sets.solve if stack.dtype.kind == "c" else run
    return solve(method, stack, order, n_starts, progress, weights, init, tol, max_steps)


def ffdiag(
    matrices: Matrices,
    *,
    weights: Weights | None = None,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    n_components: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Diagonalize symmetric matrices of any sign by FFDIAG's updates `B ← (I + E) B`.

    `E` solves a 2×2 least-squares problem for each pair of rows. Damping and momentum are added, so
    this reaches the published fixed point but does not take the published steps.

    Parameters
    ----------
    matrices : (..., K, N, N)
        Symmetric or Hermitian. None of them needs to be definite.
    weights : (..., K), optional
        The weight of each matrix. They must be non-negative, and are normalized to sum to 1.
    init : (..., M, N), optional
        The start, or an earlier result that has filters.
    order, n_starts : optional
        Whether the rows follow `init`, and how many starts are tried, as in `diagonalize`.
    n_components : int, optional
        Work in the leading M-dimensional subspace of the set.
    tol, max_steps : optional
        When the solver stops, as in `diagonalize`.
    progress : bool
        Whether an eager call shows a bar on standard error.

    Returns
    -------
    Solution
        Its `loss` is `Σ w_k ‖off B C_k B*‖²`, which the fixed point need not minimize.

    See Also
    --------
    jaxjd.diagonalize : The fastest solver for each criterion.
    jaxjd.uwedge : Least squares with filters that need not be orthogonal.

    References
    ----------
    A. Ziehe, P. Laskov, G. Nolte and K.-R. Müller (2004). A fast algorithm for joint
    diagonalization with non-orthogonal transformations.

    Examples
    --------
    >>> import jaxjd, numpy as np
    >>> solution = jaxjd.ffdiag([[[0, 1], [1, 0]], [[7, -3], [-3, 7]]])
    >>> np.asarray(solution.diagonals, float).round(3).tolist()
    [[-1.0, 1.0], [10.0, 4.0]]
    """
    stack, size = read_matrices(matrices, n_components)
    method = _method(_SYMMETRIC, wedge.FFDIAG, stack, size)
    return run(method, stack, order, n_starts, progress, weights, init, tol, max_steps)


def uwedge(
    matrices: Matrices,
    *,
    weights: Weights | None = None,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    n_components: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Diagonalize symmetric matrices of any sign by U-WEDGE's updates `B ← (I − E)⁻¹ B`.

    `E` and the fixed point are those of `ffdiag`. Damping and momentum are added, so this does not
    take the published steps.

    Parameters
    ----------
    matrices : (..., K, N, N)
        Symmetric or Hermitian. None of them needs to be definite.
    weights : (..., K), optional
        The weight of each matrix. They must be non-negative, and are normalized to sum to 1.
    init : (..., M, N), optional
        The start, or an earlier result that has filters.
    order, n_starts : optional
        Whether the rows follow `init`, and how many starts are tried, as in `diagonalize`.
    n_components : int, optional
        Work in the leading M-dimensional subspace of the set.
    tol, max_steps : optional
        When the solver stops, as in `diagonalize`.
    progress : bool
        Whether an eager call shows a bar on standard error.

    Returns
    -------
    Solution
        Its `loss` is `Σ w_k ‖off B C_k B*‖²`, which the fixed point need not minimize.

    See Also
    --------
    jaxjd.diagonalize : The fastest solver for each criterion.
    jaxjd.ffdiag : The same fixed point, by FFDIAG's update.
    jaxjd.acdc : A fit of the patterns to the matrices.

    References
    ----------
    P. Tichavský and A. Yeredor (2009). Fast approximate joint diagonalization incorporating
    weight matrices.
    https://doi.org/10.1109/TSP.2008.2009271

    Examples
    --------
    >>> import jaxjd, numpy as np
    >>> solution = jaxjd.uwedge([[[0, 1], [1, 0]], [[7, -3], [-3, 7]]])
    >>> np.asarray(solution.diagonals, float).round(3).tolist()
    [[-1.0, 1.0], [10.0, 4.0]]
    """
    stack, size = read_matrices(matrices, n_components)
    method = _method(_SYMMETRIC, wedge.UWEDGE, stack, size)
    return run(method, stack, order, n_starts, progress, weights, init, tol, max_steps)


def acdc(
    matrices: Matrices,
    *,
    accelerate: bool = True,
    weights: Weights | None = None,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    n_components: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Fit symmetric matrices by `A Λ_k A*` with diagonal `Λ_k`, in the least-squares sense.

    The loss is `Σ w_k ‖C_k − A Λ_k A*‖²`. Unlike the other criteria, this one weighs strong
    components most. Where weak ones are lost in noise it may have no minimum. The solver then ends
    with the status `NO_MINIMUM`, after 500 steps unless `max_steps` is given.

    Parameters
    ----------
    matrices : (..., K, N, N)
        Symmetric or Hermitian. None of them needs to be definite.
    accelerate : bool
        True runs preconditioned L-BFGS. False runs Yeredor's alternating sweeps, which converge
        slowly to the same optimum.
    weights : (..., K), optional
        The weight of each matrix. They must be non-negative, and are normalized to sum to 1.
    init : (..., M, N), optional
        The start, or an earlier result that has filters.
    order, n_starts : optional
        Whether the rows follow `init`, and how many starts are tried, as in `diagonalize`.
    n_components : int, optional
        The number M of columns of `A`. The leading subspace of the set only provides the start.
    tol, max_steps : optional
        When the solver stops, as in `diagonalize`.
    progress : bool
        Whether an eager call shows a bar on standard error.

    Returns
    -------
    Solution
        Its `mixing` is `A`, and its `diagonalizer` is the pseudo-inverse of that.

    See Also
    --------
    jaxjd.uwedge : Least squares with filters that need not be orthogonal.

    References
    ----------
    A. Yeredor (2002). Non-orthogonal joint diagonalization in the least-squares sense with
    application in blind source separation. IEEE Transactions on Signal Processing 50, 1545–1553.

    Examples
    --------
    >>> import jaxjd, numpy as np
    >>> solution = jaxjd.acdc([[[0, 1], [1, 0]], [[7, -3], [-3, 7]]])
    >>> np.asarray(solution.diagonals, float).round(3).tolist()
    [[-1.0, 1.0], [10.0, 4.0]]
    """
    stack, size = read_matrices(matrices, n_components)
    kind = Fitted(PatternFit(), gives_up=max_steps is None)
    method = Method(kind, lbfgs.ITERATION if accelerate else acdc_paper.ITERATION, size)
    if stack.shape[-3] == 1 and size == stack.shape[-1]:
        method = Method(Symmetric(LeastSquares(orthogonal=True)), jacobi_sweeps.ITERATION, size)
    return run(method, stack, order, n_starts, progress, weights, init, tol, max_steps)


def jadoc(
    matrices: Matrices,
    *,
    rank: int | None = None,
    regularization: ArrayLike = 1.0,
    accelerate: bool = True,
    weights: Weights | None = None,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    n_components: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Find an orthogonal diagonalizer of large positive semidefinite matrices.

    Each `C_k` is truncated to its S leading eigenvalues and given the ridge `λ I`. The loss is the
    log-det loss of those matrices. A step then costs O(N³), however many matrices there are.

    Parameters
    ----------
    matrices : (..., K, N, N)
        Symmetric or Hermitian, and positive semidefinite.
    rank : int, optional
        S, by default `ceil(N / K)`. The truncation discards information: even an exactly
        diagonalizable set is recovered only with `rank=N`.
    regularization : float
        `λ_0`, in units of the mean eigenvalue. `λ` is `λ_0` plus the mean of what was dropped.
    accelerate : bool
        True runs preconditioned L-BFGS. False runs the paper's Algorithm 1: it starts at
        the identity, and stops after 100 steps, or after 10 once the RMS of the gradient is
        below `tol=1e-4`.
    weights : (..., K), optional
        The weight of each matrix. They must be non-negative, and are normalized to sum to 1.
    init : (..., M, N), optional
        The start, with orthonormal rows.
    order, n_starts : optional
        Whether the rows follow `init`, and how many starts are tried, as in `diagonalize`.
    n_components : int, optional
        Work in the leading M-dimensional subspace of the set.
    tol : float, optional
        As in `diagonalize`, except for the default. With `accelerate`, a problem that needs
        more than `1e7 / N³` steps stops once a further step promises less than 0.5% of the
        loss, and one with N > 64 and S ≤ N / 4 is searched in single precision. If S is
        below about N / 20, the truncation is then found by subspace iteration, to about 0.1%. A
        call that is being differentiated takes none of these shortcuts.
    max_steps : int, optional
        With `accelerate` the default is 10,000.
    progress : bool
        Whether an eager call shows a bar on standard error.

    Returns
    -------
    Solution
        Its `diagonals` are those of the matrices as given, and its `loss` is that of the truncated
        ones.

    See Also
    --------
    jaxjd.diagonalize : The fastest solver for each criterion.

    References
    ----------
    R. de Vlaming and E. Slob (2021). Joint approximate diagonalization under orthogonality
    constraints.
    https://doi.org/10.48550/arXiv.2110.03235

    Examples
    --------
    >>> import jaxjd, numpy as np
    >>> solution = jaxjd.jadoc([[[2, 1], [1, 2]], [[7, -3], [-3, 7]]], rank=2)
    >>> np.asarray(solution.diagonals, float).round(3).tolist()
    [[1.0, 3.0], [10.0, 4.0]]
    """
    stack, size = read_matrices(matrices, n_components)
    if rank is None:
        rank = math.ceil(size / stack.shape[-3])
    rank, logdet = arrays.as_count("rank", rank, most=size), LogDet(orthogonal=True)
    if not accelerate:
        method = Method(PaperSemidefinite(logdet, rank), jadoc_paper.ITERATION, size)
        tol = _PAPER_TOL if tol is None else tol
        max_steps = _PAPER_MAX_STEPS if max_steps is None else max_steps
    elif tol is None:
        method = Method(Semidefinite(logdet, rank), _UNTIL_SLACK, size)
        if _may_be_rough(size, rank, regularization):
            method = Method(RoughSemidefinite(logdet, rank), _UNTIL_SLACK_IN_SINGLE, size)
    else:
        method = Method(Semidefinite(logdet, rank), lbfgs.ITERATION, size)
    return run(
        method, stack, order, n_starts, progress, weights, init, tol, max_steps, regularization
    )


def _may_be_rough(size: int, rank: int, regularization: ArrayLike) -> bool:
    """Return whether JADOC's default stops early, cuts deep, and has a ridge far above rounding."""
    ridge = checks.read_scalar("regularization", regularization, np.dtype(np.float32), zero=True)
    safe_ridge = not arrays.is_traced(ridge) and bool(ridge >= 0.01)
    return size > _LARGEST_CHEAP_SIZE and 4 * rank <= size and safe_ridge
