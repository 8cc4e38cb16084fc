"""The signatures and conventions of pyRiemann 0.12 and qndiag 0.1, on jaxjd's solvers.

The functions take and return NumPy arrays and compute in double precision, without
changing JAX's global setting. Components come in the order and sign of a `Solution`. Input
that the originals cannot solve either raises a `ValueError` that names the cause.
"""

import re
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.entry import entry_point
from jaxjd._solution import Solution
from jaxjd._solvers import api

__all__ = [
    "ajd",
    "ajd_pham",
    "gradient",
    "loss",
    "qndiag",
    "qndiag_ajd_pham",
    "rjd",
    "transform_set",
    "uwedge",
]


#: Eigenvalues this far below zero, relative to the mean matrix, are put down to rounding.
_ROUNDING = 1e-6
#: The share of the mean matrix that lifts a singular matrix.
_LIFT = 1e-10


def _read(matrices: ArrayLike) -> NDArray:
    stack = np.asarray(arrays.as_array("matrices", matrices))
    return stack.astype(np.promote_types(stack.dtype, float), copy=False)


def _solve(solver: Callable[..., Solution], matrices: NDArray, **options: Any) -> NDArray:
    """Return the diagonalizer, in double precision."""
    with jax.enable_x64(True):
        return np.array(solver(matrices, **options).diagonalizer)


def _solve_logdet(solver: Callable[..., Solution], matrices: NDArray, **options: Any) -> NDArray:
    """Also solve sets with singular matrices, as the originals do by never looking at the rank.

    The iterations only use the diagonals of `B C_k B*`, which stay positive. A trace of the mean
    matrix makes such a matrix definite, and leaves an exact diagonalizer exact.
    """
    try:
        return _solve(solver, matrices, **options)
    except ValueError as error:
        if not re.search("is singular .rank|is not positive definite", str(error)):
            raise
        mean = matrices.mean(-3, keepdims=True)
        if np.any(np.linalg.eigvalsh(mean)[..., 0] <= 0):
            raise
        whitener = np.linalg.inv(np.linalg.cholesky(mean))
        values = np.linalg.eigvalsh(whitener @ matrices @ whitener.conj().mT)
        least, largest = values[..., :1, None], values[..., -1:, None]
        if np.any(least < -_ROUNDING * largest):
            raise
    lifts = np.maximum(_LIFT * np.where(largest > 0, largest, 1) - 2 * least, 0)
    return _solve(solver, matrices + lifts * mean, **options)


def _symmetric_part(matrices: NDArray) -> NDArray:
    arrays.require_stack(matrices)
    return 0.5 * (matrices + matrices.conj().mT)


def _transformed(rows: NDArray, matrices: NDArray) -> NDArray:
    return rows[..., None, :, :] @ matrices @ rows.conj().mT[..., None, :, :]


def _tol_of_decrease(eps: float) -> float:
    """Return a `tol` at least as strict as a bound on the decrease of the loss in a step."""
    return 0.1 * float(np.sqrt(checks.read_scalar("eps", eps, np.dtype(float), zero=True)))


@entry_point
def ajd_pham(
    X: ArrayLike,
    *,
    init: ArrayLike | None = None,
    eps: float = 1e-6,
    n_iter_max: int = 20,
    sample_weight: ArrayLike | None = None,
) -> tuple[NDArray, NDArray]:
    """Stand in for pyRiemann's `ajd_pham`, by `jaxjd.pham`.

    Parameters
    ----------
    X : (..., K, N, N)
        Positive definite matrices. Singular ones are accepted if their mean is definite.
    init : (N, N), optional
        The start, with filters in rows.
    eps : float
        The decrease of the loss below which to stop. It is mapped to a `tol` at least as strict.
    n_iter_max : int
        The most sweeps to take.
    sample_weight : (K,), optional
        The weight of each matrix.

    Returns
    -------
    V : (..., N, N)
        The filters, in rows.
    D : (..., K, N, N)
        The matrices `V X V*`.

    See Also
    --------
    jaxjd.diagonalize : The fastest solver for each criterion.
    jaxjd.pham : The log-det criterion, by the published sweeps.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.compat import ajd_pham
    >>> X = np.array([[[2.0, 1], [1, 2]], [[7, -3], [-3, 7]]])
    >>> V, D = ajd_pham(X)
    >>> D.diagonal(0, 1, 2).round(6).tolist()
    [[1.0, 3.0], [10.0, 4.0]]
    """
    options = {"init": init, "weights": sample_weight, "max_steps": n_iter_max}
    matrices = _read(X)
    rows = _solve_logdet(api.pham, matrices, tol=_tol_of_decrease(eps), **options)
    return rows, _transformed(rows, matrices)


