"""What most kinds of input have in common."""

import abc
import dataclasses
import functools
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.compensated import careful_congruence
from jaxjd._numerics.eigenspace import Spectrum
from jaxjd._numerics.linalg import (
    adjoint,
    congruence,
    diagonal,
    hermitian_part,
    is_single,
    magnitude,
    weighted_sum,
)
from jaxjd._solvers.contracts import (
    Doubts,
    Findings,
    Iteration,
    Linearization,
    MatrixSet,
    Outcome,
    Problem,
    Search,
    Solved,
)
from jaxjd._solvers.driver.stages import in_two_stages
from jaxjd._solvers.problems.criteria import DiagonalCriterion, LeastSquares
from jaxjd._solvers.problems.derivative import along, linearize_criterion, relative_motion
from jaxjd._solvers.problems.frame import Frame, input_error
from jaxjd._solvers.problems.pairs import PairHessian
from jaxjd._solvers.problems.saddles import doubts_of_pairs
from jaxjd._solvers.problems.sets import AnchoredSet
from jaxjd._solvers.problems.spectra import refined


@dataclasses.dataclass(frozen=True)
class BaseKind:
    """The defaults of an `InputKind`."""

    criterion: Any

    hermitian = True
    confined = True

    @property
    def loss_degree(self) -> int:
        return 0

    def in_full(self) -> Self:
        return self

    def subspace_matrix(self, problem: Problem) -> Array:
        return weighted_sum(problem.weights, problem.matrices)

    def subspace_spectrum(self, problem: Problem, cut: int) -> Spectrum:
        spectrum = Spectrum.of(self.subspace_matrix(problem))
        if not is_single(problem.weights.dtype):
            return spectrum
        rows = adjoint(spectrum.vectors)
        return refined(spectrum, AnchoredSet.of(rows, problem.given, problem.weights, True), cut)

    def doubts(self, rows: Array, problem: Problem, findings: Findings, blur: Array) -> Doubts:
        no = jnp.bool_(False)
        return Doubts(no, no, no, no, rows)

    def prominence(self, diagonals: Array, weights: Array) -> Array:
        return weights @ diagonals.real


class CongruenceKind(BaseKind, abc.ABC):
    """A kind that is solved by a `CongruenceCriterion` on the matrices `B C_k B*`."""

    @abc.abstractmethod
    def matrix_set(self, problem: Problem, findings: Findings) -> MatrixSet:
        """Return the set on which the criterion is stationary, differentiable in `problem`."""

    @abc.abstractmethod
    def default_start(self, matrices: MatrixSet, findings: Findings) -> Array:
        """Return where to start without the user's `init`."""

    def search_set(self, problem: Problem, findings: Findings) -> MatrixSet:
        """Return `matrix_set` in the form that is fastest to iterate on."""
        return self.matrix_set(problem, findings)

    @abc.abstractmethod
    def precise_set(self, rows: Array, problem: Problem, findings: Findings) -> MatrixSet:
        """Return the set of `B C_k B*` for the precise criterion, differentiable in `problem`."""

    def precise_search_set(self, rows: Array, search: Search) -> MatrixSet:
        """Return `precise_set` for rows within the leading subspace."""
        rows = rows if search.basis is None else rows @ adjoint(search.basis)
        return self.precise_set(rows, search.problem, search.findings)

    def prepare(self, search: Search) -> tuple[MatrixSet, Array]:
        """Return the set within the leading subspace, and the start."""
        matrices = self.search_set(search.problem.restrict(search.basis), search.findings)
        start = (
            self.default_start(matrices, search.findings) if search.init is None else search.init
        )
        if search.init is not None and not self.criterion.orthogonal:
            start = start * lax.rsqrt(magnitude(matrices.project(start)[0], 1))
        return matrices, search.resumed(search.turned(start))

    def search(self, iteration: Iteration, search: Search) -> Outcome:
        matrices, start = self.prepare(search)
        precisely = functools.partial(self.precise_search_set, search=search)
        return in_two_stages(iteration, self.criterion, matrices, precisely, start, search.limits)

    def linearize(self, solved: Solved, change: Problem) -> Linearization:
        problem, findings, rows, _ = solved
        # Two components count as one if only the rounding of the input tells them apart.
        error = input_error(rows, self.sides(problem.matrices, problem.weights)[0])

        def set_of(problem: Problem) -> MatrixSet:
            return self.precise_set(rows, problem, findings)._replace(error=error)

        return linearize_criterion(self.criterion, set_of, solved, change)

    def sides(self, matrices: Array, weights: Array) -> tuple[Array, Array]:
        """Return matrices whose Hermitian parts have the same solution, and their weights."""
        return matrices, weights


