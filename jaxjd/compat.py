"""The signatures and conventions of pyRiemann 0.12 and qndiag 0.1, on jaxjd's solvers.

The functions take and return NumPy arrays and compute in double precision, without
changing JAX's global setting. Components come in the order and sign of a `Solution`. Input
on which the originals return NaN raises a `ValueError` that names the cause.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxjd._arguments import arrays, checks
from jaxjd._solution import Solution
from jaxjd._solvers import api

__all__ = ["ajd_pham", "qndiag", "rjd", "uwedge"]


def _solve(
    solver: Callable[..., Solution], matrices: ArrayLike, **options: Any
) -> tuple[NDArray, NDArray]:
    """Return the diagonalizer, and the matrices in double precision."""
    stack = np.asarray(arrays.as_array("matrices", matrices))
    stack = stack.astype(np.promote_types(stack.dtype, float), copy=False)
    with jax.enable_x64(True):
        return np.array(solver(stack, **options).diagonalizer), stack


def _transformed(rows: NDArray, matrices: NDArray) -> NDArray:
    return rows[..., None, :, :] @ matrices @ rows.conj().mT[..., None, :, :]


def _tol_of_decrease(eps: float) -> float:
    """Return a `tol` at least as strict as a bound on the decrease of the loss in a step."""
    return 0.1 * float(np.sqrt(checks.read_scalar("eps", eps, np.dtype(float), zero=True)))


def ajd_pham(
    X: ArrayLike,
    *,
    init: ArrayLike | None = None,
    eps: float = 1e-6,
    n_iter_max: int = 20,
    sample_weight: ArrayLike | None = None,
) -> tuple[NDArray, NDArray]:
    """Return `V` and `D = V X V*` for positive definite `X`, after `n_iter_max` sweeps at most."""
    options = {"init": init, "weights": sample_weight, "max_steps": n_iter_max}
    rows, matrices = _solve(api.pham, X, tol=_tol_of_decrease(eps), **options)
    return rows, _transformed(rows, matrices)


def rjd(
    X: ArrayLike, *, init: ArrayLike | None = None, eps: float = 1e-8, n_iter_max: int = 100
) -> tuple[NDArray, NDArray]:
    """Return an orthogonal `V` and `D = Vᵀ X V`. Here the filters are columns, in `init` too."""
    start = None if init is None else np.asarray(init).conj().mT
    rows, matrices = _solve(api.jacobi, X, init=start, tol=eps, max_steps=n_iter_max)
    return rows.conj().mT, _transformed(rows, matrices)


def uwedge(
    X: ArrayLike, *, init: ArrayLike | None = None, eps: float = 1e-7, n_iter_max: int = 100
) -> tuple[NDArray, NDArray]:
    """Return `V` and `D = V X Vᵀ`, scaled so that the diagonal of `D[0]` is ±1."""
    rows, matrices = _solve(
        api.uwedge, X, init=init, tol=_tol_of_decrease(eps), max_steps=n_iter_max
    )
    first = np.abs(np.sum(rows @ matrices[..., 0, :, :] * rows.conj(), -1, keepdims=True))
    rows /= np.sqrt(np.where(first > 0, first, 1))
    return rows, _transformed(rows, matrices)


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
    """Return `B`, with filters in rows and unit mean power, and a dict of lists.

    The solve is one compiled call, so `"t_list"`, `"gradient_list"`, `"loss_list"` and
    `"B_list"` hold only the final point. `lambda_min`, `max_ls_tries` and `diag_only` tune
    qndiag's own steps, and have no effect.
    """
    start = time.perf_counter()
    checks.require_axes("C", arrays.as_array("C", C), "K", "N", "N")
    rows, matrices = _solve(
        api.diagonalize, C, init=B0, weights=weights, tol=tol, max_steps=max_iter
    )
    shares = None if weights is None else np.asarray(weights, float)
    transformed = _transformed(rows, matrices)
    scales = np.average(np.einsum("kii->ki", transformed).real, 0, shares) ** -0.5
    rows, transformed = scales[:, None] * rows, scales[:, None] * transformed * scales
    diagonals = np.einsum("kii->ki", transformed).real
    gradient = np.average(transformed / diagonals[:, :, None], 0, shares) - np.eye(len(rows))
    loss = 0.5 * np.average(np.log(diagonals).sum(1), 0, shares) - np.linalg.slogdet(rows)[1]
    infos: dict[str, list] = {
        "t_list": [time.perf_counter() - start],
        "gradient_list": [np.linalg.norm(gradient)],
        "loss_list": [loss],
    }
    if return_B_list:
        infos["B_list"] = [rows.copy()]
    if verbose:
        print(f"loss {loss:.6g}, norm of the gradient {infos['gradient_list'][0]:.3g}")
    return rows, infos
