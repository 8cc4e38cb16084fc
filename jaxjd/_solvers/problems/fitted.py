"""The kind of input that is solved for its patterns rather than for its filters."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.compensated import careful_congruence, congruence_error, sliced_congruence
from jaxjd._numerics.linalg import (
    adjoint,
    diagonal,
    epsilon,
    falling_eigh,
    right_inverse,
    squared,
    unit_rows,
)
from jaxjd._solution import Status
from jaxjd._solvers.contracts import (
    Findings,
    Iteration,
    Linearization,
    Outcome,
    Problem,
    Reading,
    Search,
    Solved,
)
from jaxjd._solvers.driver.iterate import iterate
from jaxjd._solvers.driver.stages import in_one_stage
from jaxjd._solvers.iterations import wedge
from jaxjd._solvers.problems.criteria import LeastSquares
from jaxjd._solvers.problems.derivative import along
from jaxjd._solvers.problems.pattern_fit import Fit, PatternSet, ShiftedFit
from jaxjd._solvers.problems.square import Symmetric

#: U-WEDGE converges much faster than the fit and ends near it, so it provides the start.
_STARTING_STEPS = 50
#: Rounding the patterns changes the loss by squared epsilons of the energy. In a unit of this many
#: epsilons of the energy, that is less than one ulp.
_LEAST_LOSS_EPSILONS = 16
#: The rounding errors of two entries, of their ratio and of one product, each half an epsilon.
_PROPORTIONAL_EPSILONS = 2
#: At a minimum, the terms of the fit have about the energy of the set, and rarely 200 times that.
_DIVERGED_ENERGY = 1000


def _without_multiples(problem: Problem) -> Problem:
    """Give one matrix all the weight if the others are its multiples to the last bit.

    The fit would otherwise go after their rounding errors, of which there may be no best fit.
    """
    entries = problem.matrices.reshape(len(problem.weights), -1)
    leader = jnp.argmax(problem.weights * jnp.max(jnp.abs(entries), 1))
    pivots = entries[:, jnp.argmax(jnp.abs(entries[leader]))]
    errors = jnp.abs(entries - jnp.outer((pivots / pivots[leader]).real, entries[leader]))
    equal = errors <= _PROPORTIONAL_EPSILONS * epsilon(entries.dtype) * jnp.abs(entries)
    multiples = jnp.all(jnp.all(equal, 1) | (problem.weights == 0))
    alone = jnp.arange(len(entries)) == leader
    return problem._replace(weights=jnp.where(multiples, alone, problem.weights))


def _with_unit_loss(matrices: PatternSet) -> PatternSet:
    """Scale the weights so that the loss starts near 1, which an iteration expects of it."""
    weights, start = matrices.weights, matrices.start
    energy = weights @ jnp.sum(squared(matrices.slices[0]), (1, 2))
    floor = _LEAST_LOSS_EPSILONS * epsilon(start.dtype) * energy
    return matrices._replace(weights=weights / (Fit.of(start[None], matrices).loss + floor))


def _diverges(point: Array, matrices: PatternSet) -> Array:
    """Return whether the terms `λ a a*` of the fit are far larger than the matrices.

    They are when two patterns merge, while their diagonals grow without end in opposite directions.
    """
    sizes = Fit.of(point, matrices).diagonals * jnp.sum(squared(point[0]), 1)
    energies = jnp.sum(sizes**2, 1), jnp.sum(squared(matrices.slices[0]), (1, 2))
    return matrices.weights @ (energies[0] - _DIVERGED_ENERGY * energies[1]) > 0


def _step_and_watch(
    step: Any, criterion: Any, matrices: PatternSet, state: Any, target: Array
) -> tuple[Any, Reading]:
    state, reading = step(criterion, matrices, state, target)
    return state, reading._replace(diverges=_diverges(state.rows, matrices))


@dataclasses.dataclass(frozen=True)
class Fitted(Symmetric):
    """Hermitian matrices, with the loss `Σ w_k ‖C_k − A Λ_k A*‖²` for an N×M matrix `A`.

    If the search `gives_up`, it ends early where the loss seems to have no minimum.
    """

    gives_up: bool = True

    confined = False
    loss_degree = 2

    def _on_axes(self, mixing: Array, problem: Problem) -> tuple[PatternSet, Array]:
        """Return the set and the patterns along the principal axes of the set, and those axes.

        There a weak direction has small entries, which are rounded on their own scale.
        """
        axes = falling_eigh(lax.stop_gradient(self.subspace_matrix(problem)))[1]
        rows = adjoint(axes)
        slices = sliced_congruence(rows, problem.given, orthonormal=True)
        error = congruence_error(rows, problem.given).T
        return PatternSet(slices, error, problem.weights, (rows @ mixing).T), axes

    def search(self, iteration: Iteration, search: Search) -> Outcome:
        search = search._replace(problem=_without_multiples(search.problem))
        start, limits = self.prepare(search._replace(resumption=None))[1], search.limits
        if search.init is None:
            brief = limits._replace(max_steps=jnp.minimum(limits.max_steps, _STARTING_STEPS))
            precisely = functools.partial(self.precise_search_set, search=search)
            start = in_one_stage(wedge.ITERATION, LeastSquares(False), precisely, start, brief).rows
        start = start if search.basis is None else start @ adjoint(search.basis)
        mixing = right_inverse(search.resumed(start))
        patterns, axes = self._on_axes(mixing, search.problem)
        if self.gives_up:
            iteration = iteration._replace(step=functools.partial(_step_and_watch, iteration.step))
        point, num_steps, status = iterate(
            iteration, self.criterion, _with_unit_loss(patterns), limits
        )
        short = (status == Status.MAX_STEPS.value) | (status == Status.STALLED.value)
        status = jnp.where(short & _diverges(point, patterns), Status.NO_MINIMUM.value, status)
        filters = right_inverse(unit_rows(point[0])).T @ adjoint(axes)
        return self.review(Outcome(filters, num_steps, status), search)

    def linearize(self, solved: Solved, change: Problem) -> Linearization:
        criterion, lengths = ShiftedFit(), jnp.linalg.norm(solved.columns, axis=0)
        on_axes = functools.partial(self._on_axes, unit_rows(solved.columns.T).T)
        (matrices, axes), (of_matrices, _) = along(on_axes, solved.problem, change)
        patterns = matrices.start
        point, drift = along(functools.partial(criterion.evaluate, patterns), matrices, of_matrices)

        def motion(step: Array) -> tuple[Array, Array]:
            shift = criterion.velocity(step, patterns)
            of_rows = along(right_inverse, patterns, shift)[1].T @ adjoint(axes)
            return of_rows * (1 / lengths[:, None]), axes @ shift.T * lengths

        hessian = criterion.hessian(patterns, matrices)
        return Linearization(hessian, point.curvature, drift.gradient, motion)

    def measure(self, rows: Array, problem: Problem, findings: Findings) -> tuple[Array, Array]:
        matrices = self._on_axes(unit_rows(right_inverse(rows).T).T, problem)[0]
        diagonals = diagonal(careful_congruence(rows, problem.matrices)).real
        return diagonals, Fit.of(matrices.start[None], matrices).loss
