"""Complex input to least squares whose values call for something special."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.sets import SOLVERS, adjoint, off_rms, transformed

RNG = np.random.default_rng(0)
MIXING = RNG.normal(size=(4, 4)) + 1j * RNG.normal(size=(4, 4))
DIAGONALS = RNG.normal(size=(6, 1, 4))


@pytest.mark.parametrize("name", ["wedge", "jade", "jacobi"])
def test_a_complex_symmetric_set_gets_a_warning_unless_it_has_a_solution(name):
    with pytest.warns(UserWarning, match="complex symmetric.*joint_eig"):
        SOLVERS[name](MIXING * DIAGONALS @ MIXING.T)
    patterns = np.linalg.qr(MIXING.real)[0]
    with warnings.catch_warnings(action="error"):
        solution = SOLVERS[name](patterns * (DIAGONALS + 1j * DIAGONALS[::-1]) @ patterns.T)
    assert solution.loss < 1e-20


@pytest.mark.parametrize("compiled", [False, True])
def test_one_matrix_gets_its_eigenvectors_if_it_is_normal(compiled):
    hermitian = MIXING + adjoint(MIXING)
    matrices = np.array([hermitian, MIXING + 9 * np.eye(4)])[:, None]
    solve = jax.jit(SOLVERS["wedge"]) if compiled else SOLVERS["wedge"]
    rows, oblique = np.asarray(solve(matrices).diagonalizer)
    assert_allclose(np.abs(rows @ np.linalg.eigh(hermitian)[1])[::-1], np.eye(4), atol=1e-9)
    assert off_rms(transformed(oblique, matrices[1])) < 1e-9
