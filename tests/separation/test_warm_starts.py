"""The separators and `csp` start from earlier filters, and follow their order and signs."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxjd import separation
from jaxjd.estimators import SOBI
from tests.signals import labelled_epochs, mixture

pytestmark = pytest.mark.usefixtures("x64_off")
DATA = mixture()[0]
SHUFFLE = np.array([[0, -2, 0], [0, 0, 1], [-1e-3, 0, 0]])


@pytest.mark.parametrize("name", ["adaptive", "sobi", "jade", "nonstationary", "spectral"])
def test_a_separator_follows_its_init(name):
    separate = getattr(separation, name)
    first = separate(DATA)
    again = separate(DATA, init=SHUFFLE @ first.unmixing, order="init")
    assert_allclose(again.sources, first.sources @ np.sign(SHUFFLE).T, atol=5e-3)
    assert_allclose(again.unmixing @ again.mixing, np.eye(3), atol=1e-5)
    assert_allclose(separate(DATA, init=again).unmixing, first.unmixing, atol=1e-3)


@pytest.mark.parametrize("name", ["sobi", "nonstationary"])
def test_the_solver_starts_there(name):
    separate = getattr(separation, name)
    first = separate(DATA)
    with pytest.warns(match="no convergence"):
        unmoved = separate(DATA, init=first.unmixing + 0.01, order="init", max_steps=0)
    assert_allclose(unmoved.unmixing, first.unmixing, atol=0.1)
    assert abs(unmoved.unmixing - first.unmixing).max() > 1e-3


def test_complex_sources_keep_their_phases():
    data = DATA + 1j * mixture(seed=1)[1] @ mixture()[2].T
    init = np.exp([[1j], [2j], [3j]]) * np.asarray(separation.sobi(data).unmixing)[::-1]
    assert_allclose(separation.sobi(data, init=init, order="init").unmixing, init, atol=1e-4)


def test_a_batch_takes_one_init_or_one_for_each_and_an_estimator_will_do():
    batch, model = DATA.reshape(2, 2000, 3), SOBI().fit(DATA)
    shared = separation.sobi(batch, init=model, order="init")
    assert_allclose(shared.unmixing @ model.mixing_, [np.eye(3)] * 2, atol=0.3)
    own = np.asarray(shared.unmixing) * [[[1]], [[-1]]]
    assert_allclose(separation.sobi(batch, init=own, order="init").unmixing, own, atol=1e-4)
    drawn = separation.bootstrap(jax.random.key(0), DATA, init=own[1], order="init", num_draws=3)
    assert_allclose(drawn.unmixing @ model.mixing_, [-np.eye(3)] * 3, atol=0.3)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("count", [1, 2])
def test_csp_stays_with_its_sources_from_one_minibatch_to_the_next(n_classes, count):
    rng, labels = np.random.default_rng(0), np.arange(60) % n_classes
    batches = rng.normal(size=(12, 60, 6, 200)) * (1 + 0.5 * np.eye(6)[labels])[..., None]
    solve = functools.partial(separation.csp, labels=labels, n_components=count)
    assert len({int(abs(solve(batch).unmixing[0]).argmax()) for batch in batches}) > 1
    first = found = solve(batches[0])
    for batch in batches:
        found = solve(batch, init=found, order="init")
        assert_allclose(found.unmixing, first.unmixing, atol=0.2)
        assert_allclose(found.variances, first.variances, rtol=0.15)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["csp", "sobi"])
def test_a_compiled_layer_follows_too_and_has_the_gradient(name):
    epochs, labels, _ = labelled_epochs(3)
    data = epochs if name == "csp" else mixture(1000, 5, noise=0.1)[0]
    solve = functools.partial(getattr(separation, name), n_components=2)
    solve = functools.partial(solve, labels=labels) if name == "csp" else solve
    direction = np.random.default_rng(0).normal(size=data.shape)

    def score(data, init):
        return (solve(data, init=init, order="init").unmixing[0] ** 3).sum()

    with jax.enable_x64(True):
        init = -solve(data).unmixing[::-1]
        value, gradient = jax.jit(jax.value_and_grad(score))(data, init)
        ahead, behind = (score(data + step * direction, init) for step in (1e-4, -1e-4))
        assert_allclose(value, (init[0] ** 3).sum(), rtol=1e-5)
        assert_allclose(np.vdot(gradient, direction), (ahead - behind) / 2e-4, rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": "init"}, "needs an init"),
        ({"init": np.eye(3), "order": "other"}, "order"),
        ({"init": np.eye(2, 3)}, "must hold 3 filters of 3 channels"),
        ({"init": np.ones((3, 3))}, "linearly dependent"),
        ({"init": np.zeros((3, 3))}, "linearly dependent"),
        ({"init": np.full((3, 3), np.nan)}, "finite"),
        ({"init": 1j * np.eye(3)}, "complex"),
        ({"init": [np.eye(3)] * 2}, "shape"),
    ],
)
def test_a_bad_init_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        separation.sobi(DATA, **options)
