"""Messages for a failing status. This runs on the host, and only after a solve has failed."""

import warnings

import jax
import numpy as np
from numpy.typing import NDArray

from jaxjd._arguments.arrays import ENABLE_X64, first_index, subscript
from jaxjd._numerics.linalg import epsilon, singular_level
from jaxjd._solution import ConvergenceWarning, Solution, Status
from jaxjd._solvers.pipeline.entries import asymmetric_entries
from jaxjd._solvers.pipeline.solve import Inputs, Method
from jaxjd._solvers.problems.kind import Definite, Semidefinite, Square, negative_level


class _Member:
    """The failing member of a batch, in the precision in which the user passed it."""

    def __init__(self, given: Inputs, solution: Solution, index: tuple[int, ...]) -> None:
        self.given, self.index, self.batch = given, index, solution.status.shape
        self.dtype = solution.diagonalizer.dtype
        matrices = self.take(given.matrices, 3)
        rounded = matrices.dtype.kind in "iu" or matrices.real.dtype == np.float64
        self.was_rounded = rounded and not jax.config.read("jax_enable_x64")
        self.matrices = matrices.astype(complex if np.iscomplexobj(matrices) else float)
        self.weights = self.take(given.weights, 1).astype(float)

    def take(self, array: jax.Array, axes: int) -> NDArray:
        return np.broadcast_to(np.asarray(array), self.batch + array.shape[-axes:])[self.index]

    def name(self, name: str, axes: int, *index: int) -> str:
        """Return how the user would index their own, possibly broadcast, argument."""
        own = getattr(self.given, name).shape[:-axes]
        outer = self.index[len(self.index) - len(own) :]
        outer = tuple(min(position, size - 1) for position, size in zip(outer, own, strict=True))
        return subscript(name, outer + index)


def _not_finite(member: _Member) -> str:
    if np.all(np.isfinite(member.matrices)):
        return f"{member.name('matrices', 3)} overflow float32; rescale them or {ENABLE_X64}"
    index = first_index(~np.isfinite(member.matrices))
    found = "NaN" if np.isnan(member.matrices[index]) else "infinite"
    return f"{member.name('matrices', 3, *index)} is {found}; remove or repair that matrix"


def _bad_weights(member: _Member) -> str:
    bad = ~(np.isfinite(member.weights) & (member.weights >= 0))
    if not bad.any():
        return f"{member.name('weights', 1)} are all zero; at least one must be positive"
    index = first_index(bad)
    name, value = member.name("weights", 1, *index), member.weights[index]
    return f"{name} is {value}; weights must be finite and non-negative"


def _not_symmetric(member: _Member) -> str:
    matrices = jax.numpy.asarray(member.matrices, member.dtype)
    asymmetric = np.asarray(asymmetric_entries(matrices))
    which, row, column = first_index(asymmetric & (member.weights > 0)[:, None, None])
    matrix = member.matrices[which]
    kind = "Hermitian" if np.iscomplexobj(matrix) else "symmetric"
    layout = ""
    if len(member.matrices) == len(matrix):
        layout = ". If the stack is (N, N, K), pass np.moveaxis(matrices, -1, -3)"
    return (
        f"{member.name('matrices', 3, which)} is not {kind}: entry [{row}, {column}] is "
        f"{matrix[row, column]:.6g} and [{column}, {row}] is {matrix[column, row]:.6g}; "
        f"symmetrize it, or use jacobi or criterion='least_squares'{layout}"
    )


def _rank(matrices: NDArray, eps: float) -> NDArray:
    """Return the rank of Hermitian matrices, whatever the units of their channels."""
    scales = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    scales = np.where(scales > 0, scales, 1)
    values = np.linalg.eigvalsh(matrices / (scales[..., None] * scales[..., None, :]))
    return np.sum(values > singular_level(matrices.shape[-1], eps), -1)


