"""The family that is solved for its patterns rather than for its filters."""

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import adjoint, congruence, diagonal, right_inverse, squared, unit_rows
from jaxjd._solvers.iterations import wedge
from jaxjd._solvers.iterations.stopping import Iteration, Limits, Outcome
from jaxjd._solvers.pipeline.derivative import track_solution
from jaxjd._solvers.problems.criteria import LeastSquares
from jaxjd._solvers.problems.kind import Data, Survey, Symmetric, Whole
from jaxjd._solvers.problems.pattern_fit import PatternSet, best_diagonals
from jaxjd._solvers.problems.sets import MatrixSet

#: U-WEDGE converges much faster than the fit and ends near it, so it provides the start.
_STARTING_STEPS = 50


class Fitted(Symmetric):
    """Hermitian matrices, with the loss `Σ w_k ‖C_k − A Λ_k A*‖²` for an N×M matrix `A`."""

    confined = False

    def search(
        self, iterate: Iteration, matrices: MatrixSet, start: Array, limits: Limits, whole: Whole
    ) -> Outcome:
        if not whole.has_init:
            brief = limits._replace(max_steps=jnp.minimum(limits.max_steps, _STARTING_STEPS))
            start = (
                wedge.iterate(LeastSquares(False), matrices.transform(start), brief).rows @ start
            )
        mixing = right_inverse(start) if whole.basis is None else whole.basis @ right_inverse(start)
        problem = PatternSet(whole.data.matrices, whole.data.weights, unit_rows(mixing.T))
        outcome = iterate(self.criterion, problem, limits)
        return outcome._replace(rows=unit_rows(outcome.rows))

    def track(self, rows: Array, data: Data, survey: Survey, solved: Array, tol: Array) -> Array:
        problem = PatternSet(data.matrices, data.weights, rows)
        patterns = track_solution(self.criterion, jnp.where(solved, rows, jnp.nan), problem, tol)
        return right_inverse(patterns).T

    def measure(self, rows: Array, data: Data, survey: Survey) -> tuple[Array, Array]:
        mixing = unit_rows(right_inverse(rows).T).T
        centres = best_diagonals(mixing.T, data.matrices)[0].T
        residuals = data.matrices - (mixing * centres[:, None]) @ adjoint(mixing)
        loss = jnp.sum(data.weights * jnp.sum(squared(residuals), (1, 2)))
        return diagonal(congruence(rows, data.matrices)).real, loss
