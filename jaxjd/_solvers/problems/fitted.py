"""The kind of input that is solved for its patterns rather than for its filters."""

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import (
    adjoint,
    careful_congruence,
    diagonal,
    epsilon,
    right_inverse,
    squared,
    unit_rows,
)
from jaxjd._solvers.contracts import Findings, Iteration, Outcome, Problem, Search
from jaxjd._solvers.iterations import wedge
from jaxjd._solvers.iterations.stages import in_one_stage
from jaxjd._solvers.iterations.stopping import stalled_if
from jaxjd._solvers.problems.criteria import LeastSquares
from jaxjd._solvers.problems.derivative import track_solution
from jaxjd._solvers.problems.pattern_fit import PatternSet, best_diagonals
from jaxjd._solvers.problems.sets import share_beside
from jaxjd._solvers.problems.square import Symmetric

#: U-WEDGE converges much faster than the fit and ends near it, so it provides the start.
_STARTING_STEPS = 50
#: With less contrast than this, or than so many epsilons, the iteration cannot turn the patterns.
_LEAST_CONTRAST, _LEAST_EPSILONS = 1e-7, 400
#: A component that changes the loss by fewer epsilons than this is not resolved.
_WEAKEST_EPSILONS = 10


class Fitted(Symmetric):
    """Hermitian matrices, with the loss `Σ w_k ‖C_k − A Λ_k A*‖²` for an N×M matrix `A`."""

    confined = False

    def search(self, iterate: Iteration, search: Search) -> Outcome:
        (matrices, start), limits = self.prepare(search), search.limits
        if search.init is None:
            brief = limits._replace(max_steps=jnp.minimum(limits.max_steps, _STARTING_STEPS))
            start = in_one_stage(wedge.iterate, LeastSquares(False), matrices, start, brief).rows
        mixing = right_inverse(start)
        mixing = mixing if search.basis is None else search.basis @ mixing
        patterns = PatternSet(search.problem.matrices, search.problem.weights, unit_rows(mixing.T))

        # The error is relative to the whole energy, but only the contrast between the matrices
        # turns the patterns. Where it is too small to do so, only a close fit shows them right.
        given, weights, _ = search.problem
        energies, eps = weights * jnp.sum(squared(given), (1, 2)), epsilon(given.dtype)
        contrast = share_beside(given[jnp.argmax(energies)], given, weights)
        resolved = contrast > max(_LEAST_CONTRAST, _LEAST_EPSILONS * eps)
        tol = limits.tol * jnp.where(resolved, jnp.minimum(100 * contrast, 1), 1)
        outcome = iterate(self.criterion, patterns, limits._replace(tol=tol))
        filters = right_inverse(unit_rows(outcome.rows)).T

        # A weak component changes the loss by only its share of that contrast.
        powers = jnp.linalg.eigvalsh(self.subspace_matrix(search.problem))
        weakest = contrast * powers[-len(filters)] / powers[-1]
        misfit = self.measure(filters, search.problem, search.findings)[1] / jnp.sum(energies)
        above_rounding = jnp.minimum(contrast, misfit) > (4 * len(filters) * eps) ** 2
        hidden = (~resolved | (weakest < _WEAKEST_EPSILONS * eps)) & (misfit > 1e-4 * weakest)
        outcome = stalled_if(hidden & above_rounding, outcome)
        return self.review(outcome._replace(rows=filters), search)

    def track(
        self, rows: Array, problem: Problem, findings: Findings, solved: Array, tol: Array
    ) -> Array:
        found = unit_rows(right_inverse(rows).T)
        matrices = PatternSet(problem.matrices, problem.weights, found)
        origin = jnp.where(solved, found, jnp.nan)
        return right_inverse(track_solution(self.criterion, origin, matrices, tol, None)).T

    def measure(self, rows: Array, problem: Problem, findings: Findings) -> tuple[Array, Array]:
        mixing = unit_rows(right_inverse(rows).T).T
        centres = best_diagonals(mixing.T, problem.matrices)[0].T
        fitted = jnp.tensordot(mixing[None] * centres[:, None], adjoint(mixing), 1)
        loss = jnp.sum(problem.weights * jnp.sum(squared(problem.matrices - fitted), (1, 2)))
        return diagonal(careful_congruence(rows, problem.matrices)).real, loss