@entry_point
def rjd(
    X: ArrayLike, *, init: ArrayLike | None = None, eps: float = 1e-8, n_iter_max: int = 100
) -> tuple[NDArray, NDArray]:
    """Stand in for pyRiemann's `rjd`, by `jaxjd.jacobi`.

    Parameters
    ----------
    X : (..., K, N, N)
        Symmetric matrices.
    init : (N, N), optional
        The start, with filters in columns. It is replaced by the nearest orthogonal matrix.
    eps : float
        The size of the remaining rotations at which to stop.
    n_iter_max : int
        The most sweeps to take.

    Returns
    -------
    V : (..., N, N)
        The orthogonal filters, in columns.
    D : (..., K, N, N)
        The matrices `Vᵀ X V`.

    See Also
    --------
    jaxjd.diagonalize : The fastest solver for each criterion.
    jaxjd.jacobi : Orthogonal least squares, by the published sweeps.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.compat import rjd
    >>> X = np.array([[[2.0, 1], [1, 2]], [[7, -3], [-3, 7]]])
    >>> V, D = rjd(X)
    >>> bool(np.allclose(V @ D @ V.T, X))
    True
    """
    matrices, start = _read(X), None
    if init is not None:
        columns = arrays.as_array("init", init)
        checks.require_axes("init", columns, "N", "N", batch=True)
        checks.require_finite("init", columns)
        left, _, right = np.linalg.svd(columns)
        start = (left @ right).conj().mT
    rows = _solve(api.jacobi, matrices, init=start, tol=eps, max_steps=n_iter_max)
    return rows.conj().mT, _transformed(rows, matrices)


@entry_point
def uwedge(
    X: ArrayLike, *, init: ArrayLike | None = None, eps: float = 1e-7, n_iter_max: int = 100
) -> tuple[NDArray, NDArray]:
    """Stand in for pyRiemann's `uwedge`, by `jaxjd.uwedge`.

    Parameters
    ----------
    X : (..., K, N, N)
        Matrices of any sign. Only their symmetric parts count, in `D` too.
    init : (N, N), optional
        The start, with filters in rows.
    eps : float
        The decrease of the loss below which to stop. It is mapped to a `tol` at least as strict.
    n_iter_max : int
        The most steps to take.

    Returns
    -------
    V : (..., N, N)
        The filters in rows, scaled so that the diagonal of `D[0]` is ±1.
    D : (..., K, N, N)
        The matrices `V X Vᵀ`.

    See Also
    --------
    jaxjd.uwedge : Least squares with filters that need not be orthogonal.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.compat import uwedge
    >>> X = np.array([[[2.0, 1], [1, 2]], [[7, -3], [-3, 7]]])
    >>> V, D = uwedge(X)
    >>> bool(np.allclose(D[0], np.eye(2)))
    True
    """
    matrices = _symmetric_part(_read(X))
    rows = _solve(api.uwedge, matrices, init=init, tol=_tol_of_decrease(eps), max_steps=n_iter_max)
    first = np.abs(np.sum(rows @ matrices[..., 0, :, :] * rows.conj(), -1, keepdims=True))
    rows /= np.sqrt(np.where(first > 0, first, 1))
    return rows, _transformed(rows, matrices)


@entry_point
def ajd(
    X: ArrayLike,
    method: str | Callable[..., tuple[NDArray, NDArray]] = "ajd_pham",
    init: ArrayLike | None = None,
    eps: float = 1e-6,
    n_iter_max: int = 100,
    **kwargs: Any,
) -> tuple[NDArray, NDArray]:
    """Stand in for pyRiemann's `ajd`, which calls the method that you name.

    Parameters
    ----------
    X : (..., K, N, N)
        The matrices, as the method takes them.
    method : {"ajd_pham", "rjd", "uwedge"} or callable
        One of this module's stand-ins, or a function with their arguments.
    init, eps, n_iter_max : optional
        The start, the tolerance and the most steps, which are passed on.
    **kwargs : optional
        Further arguments of the method, such as `sample_weight`.

    Returns
    -------
    V : (..., N, N)
        The filters. They are in columns for `"rjd"`, and otherwise in rows.
    D : (..., K, N, N)
        The nearly diagonal matrices.

    See Also
    --------
    jaxjd.diagonalize : The fastest solver for each criterion.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.compat import ajd
    >>> V, D = ajd(np.array([[[2.0, 1], [1, 2]], [[7, -3], [-3, 7]]]), "rjd")
    >>> D.diagonal(0, 1, 2).round(6).tolist()
    [[1.0, 3.0], [10.0, 4.0]]
    """
    if not callable(method):
        methods: dict[str, Any] = {"ajd_pham": ajd_pham, "rjd": rjd, "uwedge": uwedge}
        checks.require_choice("method", method, *methods)
        return ajd(X, methods[method], init, eps, n_iter_max, **kwargs)
    return method(X, init=init, eps=eps, n_iter_max=n_iter_max, **kwargs)


