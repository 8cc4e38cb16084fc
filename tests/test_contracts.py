"""Each protocol of `contracts.py` is complete: a class that has only its members works.

The loss here is the sum of fourth powers off the diagonal, which no solver of jaxjd has.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import minimize

import jaxjd
from jaxjd import Status
from jaxjd._numerics.eigenspace import Spectrum
from jaxjd._solvers import contracts
from jaxjd._solvers.call import read_matrices, run
from jaxjd._solvers.contracts import Evaluation, Findings, Iteration, Method, Reading, Start
from jaxjd._solvers.driver.iterate import iterate
from jaxjd._solvers.iterations import lbfgs
from jaxjd._solvers.problems.criteria import LogDet
from jaxjd._solvers.problems.definite import Definite
from jaxjd._solvers.problems.derivative import linearize_criterion, linearized_gradient
from jaxjd._solvers.problems.square import Symmetric
from tests.sets import noisy_set

pytestmark = pytest.mark.thorough


class Flat(NamedTuple):
    """A `Curvature`."""

    level: jax.Array

    def solve(self, gradient, floor):
        return gradient / jnp.maximum(self.level, floor)

    def floor(self, gradient):
        return 0 * self.level

    def pseudo_solve(self, gradient):
        return (gradient - gradient.T) / 2 / self.level

    def error(self, gradient):
        return jnp.linalg.norm(gradient) / self.level

    def length(self, step):
        return jnp.linalg.norm(step)


@dataclasses.dataclass(frozen=True)
class Quartic:
    """A `CongruenceCriterion`."""

    rough: bool = False
    orthogonal = True
    loss_degree = 4

    def roughly(self):
        return Quartic(rough=True)

    def loss(self, stack, weights):
        return weights @ jnp.sum(
            (stack * (1 - jnp.eye(stack.shape[1], dtype=stack.dtype))) ** 4, (1, 2)
        )

    def evaluate(self, rows, matrices):
        def along(step):
            moved = rows + self.velocity(step, rows)
            return jnp.log(self.loss(moved @ matrices.stack() @ moved.T, matrices.weights))

        value, gradient = jax.value_and_grad(along)(jnp.zeros_like(rows))
        return Evaluation(value, gradient, Flat(jnp.full_like(value, 100)))

    def move(self, step, rows):
        identity = jnp.eye(len(step), dtype=step.dtype)
        return jnp.linalg.solve(identity - step / 2, identity + step / 2) @ rows

    def velocity(self, step, rows):
        return (step - step.T) / 2 @ rows

    def hessian(self, rows, matrices):
        return linearized_gradient(self, rows, matrices)


class Point(NamedTuple):
    rows: jax.Array
    step: jax.Array


def start_newton(criterion, matrices):
    return Start(matrices, Point(matrices.origin(), jnp.zeros_like(matrices.origin())))


def newton_step(criterion, matrices, point, target):
    rows = criterion.move(point.step, point.rows)
    value, gradient, curvature = criterion.evaluate(rows, matrices)
    direction = -curvature.solve(gradient, curvature.floor(gradient))
    step = direction / (1 + curvature.length(direction))
    return Point(rows, step), Reading(value, curvature.error(gradient), newton=True)


class PlainSet(NamedTuple):
    matrices: jax.Array
    weights: jax.Array

    def origin(self):
        return jnp.eye(self.matrices.shape[1], dtype=self.matrices.dtype)

    def stack(self):
        return self.matrices


@dataclasses.dataclass(frozen=True)
class PositiveTrace:
    """An `InputKind`."""

    criterion = Quartic()
    hermitian, confined, loss_degree = True, True, 4

    def in_full(self):
        return self

    def subspace_matrix(self, problem):
        return jnp.tensordot(problem.weights, problem.matrices, 1)

    def subspace_spectrum(self, problem, cut):
        return Spectrum.of(self.subspace_matrix(problem))

    def examine(self, problem, basis):
        return Findings(jnp.trace(problem.matrices, 0, 1, 2) > 0)

    def search(self, iteration, search):
        problem = search.problem.restrict(search.basis)
        axes = jnp.linalg.eigh(self.subspace_matrix(problem))[1].T
        start = search.turned(axes if search.init is None else search.init)
        matrices = PlainSet(start @ problem.matrices @ start.T, problem.weights)
        outcome = iterate(iteration, self.criterion, matrices, search.limits)
        return outcome._replace(rows=outcome.rows @ start)

    def linearize(self, solved, change):
        def set_of(problem):
            return PlainSet(solved.rows @ problem.matrices @ solved.rows.T, problem.weights)

        return linearize_criterion(self.criterion, set_of, solved, change)

    def measure(self, rows, problem, findings):
        stack = rows @ problem.matrices @ rows.T
        return jnp.diagonal(stack, 0, 1, 2), self.criterion.loss(stack, problem.weights)

    def doubts(self, rows, problem, findings, blur):
        return contracts.Doubts(False, False, False, False, rows)

    def prominence(self, diagonals, weights):
        return weights @ diagonals

    def explain_unusable(self, refused):
        return (
            f"{refused.name(np.argmin(np.trace(refused.matrices, 0, 1, 2)))} has no positive trace"
        )


def solver(kind, iteration, matrices, n_components=None, n_starts=1, tol=None):
    stack, size = read_matrices(matrices, n_components)
    return run(
        Method(kind, iteration, size), stack, "sorted", n_starts, False, None, None, tol, None
    )


def public_members(owner):
    declared = {name for base in owner.__mro__ for name in getattr(base, "__annotations__", {})}
    return {name for name in {*dir(owner), *declared} if not name.startswith("_")}


@pytest.mark.parametrize(
    ("outsider", "protocol"),
    [(Quartic, contracts.CongruenceCriterion), (PositiveTrace, contracts.InputKind)],
)
def test_the_classes_have_only_what_their_protocols_list(outsider, protocol):
    assert public_members(outsider) == public_members(protocol)
    assert public_members(Flat) - {"level", "count", "index"} == public_members(contracts.Curvature)


MATRICES = 37 * noisy_set(0, 5, 4, noise=0.1)
kinds = pytest.mark.parametrize(
    "kind",
    [Definite(Quartic()), Symmetric(Quartic()), PositiveTrace()],
    ids=lambda kind: type(kind).__name__,
)


def quartic_loss(rows):
    stack = rows @ MATRICES @ rows.T
    return np.sum((stack * (1 - np.eye(len(rows)))) ** 4) / len(stack)


@kinds
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_new_loss_is_minimized_and_reported(kind, dtype):
    solution = solver(kind, lbfgs.ITERATION, MATRICES.astype(dtype))
    rows = np.asarray(solution.diagonalizer, float)
    best = minimize(
        lambda step: np.log(quartic_loss(expm(step.reshape(4, 4) - step.reshape(4, 4).T) @ rows)),
        np.zeros(16),
    )
    assert solution.converged
    assert_allclose(solution.loss, [quartic_loss(rows), np.exp(best.fun)], rtol=1e-4)


@kinds
def test_a_new_loss_has_its_derivative(kind):
    def measure(matrices):
        solution = solver(kind, lbfgs.ITERATION, matrices, tol=1e-12)
        return solution.diagonalizer[0, 1] + solution.loss

    change, step = noisy_set(1, 5, 4), 1e-5
    expected = (measure(MATRICES + step * change) - measure(MATRICES - step * change)) / (2 * step)
    assert_allclose(np.sum(jax.grad(measure)(MATRICES) * change), expected, rtol=1e-5)


def test_a_new_kind_takes_batches_starts_and_components_and_names_bad_input():
    solve = functools.partial(solver, PositiveTrace(), lbfgs.ITERATION, n_components=3, n_starts=2)
    batch = np.array([MATRICES, MATRICES * np.array([1, 1, -1, 1, 1])[:, None, None]])
    solution = jax.jit(solve)(batch)
    assert solution.status.tolist() == [Status.CONVERGED, Status.NOT_DEFINITE]
    assert_allclose(solution.loss[0], quartic_loss(np.asarray(solution.diagonalizer[0])))
    with pytest.raises(ValueError, match=r"matrices\[1, 2\] has no positive trace"):
        solve(batch)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_new_iteration_reaches_the_same_solution(dtype):
    matrices = noisy_set(0, 20, 6, noise=0.02).astype(dtype)
    found = solver(
        Definite(LogDet(orthogonal=False)), Iteration(start_newton, newton_step), matrices
    )
    assert found.converged
    assert_allclose(found.diagonalizer, jaxjd.diagonalize(matrices).diagonalizer, atol=1e-4)
