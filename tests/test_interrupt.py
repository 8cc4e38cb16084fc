"""Ctrl-C stops a long eager call, and `progress=True` follows it."""

import _thread
import re
import signal
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxjd
from jaxjd import separation
from jaxjd._solvers import watching
from tests.paths import on_path
from tests.sets import SOLVERS, noisy_set

pytestmark = pytest.mark.thorough


@pytest.fixture(autouse=True)
def _ctrl_c_raises():
    """A process that was started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def unrelated(*shape):
    signals = np.random.default_rng(0).normal(size=(*shape, 2 * shape[-1]))
    return signals @ signals.mT


def interrupted_midway(solve, monkeypatch):
    """Press Ctrl-C once a step is done, and return how the solve that was left behind ended."""
    started, start = [], watching._start

    def press(notes, *_):
        if notes.num_steps > 0 or notes.members_done > 0:
            _thread.interrupt_main()

    monkeypatch.setattr(watching, "_draw", press)
    monkeypatch.setattr(
        watching, "_start", lambda *given: started.append(start(*given)) or started[0]
    )
    with pytest.raises(KeyboardInterrupt):
        solve()
    monkeypatch.undo()
    return started[0]


@pytest.mark.parametrize(
    ("name", "shape"), [("pham", (20, 150)), ("uwedge", (20, 150)), ("logdet", (3000, 6, 24))]
)
def test_ctrl_c_ends_the_solve_and_the_next_call_works(name, shape, path, monkeypatch):
    matrices = unrelated(*shape)
    left = interrupted_midway(lambda: SOLVERS[name](matrices, tol=0, progress=True), monkeypatch)
    if path == "engine":
        assert "interrupted" in str(left.exception())
    else:
        assert np.any(left.result().status == jaxjd.Status.MAX_STEPS)
        assert np.max(left.result().num_steps) < 1000
    assert jaxjd.jacobi([[[2.0, 1], [1, 2]]]).converged


def test_without_a_bar_ctrl_c_ends_it_too(path, monkeypatch):
    matrices, ended, start = unrelated(20, 150), [], watching._start

    def start_and_press(*given):
        ended.append(start(*given))
        threading.Timer(0.05, _thread.interrupt_main).start()
        return ended[0]

    monkeypatch.setattr(watching, "_start", start_and_press)
    with pytest.raises(KeyboardInterrupt):
        jaxjd.pham(matrices, tol=0)
    assert ended[0].exception() or ended[0].result().status == jaxjd.Status.MAX_STEPS


def test_a_call_that_is_interrupted_in_its_compile_never_starts(monkeypatch):
    matrices, ended, start = unrelated(400, 5, 17), [], watching._start

    def start_and_press(*given):
        ended.append(start(*given))
        _thread.interrupt_main()
        return ended[0]

    monkeypatch.setattr(watching, "_start", start_and_press)
    with on_path("jax"), pytest.raises(KeyboardInterrupt):
        jaxjd.jacobi(matrices)
    assert isinstance(ended[0].exception(), CancelledError)


def test_another_thread_solves_by_itself(monkeypatch):
    """So one that is a daemon does not hold up the exit."""
    monkeypatch.setattr(watching, "_start", None)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(jaxjd.diagonalize, noisy_set(0, 10, 64)).result().converged


def test_a_solve_that_fails_is_not_called_done(capsys):
    with pytest.warns(jaxjd.ConvergenceWarning):
        jaxjd.diagonalize(noisy_set(0), max_steps=1, progress=True)
    assert f"[{' ' * 40}] stopped at step 1" in capsys.readouterr().err


def test_a_long_call_on_few_complex_matrices_is_watched(monkeypatch):
    monkeypatch.setattr(watching, "_start", lambda *_: _thread.interrupt_main() or time.sleep(1))
    with pytest.raises(KeyboardInterrupt):
        jaxjd.pham(unrelated(4, 70).astype(complex))


def test_a_small_call_starts_no_thread(monkeypatch):
    monkeypatch.setattr(watching, "_start", None)
    assert jaxjd.diagonalize(noisy_set(0, 20, 32)).converged


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.usefixtures("x64_off")
def test_the_bar_changes_no_result(dtype, path, capsys):
    matrices = np.array([noisy_set(seed, 5, 6) for seed in range(3)], dtype)
    plain = jaxjd.diagonalize(matrices)
    assert not capsys.readouterr().err
    shown = jaxjd.diagonalize(matrices, progress=True)
    assert re.search(
        rf"\r\[#{{40}}\] done at step {plain.num_steps.max()} *\n$", capsys.readouterr().err
    )
    assert shown.diagonalizer.dtype == np.float32
    assert_array_equal(shown.num_steps, plain.num_steps)
    np.testing.assert_allclose(shown.diagonalizer, plain.diagonalizer, atol=1e-6)


def test_the_bar_moves_while_the_solve_runs(path, capsys, monkeypatch):
    monkeypatch.setattr(watching, "_REFRESH_SECONDS", 1e-3)
    jaxjd.diagonalize(unrelated(20, 100), progress=True)
    assert len(set(re.findall(r"\] step (\d+), error", capsys.readouterr().err))) > 3


def test_under_a_transformation_there_is_no_bar_and_no_callback(capsys):
    solve = jax.jit(lambda given: jaxjd.diagonalize(given, progress=True).loss)
    assert "callback" not in jax.export.export(solve)(noisy_set(0, 3, 4)).mlir_module()
    assert np.isfinite(jax.grad(solve)(noisy_set(0, 3, 4))).all()
    assert not capsys.readouterr().err


RECORDING = np.random.default_rng(0).laplace(size=(2000, 3)).cumsum(0)


@pytest.mark.parametrize(
    "call",
    [
        *(
            lambda solver=solver, **bar: solver(noisy_set(0, 3, 4), **bar)
            for solver in (jaxjd.pham, jaxjd.jacobi, jaxjd.ffdiag, jaxjd.uwedge, jaxjd.jadoc)
        ),
        lambda **bar: jaxjd.jadoc(noisy_set(0, 3, 4), accelerate=False, **bar),
        lambda **bar: jaxjd.joint_eig(np.diag([1.0, 2])[None], **bar),
        lambda **bar: separation.sobi(RECORDING, **bar),
        lambda **bar: separation.jade(RECORDING, **bar),
        lambda **bar: separation.nonstationary(RECORDING, **bar),
        lambda **bar: separation.spectral(RECORDING, **bar),
        lambda **bar: separation.csp(RECORDING.reshape(20, 100, 3).mT, np.arange(20) % 3, **bar),
        lambda **bar: separation.cpc(RECORDING, np.arange(2000) % 3, **bar),
    ],
)
def test_solvers_and_separators_take_it(call, capsys):
    call(progress=True)
    assert "done at" in capsys.readouterr().err
