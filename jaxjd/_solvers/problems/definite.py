"""Positive definite matrices, as the log-det loss needs them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics.linalg import diagonal, hermitian_part, identity_like, weighted_sum
from jaxjd._solvers.contracts import Findings, Problem, RefusedProblem
from jaxjd._solvers.problems import rank, starts
from jaxjd._solvers.problems.criteria import nondiagonality
from jaxjd._solvers.problems.kind import DenseKind
from jaxjd._solvers.problems.sets import AnchoredSet, DenseSet


def _usable(matrices: Array, problem: Problem, findings: Findings) -> Array:
    """Only a matrix of zero weight can be unusable here. The mean stands in for it."""
    mean = lax.stop_gradient(weighted_sum(problem.weights, problem.matrices))
    return jnp.where(findings.usable[:, None, None], matrices, mean)


class Definite(DenseKind):
    """Positive definite matrices."""

    def examine(self, problem: Problem, basis: Array | None) -> Findings:
        return Findings(rank.definite_members(problem, basis))

    def matrix_set(self, problem: Problem, findings: Findings) -> DenseSet:
        return DenseSet(_usable(problem.matrices, problem, findings), problem.weights)

    def precise_set(self, rows: Array, problem: Problem, findings: Findings) -> AnchoredSet:
        matrices = _usable(problem.given, problem, findings)
        return AnchoredSet.of(rows, matrices, problem.weights, self.criterion.orthogonal)

    def default_start(self, matrices: DenseSet, findings: Findings) -> Array:
        if self.criterion.orthogonal:
            return starts.orthogonal_start(matrices)
        return starts.whitened_start(matrices, matrices.mean())

    def with_stand_ins(self, stack: Array) -> Array:
        positive = jnp.all(diagonal(stack).real > 0, 1)
        return jnp.where(positive[:, None, None], stack, identity_like(stack))

    def loss(self, stack: Array, weights: Array) -> Array:
        # Only a matrix of zero weight can be indefinite, and it must not make the sum NaN.
        stack = hermitian_part(stack)
        usable = (weights > 0) | jnp.isfinite(nondiagonality(lax.stop_gradient(stack)))
        stack = jnp.where(usable[:, None, None], stack, identity_like(stack))
        return self.criterion.loss(stack, weights)  # type: ignore[no-any-return]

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
