"""What most kinds of input have in common."""

import abc
import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.eigenspace import Spectrum
from jaxjd._numerics.linalg import diagonal, epsilon, magnitude, squared, weighted_sum
from jaxjd._solvers.contracts import Findings, Iteration, MatrixSet, Outcome, Problem, Search
from jaxjd._solvers.iterations.stages import in_two_stages
from jaxjd._solvers.problems.derivative import track_solution

#: Input in double precision has been through many roundings, and no data resolve gaps this small.
_LEAST_ROUNDING = 1e-13


@dataclasses.dataclass(frozen=True)
class BaseKind:
    """The defaults of an `InputKind`."""

    criterion: Any

    hermitian = True
    loss_degree = 0
    confined = True

    def in_full(self) -> Self:
        return self

    def subspace_matrix(self, problem: Problem) -> Array:
        return weighted_sum(problem.weights, problem.matrices)

    def subspace_spectrum(self, problem: Problem) -> Spectrum:
        return Spectrum.of(self.subspace_matrix(problem))

    def prominence(self, diagonals: Array, weights: Array) -> Array:
        return weights @ diagonals.real


class CongruenceKind(BaseKind, abc.ABC):
    """A kind that is solved by a `DiagonalCriterion` on the matrices `B C_k B*`."""

    @abc.abstractmethod
    def matrix_set(self, problem: Problem, findings: Findings) -> MatrixSet:
        """Return the set on which the criterion is stationary, differentiable in `problem`."""

    @abc.abstractmethod
    def default_start(self, matrices: MatrixSet, findings: Findings) -> Array:
        """Return where to start without the user's `init`."""

    def search_set(self, problem: Problem, findings: Findings) -> MatrixSet:
        """Return `matrix_set` in the form that is fastest to iterate on."""
        return self.matrix_set(problem, findings)

    def prepare(self, search: Search) -> tuple[MatrixSet, Array]:
        """Return the set within the leading subspace, and the start."""
        matrices = self.search_set(search.problem.restrict(search.basis), search.findings)
        if search.init is None:
            return matrices, self.default_start(matrices, search.findings)
        if self.criterion.orthogonal:
            return matrices, search.init
        return matrices, search.init * lax.rsqrt(magnitude(matrices.project(search.init)[0], 1))

    def search(self, iterate: Iteration, search: Search) -> Outcome:
        return in_two_stages(iterate, self.criterion, *self.prepare(search), search.limits)

    def track(
        self, rows: Array, problem: Problem, findings: Findings, solved: Array, tol: Array
    ) -> Array:
        matrices = self.matrix_set(problem, findings).transform(rows)
        origin = jnp.where(solved, matrices.origin(), jnp.nan)
        noise = self._curvature_noise(*lax.stop_gradient((rows, problem, matrices)))
        return track_solution(self.criterion, origin, matrices, tol, noise) @ rows

    def _curvature_noise(self, rows: Array, problem: Problem, matrices: MatrixSet) -> Array:
        """Return the curvature that the rounding of the input gives to a flat direction."""
        rounding = max(epsilon(rows.dtype), _LEAST_ROUNDING) / 2
        sizes = squared(rows) @ weighted_sum(problem.weights, squared(problem.matrices))
        noise = self.criterion.relative_noise(
            jnp.sum(sizes * squared(rows), 1),
            diagonal(matrices.stack()).real.T,
            matrices.weights,
        )
        return rounding**2 * noise  # type: ignore[no-any-return]
