"""Any square matrices, for their common eigenvectors."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import (
    adjoint,
    diagonal,
    epsilon,
    generic_matrix,
    identity_like,
    magnitude,
    off_diagonal,
    squared,
    unit_rows,
    weighted_sum,
)
from jaxjd._solution import Status
from jaxjd._solvers.contracts import Findings, Iteration, Outcome, Problem, RefusedProblem, Search
from jaxjd._solvers.problems.derivative import track_solution
from jaxjd._solvers.problems.kind import BaseKind
from jaxjd._solvers.problems.sets import without_common_level
from jaxjd._solvers.problems.similarity import SimilarSet, similar

#: The start is the best of this many combinations, since each may blur two close eigenvalues.
_COMBINATIONS = 3
#: Rounding errors are taken to be this many times their first-order estimate.
_ROUNDING_MARGIN = 4
#: Of two conjugate eigenvalues, this share of the imaginary part puts the upper one first.
_TIE_BREAK = 1e-4


def _loss(stack: Array, weights: Array) -> Array:
    return jnp.sum(weighted_sum(weights, squared(off_diagonal(stack))))


def _default_start(problem: Problem) -> Array:
    """Return the left eigenvectors of a combination that depends on the weighted set alone."""
    matrices, size = without_common_level(problem.matrices)[0], problem.matrices.shape[-1]
    matrices = jnp.where(jnp.isfinite(matrices), matrices, 0)
    real, imaginary = generic_matrix(2 * _COMBINATIONS, size**2, float).reshape(2, -1, size, size)

    def candidate(probe: Array) -> tuple[Array, Array]:
        responses = jnp.sum(matrices.conj() * probe, (1, 2))
        combination = jnp.tensordot(jnp.nan_to_num(problem.weights) * responses, matrices, 1)
        # Where an eigenvalue repeats, LAPACK tells its copies apart by a share of their size.
        shifted = combination / magnitude(combination) + 2 * identity_like(matrices)
        rows = unit_rows(jnp.linalg.eig(shifted.T)[1].T)
        return rows, jnp.nan_to_num(_loss(similar(rows, matrices), problem.weights), nan=jnp.inf)

    rows, losses = jax.vmap(candidate)(jnp.asarray(real + 1j * imaginary, matrices.dtype))
    return rows[jnp.argmin(losses)]


def _in_frame(rows: Array, problem: Problem) -> SimilarSet:
    """Return the set in the coordinates of unit `rows`, without its multiples of the identity."""
    constant, weights, given = lax.stop_gradient((rows, problem.weights, problem.matrices))
    condition = jnp.mean(jnp.sum(squared(jnp.linalg.inv(constant)), 0))
    power = jnp.sum(weighted_sum(weights, squared(given))) / len(rows)
    noise = (_ROUNDING_MARGIN * epsilon(rows.dtype)) ** 2 * condition * magnitude(power)
    stack = similar(rows, without_common_level(problem.matrices)[0])
    return SimilarSet(without_common_level(stack)[0], problem.weights, rows @ adjoint(rows), noise)


def _is_defective(rows: Array, matrices: SimilarSet) -> Array:
    """Return whether the eigenvectors are only kept apart by rounding.

    Rounding splits a Jordan block into eigenvalues that lie within their own errors of each other,
    with eigenvectors that are nearly parallel, or for a long block nearly dependent.
    """
    eps, values = epsilon(rows.dtype), diagonal(matrices.matrices)
    conditions = jnp.sum(squared(jnp.linalg.inv(rows)), 0)
    gaps = weighted_sum(matrices.weights, squared(values[:, :, None] - values[:, None]))
    # Input in double precision has been through many roundings, and has digits to spare.
    margin = 16 if jnp.finfo(rows.dtype).bits == 32 else 16_000
    blurred = gaps < margin * matrices.noise * conditions / jnp.mean(conditions)
    dependent = (squared(matrices.gram) > 1 - eps**0.5) | (conditions > 0.1 / eps)
    return jnp.any(blurred & dependent & ~jnp.eye(len(rows), dtype=bool)) | ~(
        jnp.max(conditions) < eps ** (-4 / 3)
    )


class Similar(BaseKind):
    """Complex square matrices, with the loss `Σ w_k ‖off B C_k B⁻¹‖²`."""

    hermitian = False
    loss_degree = 2

    def examine(self, problem: Problem, basis: Array | None) -> Findings:
        return Findings(jnp.ones(len(problem.weights), bool))

    def search(self, iterate: Iteration, search: Search) -> Outcome:
        start, limits = _default_start(search.problem), search.limits
        matrices = _in_frame(start, search.problem)
        defective = _is_defective(start, matrices)
        if search.init is not None:
            start, matrices = search.init, _in_frame(search.init, search.problem)
        limits = limits._replace(max_steps=jnp.where(defective, 0, limits.max_steps))
        rows, num_steps, status = iterate(self.criterion, matrices, limits)
        return Outcome(
            jnp.where(defective, matrices.origin(), unit_rows(rows @ start)),
            num_steps,
            jnp.where(defective, Status.DEFECTIVE.value, status),
        )

    def track(
        self, rows: Array, problem: Problem, findings: Findings, solved: Array, tol: Array
    ) -> Array:
        matrices = _in_frame(rows, problem)
        origin = jnp.where(solved, matrices.origin(), jnp.nan)
        return track_solution(self.criterion, origin, matrices, tol, None) @ rows

    def measure(self, rows: Array, problem: Problem, findings: Findings) -> tuple[Array, Array]:
        matrices, levels = without_common_level(problem.matrices)
        stack = similar(rows, matrices)
        return diagonal(stack) + levels[:, None], _loss(stack, problem.weights)

    def prominence(self, diagonals: Array, weights: Array) -> Array:
        return weights @ (diagonals.real + _TIE_BREAK * diagonals.imag)

    def explain_unusable(self, refused: RefusedProblem) -> str:
        raise AssertionError("every square matrix is usable")
