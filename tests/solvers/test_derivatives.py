"""Implicit derivatives against finite differences and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxjd
from jaxjd._numerics.minres import minres
from tests.paths import on_path
from tests.sets import COUNT, SIZE, SOLVERS, adjoint, each, exact_set, noisy_set, normal

LAYERS = {
    **SOLVERS,
    "jadoc_cut": functools.partial(jaxjd.jadoc, rank=2),
    "jadoc_paper": functools.partial(jaxjd.jadoc, rank=2, accelerate=False, max_steps=20_000),
}
#: One solver for each stationarity condition.
CRITERIA = ["logdet", "flury", "wedge", "jade", "jadoc_cut", "acdc"]
WEIGHTS = np.linspace(1, 2, COUNT)


@pytest.fixture(scope="module")
def path():
    """`tests/engine` compares the gradients of the paths, so few tests here run on both."""


def fields(name, **options):
    """Return a function from matrices and weights to the four differentiable fields."""

    def layer(matrices, weights):
        solution = LAYERS[name](matrices, weights=weights, tol=1e-13, **options)
        return solution.diagonalizer, solution.diagonals, solution.mixing, solution.loss

    return layer


def far_from_diagonalizable(name, complex_):
    """Return a point and a direction. Least squares gets asymmetric matrices."""
    rng = np.random.default_rng(0)
    matrices, direction = (
        noisy_set(0, noise=2, complex_=complex_),
        normal(rng, (COUNT, SIZE, SIZE), complex_),
    )
    if name in ("wedge", "jade", "jacobi"):
        matrices = matrices + 0.3 * normal(rng, matrices.shape, complex_)
    else:
        direction = direction + adjoint(direction)
    return (matrices, WEIGHTS), (direction, rng.normal(size=COUNT))


def central_difference(function, point, direction, step=1e-4):
    """The five-point rule, whose error is of fourth order."""

    def at(offset):
        return function(*jax.tree.map(lambda x, dx: x + offset * step * dx, point, direction))

    return jax.tree.map(
        lambda far_back, back, ahead, far: (far_back - 8 * back + 8 * ahead - far) / (12 * step),
        *map(at, (-2, -1, 1, 2)),
    )


def relative_error(actual, expected):
    return np.linalg.norm(np.ravel(actual - expected)) / np.linalg.norm(np.ravel(expected))


def check_first_derivatives(function, point, direction):
    expected = central_difference(function, point, direction)
    for actual, wanted in zip(jax.jvp(function, point, direction)[1], expected, strict=True):
        assert relative_error(actual, wanted) < 1e-5
    outputs, pull_back = jax.vjp(function, *point)
    rng = np.random.default_rng(1)
    for field, wanted in enumerate(expected):
        cotangents = [jnp.zeros_like(output) for output in outputs]
        cotangents[field] += normal(rng, wanted.shape, np.iscomplexobj(wanted))
        actual = ravel_pytree(jax.tree.map(jnp.multiply, pull_back(tuple(cotangents)), direction))[
            0
        ]
        assert_allclose(actual.sum().real, np.sum(cotangents[field] * wanted).real, rtol=1e-5)


@each(LAYERS, thorough=("acdc", "jadoc", "jadoc_cut", "jadoc_paper"))
@pytest.mark.parametrize("complex_", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_forward_and_reverse_match_central_differences(name, complex_):
    check_first_derivatives(fields(name), *far_from_diagonalizable(name, complex_))


@pytest.mark.parametrize("name", ["logdet", pytest.param("jade", marks=pytest.mark.thorough)])
def test_so_they_do_on_the_jax_path(name):
    with on_path("jax"):
        check_first_derivatives(fields(name), *far_from_diagonalizable(name, False))


@pytest.mark.thorough
@pytest.mark.parametrize("n_components", [SIZE, 4])
def test_derivatives_of_phases_that_follow_the_start(n_components):
    point, direction = far_from_diagonalizable("logdet", True)
    rows = fields("logdet", n_components=n_components)(*point)[0]
    start = (rows[::-1] + 0.05 * normal(np.random.default_rng(0), rows.shape, True)) * 1j
    layer = fields("logdet", n_components=n_components, init=start, order="init")
    check_first_derivatives(layer, point, direction)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "complex_"),
    [("logdet", True), ("wedge", False), ("jacobi", True), ("jadoc_cut", False), ("acdc", True)],
)
def test_derivatives_with_n_components(name, complex_):
    check_first_derivatives(fields(name, n_components=4), *far_from_diagonalizable(name, complex_))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "complex_", "n_components"),
    [
        ("logdet", True, 4),
        ("flury", False, None),
        ("wedge", False, None),
        ("jacobi", False, None),
        ("jadoc_cut", True, None),
        ("jadoc_cut", False, 4),
        ("acdc", False, 4),
    ],
)
def test_second_derivatives(name, complex_, n_components):
    point, direction = far_from_diagonalizable(name, complex_)

    def score(*arguments):
        return jnp.sum(
            jnp.sin(ravel_pytree(fields(name, n_components=n_components)(*arguments))[0])
        ).real

    gradient = jax.jit(jax.grad(score, (0, 1)))
    expected = central_difference(gradient, point, direction)
    for actual, wanted in zip(jax.jvp(gradient, point, direction)[1], expected, strict=True):
        assert relative_error(actual, wanted) < 1e-5


@pytest.mark.thorough
def test_the_derivative_in_jadocs_regularization_alone():
    (matrices, weights), _ = far_from_diagonalizable("jadoc", False)
    check_first_derivatives(
        lambda ridge: fields("jadoc_cut", regularization=ridge)(matrices, weights), (0.7,), (1.0,)
    )


@pytest.mark.thorough
def test_reverse_over_reverse_through_jadocs_default():
    (matrices, _), (direction, _) = far_from_diagonalizable("jadoc", False)
    slope = jax.jit(
        jax.grad(lambda x: jaxjd.jadoc(matrices + x * direction, rank=2).diagonalizer[0, 0])
    )
    assert_allclose(
        jax.grad(slope)(0.0), central_difference(slope, (0.0,), (1.0,), 1e-3), rtol=1e-3
    )


@pytest.mark.thorough
@each(SOLVERS)
def test_one_matrix_has_the_derivative_of_eigh(name):
    (matrices, _), (direction, _) = far_from_diagonalizable("logdet", False)

    def ours(matrix):
        solution = SOLVERS[name](matrix[None], tol=1e-13)
        return solution.diagonals[0], solution.diagonalizer**2

    def reference(matrix):
        values, vectors = jnp.linalg.eigh(matrix)
        return values[::-1], vectors.T[::-1] ** 2

    actual, expected = (
        jax.jvp(function, (matrices[0],), (direction[0],))[1] for function in (ours, reference)
    )
    assert_allclose(ravel_pytree(actual)[0], ravel_pytree(expected)[0], atol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options", [{"rank": 2}, {"rank": 4}, {"rank": 7}, {"rank": 2, "n_components": 5}]
)
def test_singular_covariances_with_repeated_zero_eigenvalues(options):
    """Each has rank 3 of 7, and all share a null space when `n_components` is given."""
    samples, direction = np.random.default_rng(0).normal(size=(2, COUNT, 7, 3))
    embedding = np.eye(7) * (np.arange(7) < options.get("n_components", 7))

    def layer(samples):
        solution = jaxjd.jadoc(embedding @ samples @ samples.mT @ embedding, tol=1e-13, **options)
        return solution.diagonalizer, solution.diagonals, solution.loss

    check_first_derivatives(layer, (samples,), (direction,))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["logdet", "flury", "wedge", "jade", "jadoc"])
def test_proportional_profiles_leave_the_other_components_their_gradient(name):
    rng = np.random.default_rng(0)
    mixing = exact_set(0)[1]
    powers = rng.uniform(1, 2, (COUNT, 1, SIZE)) * [100, 1, 1, 3, 9]
    powers[:, :, 2] = powers[:, :, 1]
    matrices = (mixing * powers) @ mixing.T
    generator = rng.normal(size=(SIZE, SIZE))
    if name not in ("logdet", "wedge"):
        generator = generator - generator.T

    def strongest(time):
        # Moving the mixing keeps the two profiles equal.
        move = jax.scipy.linalg.expm(time * generator)
        return jnp.sum(jnp.sin(SOLVERS[name](move @ matrices @ move.T, tol=1e-13).diagonalizer[0]))

    assert_allclose(
        jax.grad(strongest)(0.0), central_difference(strongest, (0.0,), (1.0,)), rtol=1e-4
    )
    everything = jax.grad(lambda given: jnp.sum(jnp.sin(SOLVERS[name](given).diagonalizer)))(
        matrices
    )
    assert np.abs(everything).max() < 1e3


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["logdet", "wedge", "jadoc_cut"])
def test_a_masked_failure_leaves_the_shared_gradient_intact(name):
    batch = np.array([noisy_set(seed) for seed in range(5)])
    batch[1, 0, 0, 0], batch[2, 0], batch[3] = np.nan, -batch[2, 0], 0
    keep = np.array([True, False, False, False, True])

    def score(ridge, weights, batch, keep):
        solution = LAYERS[name](batch + ridge * np.eye(SIZE), weights=weights, n_components=4)
        scores = jnp.sum(jnp.sin(solution.diagonalizer), (1, 2)) + jnp.sin(solution.loss)
        return jnp.sum(jnp.where(keep & solution.converged, scores, 0))

    gradient = jax.jit(jax.grad(score, (0, 1)))
    actual = gradient(0.0, WEIGHTS, batch, keep)
    batch[1:4] = batch[0]
    assert_allclose(
        ravel_pytree(actual)[0], ravel_pytree(gradient(0.0, WEIGHTS, batch, keep))[0], rtol=1e-9
    )


def filter_score(name, **options):
    return lambda matrices: jnp.sum(LAYERS[name](matrices, **options).diagonalizer ** 4)


def test_vmap_of_grad():
    batch, gradient = (
        np.array([noisy_set(seed) for seed in range(4)]),
        jax.grad(filter_score("logdet")),
    )
    expected = [gradient(member) for member in batch]
    assert_allclose(jax.vmap(gradient)(batch), expected, atol=1e-7)
    total = jax.grad(lambda batch: jax.vmap(filter_score("logdet"))(batch).sum())
    assert_allclose(total(batch), expected, atol=1e-7)


@pytest.mark.thorough
@each(CRITERIA)
def test_default_single_precision_gradients_are_good_in_any_unit(name):
    matrices = noisy_set(0, noise=1)
    expected = jax.grad(filter_score(name, tol=1e-13))(matrices)
    for unit in (1, 1e-26, 1e12):
        actual = jax.grad(filter_score(name))((unit * matrices).astype("f4"))
        assert relative_error(np.asarray(actual, float) * unit, expected) < 5e-3


@pytest.mark.thorough
def test_the_papers_stopping_rule_gives_a_usable_gradient():
    matrices = noisy_set(0, noise=1)
    actual = jax.grad(filter_score("jadoc_paper", max_steps=None))(matrices)
    assert relative_error(actual, jax.grad(filter_score("jadoc_cut", tol=1e-13))(matrices)) < 0.05


@pytest.mark.thorough
def test_jadoc_does_not_stop_early_when_differentiated():
    matrices = jaxjd.simulate.rotated(jax.random.key(0), 10, 80, 0.7).matrices
    value, gradient = jax.value_and_grad(filter_score("jadoc_cut"))(matrices)
    expected = jax.value_and_grad(filter_score("jadoc_cut", tol=1e-7))(matrices)
    assert_allclose(value, expected[0], rtol=1e-6)
    assert relative_error(gradient, expected[1]) < 1e-3


@pytest.mark.thorough
def test_a_gradient_needs_a_few_copies_of_the_input_unlike_an_unrolled_iteration():
    # With many matrices, what the solver keeps of the size of one matrix hardly counts.
    matrices = noisy_set(0, count=64, size=16)

    def unrolled(matrices):
        start = jnp.eye(matrices.shape[-1]), matrices
        # Fewer sweeps than a solve takes.
        rows, _ = jax.lax.fori_loop(0, 3, lambda _, both: jaxjd.kernels.pham_sweep(*both), start)
        return jnp.sum(rows**4)

    def copies(score):
        """Return what the forward pass saves, and the gradient's scratch, in sizes of the input."""
        saved = jax.tree.leaves(jax.eval_shape(lambda given: jax.vjp(score, given)[1], matrices))
        plan = jax.jit(jax.grad(score)).lower(matrices).compile().memory_analysis()
        saved_bytes = sum(array.size * array.dtype.itemsize for array in saved)
        return np.array([saved_bytes, plan.temp_size_in_bytes]) / matrices.nbytes

    # The solver takes up to 13 copies, and each unrolled sweep about 65.
    limit = 30
    with on_path("jax"):
        assert copies(filter_score("logdet")).max() < limit
    assert copies(unrolled).min() > limit


def test_minres_solves_an_indefinite_system():
    rng = np.random.default_rng(0)
    matrix, target, scales = rng.normal(size=(9, 9)), rng.normal(size=9), rng.uniform(1, 5, 9)
    matrix += matrix.T
    solution = minres(
        lambda x: matrix @ x, jnp.asarray(target), lambda x: scales * x, 1e-13, 1e-12, 100
    )
    assert_allclose(solution, np.linalg.solve(matrix, target), atol=1e-10)


@pytest.mark.parametrize("blur", [0, 1e-9])
def test_minres_gives_the_pseudo_inverse_of_a_singular_system(blur):
    rng = np.random.default_rng(0)
    axes, target = np.linalg.qr(rng.normal(size=(30, 30)))[0], rng.normal(size=30)
    values = np.r_[blur * rng.normal(size=4), rng.uniform(0.2, 2, 26) * rng.choice([-1, 1], 26)]
    matrix = axes * values @ axes.T
    solution = minres(lambda x: matrix @ x, jnp.asarray(target), lambda x: x, 1e-7, 1e-6, 200)
    assert_allclose(solution, np.linalg.pinv(matrix, 1e-6) @ target, atol=1e-4)