def _not_definite(member: _Member, method: Method) -> str:
    family, size, eps = method.family, member.matrices.shape[-1], epsilon(member.dtype)
    used = np.flatnonzero(member.weights > 0)
    matrices = member.matrices[used] / (np.abs(member.matrices[used]).max() or 1)
    signed = isinstance(family, Square)
    if not signed:
        values = np.linalg.eigvalsh(matrices)
        negative = values[:, 0] < -negative_level(size, eps) * np.abs(values).max(1)
        if negative.any():
            which = used[np.argmax(negative)]
            kind = "definite" if isinstance(family, Definite) else "semidefinite"
            return (
                f"{member.name('matrices', 3, which)} is not positive {kind}: it has the "
                f"eigenvalue {np.linalg.eigvalsh(member.matrices[which])[0]:.3g}; for indefinite "
                "matrices use jacobi or criterion='least_squares'"
            )
    else:
        parts = np.concatenate([matrices, -1j * matrices]) if member.dtype.kind == "c" else matrices
        values, vectors = np.linalg.eigh(parts + parts.conj().swapaxes(1, 2))
        matrices = (vectors * np.abs(values)[:, None]) @ vectors.conj().swapaxes(1, 2)
        matrices = matrices.reshape(-1, len(used), size, size).sum(0)
    if isinstance(family, Semidefinite):
        return f"{member.name('matrices', 3)} are singular; pass a positive regularization"

    mean = np.tensordot(member.weights[used] / member.weights.max(), matrices, 1)
    shared = int(_rank(mean, eps))
    exact = _rank(mean if signed else matrices, epsilon(np.float64))
    if member.was_rounded and np.all(exact >= method.n_components):
        return f"{member.name('matrices', 3)} are too ill-conditioned for float32; {ENABLE_X64}"
    if shared == 0:
        return f"{member.name('matrices', 3)} are all zero, so there is nothing to diagonalize"
    precision = ""
    if eps > epsilon(np.float64) and not member.was_rounded:
        precision = ". If float32 is too coarse for the data, compute in float64: " + ENABLE_X64
    if shared < method.n_components or signed:
        return (
            f"{member.name('matrices', 3)} share a null space (rank {shared} of {size}); "
            f"pass n_components={min(shared, method.n_components - 1)}{precision}"
        )
    ranks = _rank(matrices, eps)
    return (
        f"{member.name('matrices', 3, used[np.argmin(ranks)])} is singular (rank {ranks.min()} of "
        f"{size}), and the log-det loss needs positive definite matrices; add a ridge, lower "
        f"n_components, or use jadoc or jacobi{precision}"
    )


def _bad_init(member: _Member, method: Method) -> str:
    assert member.given.init is not None
    init, name = member.take(member.given.init, 2), member.name("init", 2)
    if not np.all(np.isfinite(init)):
        return f"{member.name('init', 2, *first_index(~np.isfinite(init)))} is NaN or infinite"
    if method.family.criterion.orthogonal:
        error = np.abs(init @ init.conj().T - np.eye(len(init))).max()
        return (
            f"{name} must have orthonormal rows that span the leading subspace, for an orthogonal "
            f"solver (init @ init* is {error:.2g} from the identity); orthonormalize it or omit it"
        )
    return f"{name} is singular within the subspace of the set; pass independent rows or omit it"


def _report_across_hosts(solution: Solution) -> None:
    """Give every host the same verdict, without the details that only one of them could see."""
    worst = Status(int(solution.status.max()))
    message = f"a problem ended as {worst.name}. {worst.advice}"
    if worst > Status.STALLED:
        raise ValueError(message)
    if worst != Status.CONVERGED:
        warnings.warn(message, ConvergenceWarning, stacklevel=5)


def report(method: Method, given: Inputs, solution: Solution) -> None:
    """Raise for the first member with bad input, or warn about members that did not converge."""
    if jax.process_count() > 1 and not solution.status.is_fully_addressable:
        _report_across_hosts(solution)
        return
    statuses = np.asarray(solution.status)
    if not statuses.any():
        return
    failed = statuses > Status.STALLED
    index = first_index(failed if failed.any() else statuses > 0)
    status = Status(statuses[index])
    if not failed.any():
        where = f" in {np.count_nonzero(statuses)} of {statuses.size} problems, first at {index},"
        message = (
            f"no convergence{where if index else ''} after {np.asarray(solution.num_steps)[index]} "
            f"steps; returning the best point so far. {status.advice}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return
    member = _Member(given, solution, index)
    explain = {
        Status.NOT_FINITE: lambda: _not_finite(member),
        Status.BAD_WEIGHTS: lambda: _bad_weights(member),
        Status.NOT_SYMMETRIC: lambda: _not_symmetric(member),
        Status.NOT_DEFINITE: lambda: _not_definite(member, method),
        Status.BAD_INIT: lambda: _bad_init(member, method),
        Status.BREAKDOWN: lambda: f"{member.name('matrices', 3)}: {status.advice}",
    }
    raise ValueError(explain.get(status, lambda: status.advice)())
