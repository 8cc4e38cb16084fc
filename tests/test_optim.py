import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from jaxjd import optim
from tests.sets import adjoint, normal


def train(optimizer, loss, start, steps):
    def step(carry, _):
        parameters, state = carry
        gradient = jax.tree.map(jnp.conj, jax.grad(loss)(parameters))
        updates, state = optimizer.update(gradient, state, parameters)
        return (optax.apply_updates(parameters, updates), state), None

    return jax.lax.scan(step, (start, optimizer.init(start)), length=steps)[0][0]


def test_a_square_update_is_the_matrix_exponential():
    first, second = np.random.default_rng(0).normal(size=(2, 4, 4))
    rows, skew = np.linalg.qr(first)[0], second - second.T
    updates, _ = optim.exponential_update().update((skew + first @ first.T) @ rows, (), rows)
    assert_allclose(rows + updates, scipy.linalg.expm(skew) @ rows, atol=1e-13)


@pytest.mark.parametrize(("shape", "dtype"), [((2, 5), "f4"), ((5, 2), "f8"), ((3, 4, 4), "c8")])
def test_adam_solves_procrustes_and_stays_orthogonal(shape, dtype):
    target = normal(np.random.default_rng(0), shape, "c" in dtype).astype(dtype)
    start = np.broadcast_to(np.eye(*shape[-2:], dtype=dtype), shape)
    optimizer = optim.orthogonal(optax.adam(optax.cosine_decay_schedule(0.05, 3000)))
    result = train(optimizer, lambda rows: -jnp.sum(rows * target.conj()).real, start, 3000)
    left, _, right = np.linalg.svd(target, full_matrices=False)
    assert result.dtype == dtype
    assert_allclose(result, left @ right, atol=1e-3)
    assert_allclose(np.linalg.svd(result, compute_uv=False), 1, atol=8 * np.finfo(dtype).eps)


def test_only_some_parameters_are_orthogonal():
    optimizer = optax.partition(
        {"rows": optim.orthogonal(optax.adam(0.01)), "bias": optax.adam(0.01)},
        {"rows": "rows", "bias": "bias"},
    )
    start = {"rows": jnp.eye(3), "bias": jnp.zeros(3)}
    result = train(optimizer, lambda given: given["rows"][0, 1] + given["bias"].sum(), start, 50)
    assert_allclose(result["rows"] @ adjoint(result["rows"]), np.eye(3), atol=1e-14)
    assert result["rows"][0, 1] < -0.3 and np.all(result["bias"] < -0.4)


def test_misuse_is_named():
    with pytest.raises(ValueError, match="orthonormal rows"):
        optim.exponential_update().init(np.ones((2, 2)))
    with pytest.raises(ValueError, match="needs the parameters"):
        optim.exponential_update().update(np.eye(2), ())


def test_a_leaf_that_is_no_matrix_is_sent_to_partition():
    with pytest.raises(ValueError, match=r"shape \(3,\); use optax.partition"):
        optim.orthogonal(optax.adam(0.1)).init({"rows": jnp.eye(3), "bias": jnp.zeros(3)})


@pytest.mark.thorough
@pytest.mark.usefixtures("x64_off")
@pytest.mark.parametrize("shape", [(4, 4), (2, 6), (7, 3)])
@pytest.mark.parametrize("from_state", [False, True])
def test_lbfgs_descends_to_the_procrustes_optimum(shape, from_state):
    optimizer = optim.orthogonal(optax.lbfgs())

    @jax.jit
    def descend(target):
        def loss(rows):
            return -jnp.sum(rows * target)

        def step(carry, _):
            rows, state = carry
            value, slope = (
                optax.value_and_grad_from_state(loss)(rows, state=state)
                if from_state
                else jax.value_and_grad(loss)(rows)
            )
            updates, state = optimizer.update(
                slope, state, rows, value=value, grad=slope, value_fn=loss
            )
            return (optax.apply_updates(rows, updates), state), value

        start = jnp.eye(*shape)
        return jax.lax.scan(step, (start, optimizer.init(start)), length=60)[1]

    for target in np.random.default_rng(0).normal(size=(8, *shape)):
        left, singular, right = np.linalg.svd(target, full_matrices=False)
        # A rotation cannot change the sign of the determinant.
        singular[-1] *= np.linalg.det(left @ right) if shape[0] == shape[1] else 1
        losses = np.asarray(descend(target))
        assert np.diff(losses).max() < 1e-4
        assert losses[-1] == pytest.approx(-singular.sum(), abs=1e-3)
