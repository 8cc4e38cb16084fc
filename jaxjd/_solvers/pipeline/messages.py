"""Messages for a failing status. This runs on the host, and only after a solve has failed."""

import jax
import numpy as np
from numpy.typing import NDArray

from jaxjd._arguments.arrays import ENABLE_X64, AnyArray, first_index, subscript
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arguments.warning import warn_caller
from jaxjd._numerics.linalg import epsilon
from jaxjd._solution import ConvergenceWarning, Solution, Status, has_result
from jaxjd._solvers.contracts import Inputs, Method, RefusedProblem
from jaxjd._solvers.pipeline.entry_scan import asymmetric_entries


class _Member:
    """The failing element of a batch, in NumPy's double precision."""

    def __init__(self, method: Method, inputs: Inputs, batch: tuple, index: tuple) -> None:
        self.method, self.inputs, self.batch, self.index = method, inputs, batch, index
        self.eps = epsilon(inputs.matrices.dtype)
        self.matrices, self.weights = self.take("matrices"), self.take("weights")

    def take(self, argument: str) -> NDArray:
        array = np.asarray(getattr(self.inputs, argument))
        own = array.shape[-getattr(self.inputs.own_axes(), argument) :]
        member = np.broadcast_to(array, self.batch + own)[self.index]
        return member.astype(np.promote_types(member.dtype, float))

    def name(self, argument: str, *index: int) -> str:
        """Return how the user would index their own, possibly broadcast, argument."""
        own = getattr(self.inputs, argument).shape[: -getattr(self.inputs.own_axes(), argument)]
        outer = self.index[len(self.index) - len(own) :]
        outer = tuple(min(position, size - 1) for position, size in zip(outer, own, strict=True))
        return subscript(argument, outer + index)


def _not_finite(member: _Member) -> str:
    if np.all(np.isfinite(member.matrices)):
        return f"{member.name('matrices')} overflow; rescale them"
    index = first_index(~np.isfinite(member.matrices))
    found = "NaN" if np.isnan(member.matrices[index]) else "infinite"
    return f"{member.name('matrices', *index)} is {found}; remove or repair that matrix"


def _bad_weights(member: _Member) -> str:
    bad = ~(np.isfinite(member.weights) & (member.weights >= 0))
    if not bad.any():
        return f"{member.name('weights')} are all zero; at least one must be positive"
    index = first_index(bad)
    name, value = member.name("weights", *index), member.weights[index]
    return f"{name} is {value}; weights must be finite and non-negative"


def _not_symmetric(member: _Member) -> str:
    with jax.enable_x64(True):
        given = jax.numpy.asarray(member.matrices, member.inputs.matrices.dtype)
        asymmetric = np.asarray(asymmetric_entries(given))
    which, row, column = first_index(asymmetric & (member.weights > 0)[:, None, None])
    matrix = member.matrices[which]
    kind = "Hermitian" if np.iscomplexobj(matrix) else "symmetric"
    remedy = (
        "if that is noise, pass (matrices + matrices.conj().mT) / 2, and for common "
        "eigenvectors use joint_eig"
    )
    if np.iscomplexobj(matrix) and np.allclose(matrix, matrix.T, atol=0):
        remedy = "it is complex symmetric, and jaxjd does not solve for B C Bᵀ; for common "
        remedy += "eigenvectors use joint_eig"
    if len(member.matrices) == len(matrix):
        remedy += ". If the stack is (N, N, K), pass np.moveaxis(matrices, -1, -3)"
    return (
        f"{member.name('matrices', which)} is not {kind}: entry [{row}, {column}] is "
        f"{matrix[row, column]:.6g} and [{column}, {row}] is {matrix[column, row]:.6g}; {remedy}"
    )


def _not_definite(member: _Member) -> str:
    return member.method.kind.explain_unusable(
        RefusedProblem(
            member.matrices,
            member.weights,
            member.method.n_components,
            member.eps,
            lambda *index: member.name("matrices", *index),
        )
    )


def _bad_init(member: _Member) -> str:
    init, name = member.take("init"), member.name("init")
    if not np.all(np.isfinite(init)):
        return f"{member.name('init', *first_index(~np.isfinite(init)))} is NaN or infinite"
    if member.method.kind.criterion.orthogonal:
        error = np.abs(init @ init.conj().T - np.eye(len(init))).max()
        return (
            f"{name} must have orthonormal rows that span the leading subspace, for an orthogonal "
            f"solver (init @ init* is {error:.2g} from the identity); orthonormalize it or omit it"
        )
    return f"{name} is singular within the subspace of the set; pass independent rows or omit it"


_EXPLANATIONS = {
    Status.NOT_FINITE: _not_finite,
    Status.BAD_WEIGHTS: _bad_weights,
    Status.NOT_SYMMETRIC: _not_symmetric,
    Status.NOT_DEFINITE: _not_definite,
    Status.BAD_INIT: _bad_init,
}


def _report_across_hosts(solution: Solution) -> None:
    """Give every host the same verdict, without the details that only one of them could see."""
    refusals = jax.numpy.where(has_result(solution.status), 0, solution.status)
    worst = Status(int(refusals.max()) or int(solution.status.max()))
    message = f"a problem ended as {worst.name}. {worst.advice}"
    if not has_result(worst):
        raise ValueError(message)
    if worst != Status.CONVERGED:
        warn_caller(message, ConvergenceWarning)


def _has_converged(status: AnyArray) -> bool:
    """Return whether all is known to be well. This runs on every call, so it asks JAX nothing."""
    try:
        statuses = np.asarray(status)
    except RuntimeError:
        # Some of them are on other hosts. A solve that has failed raises again when it is read.
        return False
    return not (statuses.any() if statuses.ndim else statuses)


def report(method: Method, inputs: Inputs, solution: Solution) -> None:
    """Raise for the first batch element with bad input, or warn of any that did not converge.

    Under `grad` without `jit` the statuses are known too, but the call must mean the same as with.
    """
    if _has_converged(solution.status) or not is_eager_call():
        return
    if not solution.status.is_fully_addressable:
        return _report_across_hosts(solution)
    statuses = np.asarray(solution.status)
    failed = ~has_result(statuses)
    index = first_index(failed if failed.any() else statuses > 0)
    status = Status(statuses[index])
    if not failed.any():
        where = f" in {np.count_nonzero(statuses)} of {statuses.size} problems, first at {index},"
        message = (
            f"no convergence{where if index else ''} after {np.asarray(solution.num_steps)[index]} "
            f"steps; returning the best point so far. {status.advice}"
        )
        warn_caller(message, ConvergenceWarning)
        return
    member = _Member(method, inputs, statuses.shape, index)
    if status in _EXPLANATIONS:
        raise ValueError(_EXPLANATIONS[status](member))
    raise ValueError(f"{member.name('matrices')}: {status.advice}")


def warn_if_out_of_range(solution: Solution, matrices: AnyArray) -> None:
    """Warn if diagonals that were found in double precision do not fit in single."""
    diagonals = np.asarray(solution.diagonals)
    # Of the many ways to see that all is well, this takes the least time.
    if 0 < abs(np.vdot(diagonals, diagonals)) < np.inf:
        return
    largest = np.abs(diagonals).max(initial=0)
    if not 1e-37 < largest < np.inf and (largest or 0 < np.abs(matrices).max(initial=0) < 1e-30):
        warn_caller(
            "the filters are right, but the diagonals are outside the range of float32; "
            f"rescale the matrices or {ENABLE_X64}",
            RuntimeWarning,
        )
