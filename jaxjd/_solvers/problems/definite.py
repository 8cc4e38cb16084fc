"""Positive definite matrices, with the log-det loss."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics.linalg import diagonal, identity_like, weighted_sum
from jaxjd._solvers.contracts import Findings, Problem, RefusedProblem
from jaxjd._solvers.problems import rank, starts
from jaxjd._solvers.problems.criteria import nondiagonality
from jaxjd._solvers.problems.kind import CongruenceKind
from jaxjd._solvers.problems.sets import DenseSet


class Definite(CongruenceKind):
    """Positive definite matrices, with the log-det loss."""

    def examine(self, problem: Problem, basis: Array | None) -> Findings:
        return Findings(rank.definite_members(problem, basis))

    def matrix_set(self, problem: Problem, findings: Findings) -> DenseSet:
        # Only a matrix of zero weight can be unusable here. The mean stands in for it.
        mean = lax.stop_gradient(weighted_sum(problem.weights, problem.matrices))
        usable = findings.usable[:, None, None]
        return DenseSet(jnp.where(usable, problem.matrices, mean), problem.weights)

    def default_start(self, matrices: DenseSet, findings: Findings) -> Array:
        if self.criterion.orthogonal:
            return starts.orthogonal_start(matrices)
        return starts.whitened_start(matrices, matrices.mean())

    def measure(self, rows: Array, problem: Problem, findings: Findings) -> tuple[Array, Array]:
        transformed = DenseSet(problem.matrices, problem.weights).transform(rows).matrices
        usable = jnp.where(findings.usable[:, None, None], transformed, identity_like(transformed))
        return diagonal(transformed).real, jnp.sum(problem.weights * nondiagonality(usable))

    def explain_unusable(self, refused: RefusedProblem) -> str:
        orthogonal = self.criterion.orthogonal
        if message := rank.explain_indefinite(refused, "definite", orthogonal):
            return message
        used, matrices = rank.members_in_use(refused)
        shared, message = rank.explain_null_space(refused, matrices)
        if shared < refused.n_components:
            return message
        ranks = rank.numerical_rank(matrices, refused.eps)
        return (
            f"{refused.name(used[np.argmin(ranks)])} is singular (rank {ranks.min()} of "
            f"{matrices.shape[-1]}), and the log-det loss needs positive definite matrices; add a "
            "small multiple of the mean matrix to it, or use "
            f"{rank.least_squares_call(orthogonal)}{rank.precision_remedy(refused)}"
        )