@entry_point
def qndiag(
    C: ArrayLike,
    B0: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    max_iter: int = 1000,
    tol: float = 1e-6,
    lambda_min: float = 1e-4,
    max_ls_tries: int = 10,
    diag_only: bool = False,
    return_B_list: bool = False,
    verbose: bool = False,
) -> tuple[NDArray, dict[str, list]]:
    """Stand in for `qndiag.qndiag`, by `jaxjd.diagonalize`.

    Parameters
    ----------
    C : (K, N, N)
        Positive definite matrices. Singular ones are accepted if their mean is definite.
    B0 : (N, N), optional
        The start, with filters in rows.
    weights : (K,), optional
        The weight of each matrix.
    max_iter : int
        The most steps to take.
    tol : float
        When to stop, as in `jaxjd.diagonalize`.
    lambda_min, max_ls_tries, diag_only : optional
        They tune qndiag's own steps, and have no effect here.
    return_B_list : bool
        Whether to add `"B_list"` to the dict.
    verbose : bool
        Whether to print the final loss.

    Returns
    -------
    B : (N, N)
        The filters in rows, each of unit mean power.
    infos : dict of lists
        It has `"t_list"`, `"gradient_list"` and `"loss_list"`. The solve is one compiled
        call, so each list holds only the final point.

    See Also
    --------
    jaxjd.diagonalize : The fastest solver for each criterion.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.compat import qndiag
    >>> X = np.array([[[2.0, 1], [1, 2]], [[7, -3], [-3, 7]]])
    >>> B, infos = qndiag(X)
    >>> bool(np.allclose(B @ X.mean(0) @ B.T, np.eye(2)))
    True
    """
    start = time.perf_counter()
    matrices = _read(C)
    checks.require_axes("C", matrices, "K", "N", "N")
    rows = _solve_logdet(
        api.diagonalize, matrices, init=B0, weights=weights, tol=tol, max_steps=max_iter
    )
    shares = None if weights is None else np.asarray(weights) / np.asarray(weights).mean()
    rows = _at_unit_power(rows, matrices, shares)
    transformed = _transformed(rows, matrices)
    infos = _records(start, rows, return_B_list)
    # A singular matrix leaves a power that is zero, or rounding of either sign.
    with np.errstate(divide="ignore", invalid="ignore"):
        infos |= {
            "gradient_list": [np.linalg.norm(gradient(transformed, shares))],
            "loss_list": [loss(rows, abs(transformed), weights=shares)],
        }
    if verbose:
        print(
            f"loss {infos['loss_list'][0]:.6g}, "
            f"norm of the gradient {infos['gradient_list'][0]:.3g}"
        )
    return rows, infos


@entry_point
def qndiag_ajd_pham(
    X: ArrayLike,
    tol: float = 1e-14,
    max_iter: int = 1000,
    return_B_list: bool = False,
    verbose: bool = False,
) -> tuple[NDArray, dict[str, list]]:
    """Stand in for `qndiag.ajd_pham`, whose name pyRiemann's function has here.

    Parameters
    ----------
    X : (K, N, N)
        Positive definite matrices.
    tol : float
        The decrease of the loss below which to stop. It is mapped to a `tol` at least as strict.
    max_iter : int
        The most sweeps to take.
    return_B_list : bool
        Whether to add `"B_list"` to the dict.
    verbose : bool
        Whether to print the final loss.

    Returns
    -------
    B : (N, N)
        The filters in rows, each of unit mean power.
    infos : dict of lists
        It has the elapsed time in `"t_list"`. The solve is one compiled
        call, so each list holds only the final point.

    See Also
    --------
    jaxjd.pham : The log-det criterion, by the published sweeps.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.compat import qndiag_ajd_pham
    >>> X = np.array([[[2.0, 1], [1, 2]], [[7, -3], [-3, 7]]])
    >>> B, infos = qndiag_ajd_pham(X)
    >>> bool(np.allclose(B @ X.mean(0) @ B.T, np.eye(2)))
    True
    """
    start, matrices = time.perf_counter(), _read(X)
    checks.require_axes("X", matrices, "K", "N", "N")
    rows = _solve_logdet(api.pham, matrices, tol=_tol_of_decrease(tol), max_steps=max_iter)
    rows = _at_unit_power(rows, matrices, None)
    if verbose:
        print(f"loss {loss(rows, _transformed(rows, matrices)):.6g}")
    return rows, _records(start, rows, return_B_list)


