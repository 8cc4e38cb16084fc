"""The shorter way for large sets that are nearly exact, judged in NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxjd
from benchmarks import nearly_exact as rivals
from tests.sets import (
    ORTHOGONAL,
    SOLVERS,
    adjoint,
    degrees_off,
    logdet_loss,
    nearly_exact_set,
    normal,
    off_rms,
    transformed,
)

COUNT, SIZE = 6, 53
each_criterion = pytest.mark.parametrize("name", ["logdet", "flury", "wedge", "jade"])


def draw(name, noise, seed=0, **options):
    return nearly_exact_set(seed, COUNT, SIZE, noise, orthogonal=name in ORTHOGONAL, **options)


def assert_solves(name, matrices, solution, weights=None):
    """Check the fields, and that the gradient of the criterion vanishes."""
    weights = np.ones(len(matrices)) if weights is None else np.asarray(weights)
    rows, shares, off = np.asarray(solution.diagonalizer), weights / sum(weights), 1 - np.eye(SIZE)
    stack, logdet = transformed(rows, matrices), name in ("logdet", "flury")
    diagonals = np.einsum("kii->ki", stack).real
    assert solution.converged
    assert_allclose(np.real(solution.diagonals), diagonals, 0, 1e-12 * abs(diagonals).max())
    if logdet:
        assert_allclose(solution.loss, logdet_loss(stack / diagonals.max(), weights), 1e-7, 1e-13)
    else:
        loss = shares @ np.sum(abs(stack * off) ** 2, (1, 2))
        # Its root is a norm, which rounding moves by at most the norm of the errors.
        rounding = SIZE * np.finfo(float).eps * np.linalg.norm(matrices[0])
        assert_allclose(solution.loss**0.5, loss**0.5, 5e-8, rounding)
    if name in ORTHOGONAL:
        assert_allclose(rows @ adjoint(rows), np.eye(SIZE), atol=1e-13)
    slopes = shares[:, None] * (1 / diagonals if logdet else diagonals)
    gradient = np.einsum("ki,kij->ij", slopes, stack + adjoint(stack)) * off
    gradient = gradient - adjoint(gradient) if name in ORTHOGONAL else gradient
    sizes = np.sqrt(np.sum(slopes * diagonals, 0))
    assert off_rms((gradient / sizes / sizes[:, None])[None]) < 1e-6


@each_criterion
@settings(max_examples=30)
@given(seed=st.integers(0, 999), digits=st.floats(2.5, 16), complex_=st.booleans())
def test_the_fields_are_those_of_a_stationary_point(name, seed, digits, complex_):
    definite = name in ("logdet", "flury") or seed % 2 == 0
    matrices, mixing = draw(name, 10**-digits, seed, complex_=complex_, definite=definite)
    solution = SOLVERS[name](matrices)
    assert_solves(name, matrices, solution)
    assert degrees_off(solution.diagonalizer, np.linalg.inv(mixing)) < 1e-5 + 1e4 * 10**-digits
    assert digits < 5 or solution.num_steps <= 4


@pytest.mark.parametrize(("name", "sweeps"), [("logdet", jaxjd.pham), ("jade", jaxjd.jacobi)])
@pytest.mark.parametrize("noise", [1e-10, 1e-8, 1e-6, 1e-4])
def test_no_more_is_left_than_sweeps_leave(name, sweeps, noise):
    for seed in range(5):
        matrices = draw(name, noise, seed)[0]
        ours, theirs = (solver(matrices).diagonalizer for solver in (SOLVERS[name], sweeps))
        assert off_rms(transformed(ours, matrices)) < 1.001 * off_rms(transformed(theirs, matrices))


@each_criterion
@pytest.mark.parametrize("trouble", ["weights", "twins", "units", "single", "start"])
def test_what_makes_a_set_awkward(name, trouble):
    matrices, mixing = draw(name, 1e-7)
    weights = [1, 0, 3, 0.01, 1, 1] if trouble == "weights" else None
    if trouble == "twins":
        powers = np.random.default_rng(0).uniform(0.1, 2, (COUNT, 1, SIZE))
        powers[..., :3] = powers[..., 3:6] * (1 + [0, 1e-5, 1e-3] * powers[..., 6:9])
        matrices = mixing * powers @ mixing.T
    if trouble == "single":
        single = SOLVERS[name](matrices.astype("f4"))
        assert degrees_off(single.diagonalizer, np.linalg.inv(mixing)) < 0.01
    matrices = matrices * 1e-60 if trouble == "units" else matrices
    init = np.linalg.inv(mixing) if trouble == "start" else None
    assert_solves(name, matrices, SOLVERS[name](matrices, weights=weights, init=init), weights)


@pytest.mark.parametrize("name", ["wedge", "jade"])
@pytest.mark.parametrize("skew", [1e-11, 1e-5])
def test_a_skew_part_counts_in_the_loss(name, skew):
    noise = normal(np.random.default_rng(0), (COUNT, SIZE, SIZE))
    matrices = draw(name, 0)[0] + skew * (noise - noise.mT)
    solution = SOLVERS[name](matrices)
    left = off_rms(transformed(solution.diagonalizer, matrices))
    assert_allclose(solution.loss, SIZE * (SIZE - 1) * left**2, 1e-3)


@each_criterion
def test_the_limit_of_steps_holds(name):
    solve = jax.jit(lambda given, most: SOLVERS[name](given, max_steps=most))
    solutions = [solve(draw(name, 1e-4)[0], most) for most in range(3)]
    assert [int(one.num_steps) for one in solutions] == [0, 1, 2]
    assert solutions[0].status == solutions[1].status == jaxjd.Status.MAX_STEPS
    assert solutions[0].loss > solutions[1].loss > solutions[2].loss


@pytest.mark.parametrize("name", ["ffdiag", "logdet"])
@pytest.mark.parametrize("seed", range(4))
def test_exact_sets_with_equal_profiles_take_no_longer_way(name, seed):
    """Each component is in some of the matrices, which are singular without a floor."""
    rng = np.random.default_rng(seed)
    mixing, powers = rng.normal(size=(SIZE, SIZE)), rng.integers(2, size=(COUNT, 1, SIZE))
    powers[0] |= ~powers.any(0)
    assert SOLVERS[name](mixing * (powers + (name == "logdet")) @ mixing.T).num_steps <= 3


def test_indefinite_sets_without_a_solution_are_still_named():
    matrices, mixing = draw("wedge", 0, definite=False)
    projector = np.eye(SIZE) - np.outer(mixing[0], mixing[0]) / (mixing[0] @ mixing[0])
    with pytest.raises(ValueError, match="null space"):
        jaxjd.uwedge(projector @ matrices @ projector)
    pair = np.array([np.diag(np.linspace(-1, 1.5, SIZE)), np.diag(np.linspace(3, -2, SIZE) ** 3)])
    pair[:, :2, :2] = [[[1, 0], [0, -1]], [[0, 0.01], [0.01, 0]]]
    solution = jax.jit(lambda given: jaxjd.uwedge(given, max_steps=50))(mixing @ pair @ mixing.T)
    assert solution.status == jaxjd.Status.NO_SOLUTION


@pytest.mark.parametrize("kind", ["definite", "indefinite", "orthogonal"])
def test_the_rivals_of_the_benchmark_reach_our_residual(kind):
    matrices, orthogonal = rivals.nearly_exact(0, COUNT, SIZE, 1e-7, kind), kind == "orthogonal"
    ours = SOLVERS["jade" if orthogonal else "wedge"](matrices).diagonalizer
    theirs = rivals.after(rivals.first_order_sweeps if orthogonal else rivals.rffdiag, 4, matrices)
    assert_allclose(*(rivals.residual(matrices, np.asarray(one)) for one in (ours, theirs)), 1e-4)
