"""Bad input gets a message, or a status under `jit`."""

import inspect
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxjd
from jaxjd import Status
from tests.sets import COUNT, ORTHOGONAL, SIZE, SOLVERS, every_solver, noisy_set

SYMMETRIC = {"logdet", "flury", "pham", "jadoc"}
DEFINITE = {"logdet", "flury", "pham"}
CENTRING = np.eye(SIZE) - 1 / SIZE


def faults(name):
    """Yield changed arguments with the status and the message that they must get."""

    def changed(argument, index, value):
        arguments = {"matrices": noisy_set(0), "weights": np.ones(COUNT), "init": np.eye(SIZE)}
        arguments[argument][index] = value
        return arguments

    yield changed("matrices", (2, 1, 3), np.nan), Status.NOT_FINITE, r"matrices\[2, 1, 3\] is NaN"
    yield changed("matrices", (2, 1, 1), np.inf), Status.NOT_FINITE, r"\[2, 1, 1\] is infinite"
    yield changed("weights", 4, -1), Status.BAD_WEIGHTS, r"weights\[4\] is -1.0.*non-negative"
    yield changed("weights", 4, np.nan), Status.BAD_WEIGHTS, r"weights\[4\] is nan"
    yield changed("weights", ..., 0), Status.BAD_WEIGHTS, "all zero"
    yield changed("init", (1, 1), np.nan), Status.BAD_INIT, r"init\[1, 1\] is NaN"
    yield changed("init", 1, np.eye(SIZE)[0]), Status.BAD_INIT, "init (is singular|must have ortho)"
    if name in ORTHOGONAL:
        yield changed("init", (0, 1), 0.5), Status.BAD_INIT, "orthonormal rows"
    if name in SYMMETRIC:
        yield changed("matrices", (3, 0, 2), 7), Status.NOT_SYMMETRIC, r"matrices\[3\] is not symm"
        yield changed("matrices", (4, 2, 2), -1), Status.NOT_DEFINITE, r"\[4\] is not positive"
    if name in DEFINITE:
        yield changed("matrices", 1, CENTRING), Status.NOT_DEFINITE, r"\[1\] is singular \(rank 4"
    if name in DEFINITE | {"wedge"}:
        centred = changed("matrices", ..., CENTRING @ noisy_set(0) @ CENTRING)
        yield centred, Status.NOT_DEFINITE, r"null space \(rank 4 of 5\); pass n_components=4"
        yield changed("matrices", ..., 0), Status.NOT_DEFINITE, "all zero"


@every_solver
def test_each_fault_gets_its_message(name):
    for arguments, _, message in faults(name):
        with pytest.raises(ValueError, match=message):
            SOLVERS[name](**arguments)


@every_solver
def test_under_jit_each_fault_gets_its_status_and_spoils_no_other_member(name):
    good = {"matrices": noisy_set(1), "weights": np.ones(COUNT), "init": np.eye(SIZE)}
    members, statuses, _ = zip(*faults(name), strict=True)
    batch = jax.tree.map(lambda *arrays: np.array(arrays), good, *members, good)
    solution = jax.jit(SOLVERS[name])(**batch)
    assert solution.status.tolist() == [0, *statuses, 0]
    assert solution.converged.tolist() == [True] + [False] * len(members) + [True]
    for field in (solution.diagonalizer, solution.diagonals, solution.mixing, solution.loss):
        assert np.isnan(field[1:-1]).all()
    for index in (0, -1):
        assert_allclose(solution.diagonalizer[index], SOLVERS[name](**good).diagonalizer, atol=1e-9)


def test_a_message_names_the_member_of_a_batch():
    batch = np.array([noisy_set(0)] * 2)
    with pytest.raises(ValueError, match=r"weights\[1\] is -1"):
        jaxjd.diagonalize(batch, weights=[1, -1, 1, 1, 1, 1])
    batch[1, 3] *= -1
    with pytest.raises(ValueError, match=r"matrices\[1, 3\] is not positive definite"):
        jaxjd.diagonalize(batch)


