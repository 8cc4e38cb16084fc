"""Recordings that were stored in steps have the rank that they had before."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxjd import separation
from jaxjd.estimators import CSP, JADE, SOBI, CommonPCA
from tests.signals import autoregressive, least_correlation

pytestmark = pytest.mark.usefixtures("x64_off")
STEPS = 1e-7 * np.linspace(0.7, 3, 8)
STORES = {
    "decimals": lambda data: np.round(data, 1),
    "coarse": lambda data: 3 * np.round(data / 3),
    "16 bits": lambda data: np.round(50 * data).astype("i2"),
    "24 bits": lambda data: np.round(1000 * data + 4e6).astype("i4"),
    "cut off": lambda data: (10 * data).astype("i2"),
    "EDF": lambda data: STEPS * (np.round(1e-6 * data / STEPS) + 0.5),
    "single": lambda data: (0.13e-6 * np.round(data / 0.13)).astype("f4"),
    "once single": lambda data: (0.13 * np.round(data / 0.13)).astype("f4").astype("f8"),
}
FLAWS = {
    7: np.eye(8) - 1 / 8,
    6: np.vstack([np.eye(8)[:6], [0.3, 0.7, 0, 0, 0, 0, 0, 0], [0, 0, 0.2, 0.4, 0.4, 0, 0, 0]]),
    8: np.eye(8),
}


def channels(count=3000):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(8, 8)))[0]
    return autoregressive(rng, count, 8) * np.linspace(10, 50, 8) @ rotation


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("rank", FLAWS)
def test_rounding_is_no_component(store, rank):
    stored = STORES[store](channels() @ FLAWS[rank].T)
    epochs, labels = stored.reshape(30, 100, 8).mT, np.arange(30) % 2
    assert SOBI().fit(stored).n_components_ == SOBI().fit(epochs).rank_ == rank
    assert CSP(None).fit(epochs, labels).n_components_ == rank
    assert CommonPCA().fit(stored, np.arange(3000) % 2).rank_ == rank
    assert separation.whiten(stored, n_components=3).rank == rank


def test_baselines_gaps_and_few_samples_do_not_hide_the_steps():
    stored = np.round(channels() @ FLAWS[7], 1)
    epochs = stored.reshape(30, 100, 8).mT
    assert SOBI().fit(epochs - epochs[..., :20].mean(-1, keepdims=True)).rank_ == 7
    assert SOBI().fit(np.where(np.arange(3000)[:, None] % 500 == 1, np.nan, stored)).rank_ == 7
    assert CSP().fit([stored[:900].T, stored[900:].T], [0, 1]).rank_ == 7
    wide = channels(40)[:, :3] @ np.random.default_rng(1).normal(size=(3, 200))
    assert JADE(3).fit(np.round(wide)).rank_ == 3


@pytest.mark.parametrize("size, step", [(0.3, 1), (1, 1), (0.002, 0.001), (0.002, 0)])
def test_a_weak_source_stays(size, step):
    weak = 2**0.5 * np.sin(0.3 * np.arange(3000))[:, None]
    data = channels() @ FLAWS[7] + size * weak / 8**0.5
    data = step * np.round(data / step) if step else data
    model = SOBI().fit(data)
    assert model.rank_ == 8
    best = size / np.hypot(size, step / 12**0.5)
    assert least_correlation(model.transform(data), weak) > 0.97 * best
    assert SOBI().fit(np.vstack([data, np.zeros((30_000, 8))])).rank_ == 8


def test_switches_are_not_rounded_signals():
    sources = np.sign(np.sin(np.arange(3000)[:, None] * [0.05, 0.31] + 0.1))
    found = SOBI().fit_transform(sources @ [[1, 1], [2, 3]])
    assert least_correlation(found, sources) > 0.999


def test_real_recordings(recording):
    eeg = recording("eeg").astype(float)
    for chosen in (eeg[:, 8:20], eeg):
        size, referenced = chosen.shape[1], chosen - chosen.mean(1, keepdims=True)
        for cut, step in [(np.round, 0.01), (np.round, 5), (np.trunc, 0.01), (np.trunc, 1)]:
            ranks = [
                separation.whiten(step * cut(one / step), n_components=2).rank
                for one in (chosen, referenced)
            ]
            assert ranks == [size, size - 1]


def test_a_function_that_must_keep_the_rounding_warns_and_agrees_with_jit():
    stored = np.round(channels(600) @ FLAWS[7] / 3)
    with pytest.warns(UserWarning, match="ask for at most 7"):
        eager = separation.whiten(stored).signals
    assert_allclose(jax.jit(separation.whiten)(stored).signals, eager, atol=2e-3)
    with pytest.warns(UserWarning, match="ask for at most 7"):
        assert separation.csp(stored.reshape(6, 100, 8).mT, np.arange(6) % 2).converged
    with pytest.warns(UserWarning, match="n_components=8 is lowered"):
        assert SOBI(8).fit(stored).n_components_ == 7