class DenseKind(CongruenceKind):
    """A kind whose solution and loss depend on the matrices `D_k = B C_k B*` alone."""

    @property
    def loss_degree(self) -> int:
        return self.criterion.loss_degree  # type: ignore[no-any-return]

    def loss(self, stack: Array, weights: Array) -> Array:
        """Return the criterion's loss of the matrices `D_k`."""
        return self.criterion.loss(hermitian_part(stack) if self.hermitian else stack, weights)  # type: ignore[no-any-return]

    def without_levels(self, matrices: Array) -> tuple[Array, Array]:
        """Return the matrices less multiples (K,) of the identity that have no say in `B`."""
        return matrices, jnp.zeros_like(matrices[:, 0, 0])

    def measure(self, rows: Array, problem: Problem, findings: Findings) -> tuple[Array, Array]:
        matrices, levels = self.without_levels(problem.matrices)
        stack = careful_congruence(rows, matrices)
        diagonals = diagonal(stack) + levels[:, None]
        return diagonals.real if self.hermitian else diagonals, self.loss(stack, problem.weights)

    def _frame(self, rows: Array, matrices: Array, weights: Array) -> tuple[Array, Frame, Array]:
        """Return the `D_k` without their levels, and the frame and the weights of their sides."""
        stack = careful_congruence(rows, self.without_levels(matrices)[0])
        sides, shares = self.sides(stack, weights)
        error = input_error(rows, self.sides(matrices, weights)[0])
        return stack, Frame.of(self.with_stand_ins(hermitian_part(sides)), error), shares

    def doubts(self, rows: Array, problem: Problem, findings: Findings, blur: Array) -> Doubts:
        """For a criterion of another form, the pairs of least squares give a hint."""
        own = isinstance(self.criterion, DiagonalCriterion)
        criterion = self.criterion if own else LeastSquares(self.criterion.orthogonal)
        _, frame, shares = self._frame(rows, problem.matrices, problem.weights)
        return doubts_of_pairs(
            criterion, frame, shares, rows, blur, own and criterion.skew_sign > 0
        )

    def linearize(self, solved: Solved, change: Problem) -> Linearization:
        """Linearize a `DiagonalCriterion` by hand, from `D_k` and `B dC_k B*` alone.

        That takes under half the time of automatic differentiation.
        """
        if not isinstance(self.criterion, DiagonalCriterion):
            return super().linearize(solved, change)
        (_, weights, _, matrices), rows = solved.problem, solved.rows
        stack, frame, shares = self._frame(rows, matrices, weights)
        moved, hessian = (
            congruence(rows, change.given),
            PairHessian.of(self.criterion, frame, shares),
        )
        of_slopes = jnp.zeros_like(weights[0])
        if change.weights is not None:
            of_slopes = along(
                lambda shares: self.criterion.terms(frame.diagonals().T, shares)[1].T,
                shares,
                self.sides(stack, change.weights)[1],
            )[1]
        drift = hessian.drift(hermitian_part(self.sides(moved, weights)[0]), of_slopes)

        def measure(step: Array) -> tuple[Array, Array]:
            diagonals = diagonal(moved) + jnp.sum(step * stack.mT + step.conj() * stack, 2)
            # A loss that is minimized does not change along a step.
            minimized = self.criterion.skew_sign > 0
            whole = moved if minimized else moved + step @ stack + stack @ adjoint(step)
            loss = along(lambda both: self.loss(*both), (stack, weights), (whole, change.weights))
            return diagonals.real if self.hermitian else diagonals, loss[1]

        motion = functools.partial(relative_motion, solved)
        return Linearization(hessian, hessian.curvature, drift, motion, measure)

    def with_stand_ins(self, stack: Array) -> Array:
        """Replace the matrices of zero weight at which the criterion is not finite."""
        return stack
