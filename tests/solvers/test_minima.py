"""`CONVERGED` promises a local minimum, also where symmetry makes the gradient vanish elsewhere."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import unitary_group

import jaxjd
from jaxjd import Status
from tests import symmetric
from tests.sets import ORTHOGONAL, SIZE, SOLVERS, adjoint, each, every_solver, exact_set, noisy_set

FAMILIES = (
    symmetric.spin,
    symmetric.chain,
    symmetric.oscillator,
    symmetric.ring,
    symmetric.box,
    symmetric.mirrored,
    symmetric.beside_noise,
)
LOSSES = dict.fromkeys(["logdet", "flury", "pham"], symmetric.logdet)
LOSSES |= dict.fromkeys(["jade", "jacobi"], symmetric.least_squares)


def at_a_maximum():
    """Return a set that the identity leaves at a stationary point, although it has a solution."""
    return symmetric.beside_noise(SIZE) * np.pad(np.ones((2, 2)), (0, 3)) + np.pad(
        np.random.default_rng(0).uniform(1, 2, (6, 3, 1)) * np.eye(3), ((0, 0), (2, 0), (2, 0))
    )


def padded(matrices):
    """Return the set as complex and filled up with weights of zero, so that all fit one batch."""
    count, size, _ = matrices.shape
    spare = np.broadcast_to(np.eye(size), (12 - count, size, size))
    return np.concatenate([matrices, spare]).astype(complex), 1.0 * (np.arange(12) < count)


@each(LOSSES)
@pytest.mark.parametrize("from_identity", [False, True])
def test_symmetric_sets_end_where_the_hessian_is_semidefinite(name, from_identity):
    size, loss = 4, LOSSES[name]
    sets = [family(size) for family in FAMILIES]
    sets = [symmetric.definite(one) for one in sets] if loss is symmetric.logdet else sets
    matrices, weights = map(np.array, zip(*map(padded, sets), strict=True))
    found = SOLVERS[name](matrices, weights=weights, init=np.eye(size) if from_identity else None)
    for one, rows in zip(sets, found.diagonalizer, strict=True):
        assert symmetric.least_curvature(loss, one + 0j, rows, name in ORTHOGONAL) > -1e-4


def test_that_check_sees_a_saddle():
    matrices = symmetric.mirrored(4)
    assert symmetric.least_curvature(symmetric.logdet, matrices, np.eye(4), False) < -1e-2


@every_solver
def test_a_start_at_a_maximum_is_left(name):
    solution = SOLVERS[name](at_a_maximum(), init=np.eye(SIZE))
    assert solution.converged and abs(solution.loss) < 1e-12


@every_solver
def test_so_is_one_pair_at_its_maximum_beside_a_block_that_takes_many_steps(name):
    matrices = symmetric.beside_noise(SIZE)
    rows = np.asarray(SOLVERS[name](matrices, init=np.eye(SIZE)).diagonalizer)
    own = rows[np.argsort(-np.linalg.norm(rows[:, :2], axis=1))[:2], :2]
    assert_allclose(np.abs(own), 0.5**0.5, atol=1e-3)


@pytest.mark.thorough
def test_joint_eig_leaves_a_maximum_too():
    solution = jaxjd.joint_eig(at_a_maximum(), init=np.eye(SIZE))
    assert solution.converged and solution.loss < 1e-20


@each(LOSSES)
def test_a_saddle_that_no_pair_shows(name):
    matrices, loss = symmetric.coupled(SIZE) + 9 * np.eye(SIZE), LOSSES[name]
    rows = SOLVERS[name](matrices, init=np.eye(SIZE)).diagonalizer
    before, after = (
        symmetric.least_curvature(loss, matrices, one, name in ORTHOGONAL)
        for one in (np.eye(SIZE), rows)
    )
    assert before < -1e-4 < after


def test_the_least_loss_of_a_spin():
    """The default start of a spin of 3/2 is stationary. The least loss of 32 starts is 7/3."""
    assert_allclose(SOLVERS["jade"](symmetric.spin(4)).loss, 7 / 3, rtol=1e-9)


@pytest.mark.parametrize("dtype", ["c16", "c8"])
def test_jacobi_reaches_it_too_although_its_sweeps_lead_to_a_saddle_with_twins(dtype):
    turns = unitary_group.rvs(4, 20, random_state=0)[:, None]
    turns[0] = np.eye(4)
    matrices = (turns @ symmetric.spin(4) @ adjoint(turns)).astype(dtype)
    assert_allclose(jaxjd.jacobi(matrices).loss, 7 / 3, rtol=1e-5)


@every_solver
def test_a_start_at_a_minimum_stays_there_and_counts_no_nudge(name):
    matrices = noisy_set(0)
    first = SOLVERS[name](matrices, tol=1e-10)
    second = SOLVERS[name](matrices, init=first)
    assert_allclose(second.diagonalizer, first.diagonalizer, atol=1e-9)
    assert second.converged and second.num_steps <= 2


def test_so_does_one_at_a_flat_minimum():
    first = jaxjd.jacobi(symmetric.ring(3))
    second = jaxjd.jacobi(symmetric.ring(3), init=first, order="init")
    assert_allclose(second.diagonalizer, first.diagonalizer, atol=1e-6)


def test_a_nudge_changes_no_other_element_of_a_batch():
    sets = np.array([noisy_set(seed) for seed in range(20)])
    mixed = np.where(np.arange(20)[:, None, None, None] % 7 == 3, at_a_maximum(), sets)
    plain, found = (jaxjd.diagonalize(one, init=np.eye(SIZE)) for one in (sets, mixed))
    ordinary = np.arange(20) % 7 != 3
    assert_array_equal(found.diagonalizer[ordinary], plain.diagonalizer[ordinary])
    assert np.abs(found.loss[~ordinary]).max() < 1e-12


def test_a_saddle_is_reported_if_no_steps_are_left():
    with pytest.warns(jaxjd.ConvergenceWarning, match="saddle"):
        solution = jaxjd.diagonalize(at_a_maximum(), init=np.eye(SIZE), max_steps=0)
    assert solution.status == Status.SADDLE and np.isfinite(solution.diagonalizer).all()


@pytest.mark.thorough
def test_the_papers_jadoc_stays_at_a_saddle_and_says_so():
    with pytest.warns(jaxjd.ConvergenceWarning, match="saddle"):
        solution = jaxjd.jadoc(at_a_maximum(), rank=SIZE, accelerate=False)
    assert solution.status == Status.SADDLE and solution.num_steps == 10


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_correlations_of_real_eeg_from_the_identity(recording, dtype):
    blocks = np.split(recording("eeg")[:, :8], 60)
    matrices = np.array([np.corrcoef(block.T) for block in blocks], dtype)
    matrices[:, range(8), range(8)] = 1
    best = SOLVERS["jade"](matrices).loss
    assert_allclose(SOLVERS["jade"](matrices, init=np.eye(8)).loss, best, rtol=1e-4)


@pytest.mark.parametrize(("dtype", "error"), [("f8", 1e-4), ("f4", 1e-2)])
def test_a_flat_direction_of_three_components_is_held_still(dtype, error):
    """The reference is the pseudo-inverse of the Hessian, in the three angles of a rotation."""
    matrices = symmetric.ring(3)
    start = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    rows = np.asarray(SOLVERS["jade"](matrices, init=start, tol=1e-12).diagonalizer)

    def score(matrices):
        diagonals = SOLVERS["jade"](matrices, init=rows, order="init").diagonals
        return diagonals[0, 0] ** 2

    def rotated(angles, matrices):
        skew = jax.numpy.cross(angles, np.eye(3))
        moved = (np.eye(3) + skew + skew @ skew / 2) @ rows
        return jax.numpy.einsum("in,knm,im->ki", moved, matrices, moved)

    def objective(angles, matrices):
        return -(rotated(angles, matrices) ** 2).sum()

    @jax.jit
    @jax.grad
    def expected(changed):
        hessian = jax.hessian(objective)(np.zeros(3), matrices)
        angles = -jax.numpy.linalg.pinv(hessian, 1e-6) @ jax.grad(objective)(np.zeros(3), changed)
        return rotated(angles, changed)[0, 0] ** 2

    assert_allclose(
        jax.jit(jax.grad(score))(matrices.astype(dtype)), expected(matrices), atol=error
    )


@pytest.mark.parametrize("name", ["jade", "jacobi"])
def test_matrices_that_add_up_to_the_identity_start_at_their_eigenvectors(name):
    """So do the populations of the atoms of a molecule. Their mean is rounding noise."""
    matrices = exact_set(0)[0]
    matrices[3:] = np.eye(5) - matrices[:3] + 1e-14 * noisy_set(1)[:3]
    assert SOLVERS[name](matrices).num_steps <= 2
