"""Training through a solver or a separator, with x64 off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxjd
from jaxjd import separation
from tests.paths import on_fastest_path, on_path
from tests.sets import SOLVERS

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("x64_off")]
LABELS = np.arange(6) % 3


def covariances(epochs):
    return epochs @ epochs.mT / epochs.shape[-1]


def joined(epochs):
    return jnp.moveaxis(epochs, -2, -1).reshape(len(epochs), -1, 3)


#: Each maps epochs (batch, 6, 3, times) to a result, and that to features (batch, 3).
LAYERS = {
    "logdet": (
        lambda epochs: jaxjd.diagonalize(covariances(epochs)),
        lambda found: jnp.log(found.diagonals[:, 0]) + jnp.linalg.inv(found.mixing)[:, 0],
    ),
    "subspace": (
        lambda epochs: jaxjd.diagonalize(covariances(epochs), n_components=2),
        lambda found: found.diagonalizer[:, 0] + found.loss[:, None],
    ),
    "sobi": (
        lambda epochs: separation.sobi(joined(epochs), lags=2),
        lambda found: jnp.log(jnp.mean(found.sources**4, 1)) + found.unmixing[:, 0],
    ),
    "csp": (
        lambda epochs: separation.csp(epochs, LABELS),
        lambda found: (
            jnp.log(found.sources.var(-1)[:, 0] / found.variances[:, 0]) + found.mixing[:, 0]
        ),
    ),
    "cpc": (
        lambda epochs: separation.cpc(joined(epochs), np.repeat(LABELS, 40)),
        lambda found: jnp.log(found.variances[:, 0]) + found.components[:, 0],
    ),
}


@pytest.mark.parametrize(
    ("name", "path", "compiled"),
    [("logdet", "engine", False), ("sobi", "engine", False), ("logdet", "jax", True)]
    + [(name, "engine", True) for name in LAYERS],
)
def test_a_failed_member_spoils_neither_the_layer_before_nor_the_one_after(name, path, compiled):
    rng, (layer, features) = np.random.default_rng(0), LAYERS[name]
    good = np.float32(rng.uniform(0.5, 2, (3, 6, 3, 1)) * rng.normal(size=(3, 6, 3, 40)))
    bad = good * np.float32([1, 0, 1])[:, None, None, None]
    parameters = np.float32(np.eye(3) + 0.1 * rng.normal(size=(3, 3))), np.float32([1, 2, 3])

    def loss(parameters, epochs):
        found = jaxjd.fill_failed(layer(parameters[0] @ epochs))
        scores = jnp.tanh(0.1 * features(found) @ parameters[1])
        return jnp.sum(jnp.where(found.converged & np.bool_([1, 0, 1]), scores, 0)), found.status

    gradient = jax.grad(loss, has_aux=True)
    with on_path(path) if path == "jax" else on_fastest_path():
        gradient = jax.jit(gradient) if compiled else gradient
        (actual, status), (expected, _) = gradient(parameters, bad), gradient(parameters, good)
    assert (status > jaxjd.Status.STALLED).tolist() == [False, True, False]
    for ours, theirs in zip(actual, expected, strict=True):
        assert np.abs(theirs).max() > 1e-3
        assert_allclose(ours, theirs, rtol=1e-5)


def test_grad_without_jit_does_not_raise_for_matrices_that_it_does_not_trace():
    def loss(head):
        return jnp.sum(
            jaxjd.fill_failed(jaxjd.diagonalize(np.zeros((2, 3, 3)))).diagonalizer @ head
        )

    assert_array_equal(jax.grad(loss)(np.ones(3)), 1)
    with pytest.raises(ValueError, match="all zero"):
        loss(np.ones(3))


def masked_covariances(dtype):
    rng = np.random.default_rng(0)
    frames = jnp.asarray(rng.normal(size=(10, 200, 4)) * rng.uniform(0.5, 2, (10, 1, 4)), dtype)
    matrices = (frames * jnp.asarray(rng.uniform(size=(10, 200, 1)), dtype)).mT @ frames
    assert (matrices != matrices.mT).any()
    return matrices


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_symmetric_up_to_its_own_rounding(dtype):
    matrices = masked_covariances(dtype)
    wide = np.asarray(matrices, "f4")
    expected = jaxjd.diagonalize(0.5 * (wide + wide.mT))
    for solution in (jax.jit(jaxjd.diagonalize)(matrices), jaxjd.diagonalize(np.asarray(matrices))):
        assert solution.converged
        assert_allclose(solution.diagonalizer, expected.diagonalizer, atol=1e-6)
    assert_allclose(
        jaxjd.metrics.logdet_loss(matrices, expected.diagonalizer), expected.loss, rtol=1e-3
    )
    assert separation.csp(matrices, np.arange(10) % 2).sources.shape == (10, 4, 4)
    gradient = jax.grad(lambda matrices: jaxjd.diagonalize(matrices).loss)(matrices)
    assert gradient.dtype == dtype and np.isfinite(gradient.astype("f4")).all() and gradient.any()
    with pytest.raises(ValueError, match=r"matrices\[3\] is not symmetric"):
        jaxjd.diagonalize(matrices.at[3, 0, 1].add(0.15 * matrices[3].max()))


def gradient_errors(name, sets, path):
    """Return the relative errors of gradients in float32, against float64 in the same minimum."""
    probe = np.random.default_rng(0).normal(size=sets.shape[-2:]).astype("f4")

    def score(matrices, **options):
        solution = SOLVERS[name](matrices, **options)
        value = jnp.sum((solution.diagonalizer @ probe) ** 4) + jnp.sum(jnp.log(solution.diagonals))
        return value, solution.diagonalizer

    slope = jax.jit(jax.grad(score, has_aux=True))
    with on_path(path):
        actual, rows = jax.device_get(slope(sets))
    with on_fastest_path(), jax.enable_x64(True):
        exact = np.asarray(slope(sets.astype(float), init=rows.astype(float), tol=1e-13)[0])
    errors, sizes = (np.sum((one + one.mT) ** 2, (1, 2, 3)) for one in (actual - exact, exact))
    return np.sqrt(errors / sizes)


@pytest.mark.parametrize(
    ("name", "path"),
    [(name, "engine") for name in ("logdet", "flury", "jade", "wedge")]
    + [("logdet", "jax"), ("jade", "jax")],
)
def test_the_gradients_of_real_sets_are_within_a_percent(recording, name, path):
    rng, signal = np.random.default_rng(0), recording("eeg").astype(float)
    windows = [
        signal[first : first + 2560, rng.permutation(32)[:8]].reshape(10, 256, 8)
        for first in rng.integers(0, len(signal) - 2560, 1000)
    ]
    pixels = recording("jasper_ridge").reshape(10, 250, 198) / 5000
    windows += [pixels[..., first : first + 8] for first in range(0, 190, 2)]
    sets = [covariances((window - window.mean(1, keepdims=True)).mT) for window in windows]
    of_eeg, of_image = np.split(gradient_errors(name, np.array(sets, "f4"), path), [1000])
    assert np.mean(of_eeg < 0.01) >= 0.995
    assert np.mean(of_image < 0.01) >= 0.95