def test_too_many_components_for_the_rank():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE + 2, SIZE)))[0]
    for embedding in (basis, np.eye(SIZE + 2, SIZE)):
        with pytest.raises(ValueError, match=r"rank 5 of 7\); pass n_components=5"):
            jaxjd.diagonalize(embedding @ noisy_set(0) @ embedding.T, n_components=6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"matrices": np.moveaxis(noisy_set(0), 0, -1)}, r"stack \(N, N, K\).*moveaxis"),
        ({"matrices": np.eye(3)}, r"matrices\[None\]"),
        ({"matrices": np.ones((2, 3, 4))}, r"\(\.\.\., K, N, N\)"),
        ({"matrices": np.ones((0, 3, 3))}, "empty"),
        ({"matrices": [np.eye(2), np.eye(3)]}, "same shape"),
        ({"matrices": [[["a"]]]}, "numeric"),
        ({"matrices": np.ma.masked_greater(noisy_set(0), 1)}, "masked"),
        ({"weights": [1, 2]}, r"weights must have shape \(6,\)"),
        ({"weights": 1j * np.ones(COUNT)}, "weights must be real"),
        ({"init": np.eye(3)}, r"init must have shape \(5, 5\)"),
        ({"init": 1j * np.eye(SIZE)}, "init is complex"),
        ({"n_components": 6}, "n_components must be between 1 and 5"),
        ({"n_components": 2.5}, "n_components must be an integer"),
        ({"tol": -1}, "tol is -1"),
        ({"max_steps": -1}, "max_steps must be at least 0"),
        ({"criterion": "kl"}, "criterion must be"),
    ],
)
def test_shapes_and_options_are_checked(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxjd.diagonalize(**{"matrices": noisy_set(0), **arguments})


def test_jadocs_own_options_are_checked():
    with pytest.raises(ValueError, match="rank must be between 1 and 5"):
        jaxjd.jadoc(noisy_set(0), rank=6)
    with pytest.raises(ValueError, match="positive regularization"):
        jaxjd.jadoc(CENTRING @ noisy_set(0) @ CENTRING, rank=SIZE, regularization=0)
    traced = jax.jit(lambda value: jaxjd.jadoc(noisy_set(0), regularization=value))
    assert traced(-1.0).status == Status.BAD_OPTION


@every_solver
def test_running_out_of_steps_warns_and_keeps_the_best_point(name):
    matrices = noisy_set(0, noise=1)
    with pytest.warns(jaxjd.ConvergenceWarning, match="after 0 steps"):
        start = SOLVERS[name](matrices, max_steps=0)
    with pytest.warns(jaxjd.ConvergenceWarning, match="after 3 steps.*raise max_steps"):
        solution = SOLVERS[name](matrices, max_steps=3)
    assert solution.status == Status.MAX_STEPS and not solution.converged
    assert solution.loss < start.loss


@every_solver
def test_a_tolerance_below_rounding_ends_at_rounding(name):
    solution = SOLVERS[name](noisy_set(0), tol=0)
    assert solution.converged and solution.num_steps < 1000


def test_the_advice_of_each_status_names_only_what_exists():
    known = {*jaxjd.__all__, "least_squares"}
    for solver in (jaxjd.diagonalize, jaxjd.jadoc):
        known |= set(inspect.signature(solver).parameters)
    advice = {status.advice for status in Status}
    named = set(re.findall(r"\w+_\w+|\w+(?==)", " ".join(advice)))
    assert len(advice) == len(Status) and {"max_steps", "joint_eig", "criterion"} < named <= known


def test_a_mask_inside_a_list_is_not_dropped():
    matrices = [np.eye(2), np.ma.masked_equal([[7.0, -9999], [-9999, 7]], -9999)]
    for call in (
        lambda: jaxjd.jacobi(matrices),
        lambda: jaxjd.jacobi([matrices, matrices]),
        lambda: jaxjd.jacobi([list(one) for one in matrices]),
        lambda: jaxjd.separation.sobi([np.tile(one, (50, 1)) for one in matrices], runs=False),
        lambda: jaxjd.separation.cpc(np.eye(8, 2), np.ma.masked_equal(np.arange(8) % 3, 2)),
    ):
        with pytest.raises(ValueError, match="masked"):
            call()
