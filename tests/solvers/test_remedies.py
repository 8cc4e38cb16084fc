"""Following the remedy that a message names leads to the right answer."""

import re

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxjd
from jaxjd import Status
from jaxjd.metrics import amari_index
from tests.sets import COUNT, ORTHOGONAL, SIZE, SOLVERS, exact_set, off_rms, transformed

pytestmark = pytest.mark.usefixtures("x64_off")


def refusal(solver, matrices, **options):
    with pytest.raises(ValueError) as caught:
        solver(matrices, **options)
    return str(caught.value)


def named_call(message):
    """Return the keywords of the `diagonalize` call that a message recommends."""
    assert "diagonalize with criterion='least_squares'" in message
    return {"criterion": "least_squares", "orthogonal": "orthogonal=True" in message}


def with_power(name, power):
    """Return an exact set, and its mixing, in which one component of one matrix has this power."""
    mixing = exact_set(0, orthogonal=name in ORTHOGONAL)[1]
    powers = np.random.default_rng(0).uniform(1, 2, (COUNT, 1, SIZE))
    powers[2, 0, 1] = power
    return (mixing * powers) @ mixing.T, mixing


@pytest.mark.parametrize("name", ["logdet", "flury", "pham", "jadoc"])
def test_an_indefinite_matrix(name):
    matrices, mixing = with_power(name, -1)
    solution = jaxjd.diagonalize(matrices, **named_call(refusal(SOLVERS[name], matrices)))
    assert amari_index(solution.diagonalizer @ mixing) < 1e-3


@pytest.mark.parametrize("name", ["logdet", "flury"])
def test_a_singular_matrix(name):
    matrices, mixing = with_power(name, 0)
    message = refusal(SOLVERS[name], matrices)
    assert (
        amari_index(jaxjd.diagonalize(matrices, **named_call(message)).diagonalizer @ mixing) < 1e-3
    )
    assert "add a small multiple of the mean matrix" in message
    matrices[2] += 1e-3 * matrices.mean(0)
    assert amari_index(SOLVERS[name](matrices).diagonalizer @ mixing) < 1e-3


@pytest.mark.parametrize("name", ["logdet", "wedge"])
def test_a_shared_null_space(name):
    mixing = exact_set(0, orthogonal=False)[1][:, :3]
    matrices = (mixing * np.random.default_rng(0).uniform(1, 2, (COUNT, 1, 3))) @ mixing.T
    count = int(re.search(r"pass n_components=(\d)", refusal(SOLVERS[name], matrices))[1])
    assert amari_index(SOLVERS[name](matrices, n_components=count).diagonalizer @ mixing) < 1e-3


def test_float32_that_is_too_coarse():
    matrices, mixing = with_power("logdet", 1e-8)
    assert "pass them as a NumPy array" in refusal(jaxjd.diagonalize, matrices.astype("f4"))
    assert amari_index(jaxjd.diagonalize(matrices).diagonalizer @ mixing) < 1e-3


@pytest.mark.parametrize("name", ["logdet", "uwedge"])
def test_asymmetric_noise(name):
    matrices, mixing = with_power(name, 1)
    matrices = matrices + 1e-3 * np.random.default_rng(0).normal(size=matrices.shape)
    message = refusal(SOLVERS[name], matrices)
    assert "jacobi" not in message
    symmetric = eval(re.search(r"pass (\(matrices.*?/ 2)", message)[1], {"matrices": matrices})
    assert amari_index(SOLVERS[name](symmetric).diagonalizer @ mixing) < 0.3


def test_skew_symmetric_matrices():
    axes = exact_set(0, size=4)[1]
    blocks = [np.kron(np.diag(speeds), [[0, 1], [-1, 0]]) for speeds in ([1, 2], [3, -1])]
    skew = axes @ np.array(blocks) @ axes.T
    message = refusal(SOLVERS["wedge"], skew)
    assert "skew-symmetric" in message and "pass matrices.astype(complex)" in message
    solution = SOLVERS["wedge"](skew.astype(complex))
    assert off_rms(transformed(solution.diagonalizer, skew)) < 1e-6
    assert np.abs(solution.diagonals.imag).min() > 0.1


def indefinite_pair(seed):
    noise = np.random.default_rng(seed).normal(size=(2, 4, 4))
    pair = noise + noise.mT
    return pair, np.abs(scipy.linalg.eigvals(*pair).imag).max() > 0


@pytest.mark.parametrize("name", ["wedge", "ffdiag", "uwedge"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_pair_has_no_solution_exactly_if_its_eigenvalues_are_complex(name, dtype):
    pairs, unsolvable = map(np.array, zip(*map(indefinite_pair, range(40)), strict=True))
    # A third matrix in their span changes nothing.
    sets = np.concatenate([pairs, pairs[:, :1] - 2 * pairs[:, 1:]], 1).astype(dtype)
    with jax.enable_x64(dtype == "f8"):
        statuses = np.asarray(
            jax.jit(lambda given: SOLVERS[name](given, max_steps=1000).status)(sets)
        )
    assert 0 < unsolvable.sum() < 40
    assert statuses.tolist() == (unsolvable * Status.NO_SOLUTION).tolist()


def test_a_pair_without_a_solution_warns_and_keeps_its_best_point():
    with pytest.warns(jaxjd.ConvergenceWarning, match="complex generalized eigenvalues"):
        solution = SOLVERS["wedge"](indefinite_pair(0)[0])
    assert solution.status == Status.NO_SOLUTION and np.isfinite(solution.diagonalizer).all()
    assert SOLVERS["jade"](indefinite_pair(0)[0]).converged
