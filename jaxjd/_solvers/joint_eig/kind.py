"""Any square matrices, for their common eigenvectors."""

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import (
    adjoint,
    diagonal,
    hermitian_part,
    identity_like,
    is_single,
    magnitude,
    unit_rows,
)
from jaxjd._solution import Status
from jaxjd._solvers.contracts import (
    Doubts,
    Findings,
    Iteration,
    Linearization,
    Outcome,
    Problem,
    RefusedProblem,
    Search,
    Solved,
)
from jaxjd._solvers.driver.iterate import iterate
from jaxjd._solvers.joint_eig.criterion import (
    SimilarSet,
    off_diagonal_loss,
    transformed,
    without_trace,
)
from jaxjd._solvers.joint_eig.resolution import is_resolved
from jaxjd._solvers.joint_eig.start import find_start
from jaxjd._solvers.joint_eig.units import BalancedSet, Units, balanced_set
from jaxjd._solvers.problems.criteria import LeastSquares
from jaxjd._solvers.problems.derivative import linearize_criterion
from jaxjd._solvers.problems.frame import Frame
from jaxjd._solvers.problems.kind import BaseKind
from jaxjd._solvers.problems.saddles import doubts_of_pairs
from jaxjd._solvers.problems.square import complex_sides

#: Of two conjugate eigenvalues, this share of the imaginary part puts the upper one first.
_TIE_BREAK = 1e-4
#: The loss can also fall towards rows that are dependent, where its gradient fades. Such rows have
#: at least this many times the condition number of the eigenvectors of a combination.
_COLLAPSED = 100


def _balanced(rows: Array, coordinates: Array) -> tuple[Array, Array]:
    """Return the rows in balanced coordinates, and their inverse."""
    rows = rows * coordinates
    # The pivots must not depend on the sizes that the rows have there.
    scales = 1 / magnitude(rows, 1)
    return rows, jnp.linalg.inv(rows * scales) * scales.T


def _in_frame(rows: Array, pair: tuple[Array, Array], matrices: BalancedSet) -> SimilarSet:
    """Return the set in the frame of unit `rows`, for the `pair` that `_balanced` makes of them."""
    stack = transformed(matrices.matrices, *pair)
    return SimilarSet(stack, matrices.weights, rows @ adjoint(rows), matrices.noise(*pair))


class Similar(BaseKind):
    """Complex square matrices, with the loss `Σ w_k ‖off B C_k B⁻¹‖²`."""

    hermitian = False
    loss_degree = 2

    def examine(self, problem: Problem, basis: Array | None) -> Findings:
        return Findings(jnp.ones(len(problem.weights), bool), Units.of(problem))

    def search(self, iteration: Iteration, search: Search) -> Outcome:
        units, limits = search.findings.notes, search.limits
        matrices = balanced_set(search.problem, units)
        init = None if search.init is None else search.init * units.coordinates
        resumption = search.resumption
        if resumption is not None:
            resumption = resumption._replace(rows=resumption.rows * units.coordinates)
        start = find_start(matrices, search._replace(init=init, resumption=resumption))
        # The norms of the rows do not move an exact solution. Those in the user's coordinates
        # would only magnify some of its rounding errors until they steer the search.
        coordinates = jnp.where(start.exact, 1, units.coordinates)
        rows = unit_rows(start.rows * (1 / coordinates))
        scales = jnp.sum((rows * coordinates * start.rows.conj()).real, 1)
        frame = SimilarSet(
            without_trace(start.stack) * (scales[:, None] / scales),
            matrices.weights,
            rows @ adjoint(rows),
            matrices.noise(start.rows, start.columns),
        )
        limits = limits._replace(max_steps=jnp.where(start.defective, 0, limits.max_steps))
        turn, num_steps, status = iterate(iteration, self.criterion, frame, limits)
        rows = unit_rows(turn @ rows)
        pair = _balanced(rows, coordinates)
        collapsed = matrices.noise(*pair) > _COLLAPSED**2 * start.usual_noise
        status = jnp.where(collapsed & (num_steps > 0), Status.NO_MINIMUM.value, status)
        # A gap that double precision cannot resolve is below the noise of any input.
        if is_single(rows.dtype):
            resolved = is_resolved(matrices, *pair, _in_frame(rows, pair, matrices), limits.tol)
            unresolved = (status == Status.CONVERGED.value) & ~resolved
            status = jnp.where(unresolved, Status.STALLED.value, status)
        rows = rows * (coordinates / units.coordinates)
        return Outcome(
            jnp.where(start.defective, identity_like(rows), rows),
            num_steps,
            jnp.where(start.defective, Status.DEFECTIVE.value, status),
        )

    def linearize(self, solved: Solved, change: Problem) -> Linearization:
        units, rows = solved.findings.notes, solved.rows

        def set_of(problem: Problem) -> SimilarSet:
            frame = _in_frame(
                rows, _balanced(rows, units.coordinates), balanced_set(problem, units)
            )
            return frame._replace(matrices=without_trace(frame.matrices))

        return linearize_criterion(self.criterion, set_of, solved, change)

    def measure(self, rows: Array, problem: Problem, findings: Findings) -> tuple[Array, Array]:
        units = findings.notes
        stack = transformed(units.reduce(problem.matrices), *_balanced(rows, units.coordinates))
        loss = off_diagonal_loss(stack, problem.weights * units.sizes * units.sizes)
        return diagonal(stack) * units.sizes[:, None] + units.levels[:, None], loss

    def doubts(self, rows: Array, problem: Problem, findings: Findings, blur: Array) -> Doubts:
        """For orthonormal rows the loss is that of least squares, whose pairs give a hint."""
        coordinates, matrices = findings.notes.coordinates, balanced_set(problem, findings.notes)
        pair = _balanced(rows, coordinates)
        stack = without_trace(transformed(matrices.matrices, *pair))
        sides, shares = complex_sides(stack, matrices.weights)
        error = jnp.broadcast_to(jnp.sqrt(matrices.noise(*pair)), sides.shape[:2])
        frame = Frame.of(hermitian_part(sides), error)
        return doubts_of_pairs(LeastSquares(True), frame, shares, rows, blur, minimized=False)

    def prominence(self, diagonals: Array, weights: Array) -> Array:
        return weights @ (diagonals.real + _TIE_BREAK * diagonals.imag)

    def explain_unusable(self, refused: RefusedProblem) -> str:
        raise AssertionError("every square matrix is usable")