def _at_unit_power(rows: NDArray, matrices: NDArray, weights: NDArray | None) -> NDArray:
    powers = transform_set(rows, matrices, diag_only=True).real
    return rows / np.sqrt(np.average(powers, 0, weights))[:, None]


def _records(start: float, rows: NDArray, with_rows: bool) -> dict[str, list]:
    return {"t_list": [time.perf_counter() - start]} | (
        {"B_list": [rows.copy()]} if with_rows else {}
    )


@entry_point
def transform_set(M: ArrayLike, D: ArrayLike, diag_only: bool = False) -> NDArray:
    """Apply filters to every matrix of a set, as `qndiag.transform_set` does.

    Parameters
    ----------
    M : (N, N)
        The filters, in rows.
    D : (K, N, N)
        The matrices.
    diag_only : bool
        Whether to return only the diagonals.

    Returns
    -------
    (K, N, N) or (K, N)
        The matrices `M D_k Mᵀ`, or their diagonals.

    See Also
    --------
    loss : The criterion of the transformed set.

    Examples
    --------
    >>> from jaxjd.compat import transform_set
    >>> transform_set([[1, 1], [1, -1]], [[[2, 1], [1, 2]]], diag_only=True).tolist()
    [[6.0, 2.0]]
    """
    rows, matrices = np.asarray(M), _read(D)
    if diag_only:
        return np.sum(rows @ matrices * rows.conj(), -1)
    return _transformed(rows, matrices)


@entry_point
def loss(
    B: ArrayLike, D: ArrayLike, is_diag: bool = False, weights: ArrayLike | None = None
) -> float:
    """Return qndiag's loss, `½ mean_k (w_k Σ_i log D_k[i, i]) − log |det B|`.

    Parameters
    ----------
    B : (N, N)
        The filters, in rows.
    D : (K, N, N) or (K, N)
        The matrices `B C_k Bᵀ`, or their diagonals.
    is_diag : bool
        Whether `D` holds the diagonals alone.
    weights : (K,), optional
        As in qndiag, they are not normalized.

    Returns
    -------
    float
        The loss, which differs from `Solution.loss` by a constant.

    See Also
    --------
    jaxjd.metrics.logdet_loss : The native measure, which ignores the scale of the filters.

    Examples
    --------
    >>> from jaxjd.compat import loss
    >>> round(loss([[1, 0], [0, 1]], [[4, 1]], is_diag=True), 4)
    0.6931
    """
    diagonals = _read(D) if is_diag else np.diagonal(_read(D), axis1=1, axis2=2)
    shares = 1 if weights is None else np.asarray(weights)
    volumes = shares * np.log(diagonals.real).sum(1)
    return float(0.5 * volumes.mean() - np.linalg.slogdet(np.asarray(B))[1])


@entry_point
def gradient(D: ArrayLike, weights: ArrayLike | None = None) -> NDArray:
    """Return the relative gradient of `loss`, as `qndiag.gradient` does.

    Parameters
    ----------
    D : (K, N, N)
        The matrices `B C_k Bᵀ`.
    weights : (K,), optional
        The weight of each matrix.

    Returns
    -------
    (N, N)
        The mean of `D_k[i, j] / D_k[i, i]`, less the identity.

    See Also
    --------
    loss : The function whose gradient this is.

    Examples
    --------
    >>> from jaxjd.compat import gradient
    >>> gradient([[[2, 1], [1, 4]]]).tolist()
    [[0.0, 0.5], [0.25, 0.0]]
    """
    matrices = _read(D)
    ratios = matrices / np.diagonal(matrices, axis1=1, axis2=2)[:, :, None]
    shares = None if weights is None else np.asarray(weights)
    return np.average(ratios, 0, shares) - np.eye(matrices.shape[-1])
