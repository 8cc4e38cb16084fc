"""The kernel is off unless it is asked for, and says why if it cannot be on."""

import types

import jax
import numpy as np
import pytest

import jaxjd
from benchmarks.without_gpu import rehearsal
from jaxjd._native.cuda import compiler, first_stage, loader
from tests.paths import traced_anew
from tests.sets import noisy_set

pytestmark = pytest.mark.thorough


def card_with(**changes):
    return types.SimpleNamespace(**vars(rehearsal.H100) | changes)


def lowered(device=rehearsal.H100):
    with rehearsal.as_on_a_gpu(device), traced_anew():
        return jax.jit(jaxjd.diagonalize).lower(noisy_set(0).astype("f4")).as_text()


def test_it_is_off_by_default(card, monkeypatch, capsys):
    assert "jaxjd_launch" in lowered()
    monkeypatch.delenv("JAXJD_ENGINE")
    assert "jaxjd_launch" not in lowered()
    jaxjd.show_config()
    assert "CUDA kernel: off (JAXJD_ENGINE=cuda turns it on)" in capsys.readouterr().out


@pytest.mark.usefixtures("emulated")
def test_asking_for_it_on_a_cpu_leaves_the_engine_on(monkeypatch, capsys):
    monkeypatch.setenv("JAXJD_ENGINE", "cuda")
    jaxjd.show_config()
    *_, kernel, engine = capsys.readouterr().out.splitlines()
    assert kernel == "CUDA kernel: off (the device is cpu, not an NVIDIA GPU)"
    assert engine.startswith("CPU engine: loaded")


MIXED = types.SimpleNamespace(local_devices=lambda: [card_with(compute_capability="8.6")])


@pytest.mark.usefixtures("card")
@pytest.mark.parametrize(
    ("device", "state"),
    [
        (rehearsal.H100, "on (compute capability 9.0, 227 KB for a problem)"),
        (card_with(compute_capability="12.0"), "on (compute capability 12.0"),
        (card_with(compute_capability="7.0"), "off (the card has compute capability 7.0"),
        (card_with(compute_capability="gfx942", device_kind="MI300X"), "off (the device is MI300X"),
        (card_with(client=MIXED), "off (the cards differ"),
    ],
)
def test_each_card_is_described(device, state):
    assert first_stage.describe(device).startswith(state)


@pytest.mark.usefixtures("card")
@pytest.mark.parametrize(("module", "name"), [(loader, "_connect"), (compiler, "compile_kernel")])
def test_a_failure_warns_once_and_jax_does_the_work(module, name, monkeypatch):
    def fail(*_):
        raise OSError("a part is missing")

    monkeypatch.setattr(module, name, fail)
    monkeypatch.setattr("jaxjd._arguments.warning._told", set())
    with pytest.warns(
        RuntimeWarning, match="cannot use its CUDA kernel.*a part is missing"
    ) as told:
        assert "jaxjd_launch" not in lowered() + lowered()
    assert len(told) == 1
    assert first_stage.describe(rehearsal.H100) == "off (a part is missing)"


def test_a_missing_compiler_is_named():
    with pytest.raises(OSError, match="NVRTC was not found"):
        compiler.open_nvrtc(11)


def test_a_failure_of_the_driver_is_an_error_with_a_remedy(card, monkeypatch):
    monkeypatch.setattr(compiler, "compile_kernel", lambda *_: compiler.Compiled(b"junk", ""))
    message = r"could not load the kernel \(no image\); unset JAXJD_ENGINE"
    with traced_anew(), pytest.raises(jax.errors.JaxRuntimeError, match=message):
        np.asarray(jax.jit(jaxjd.diagonalize)(noisy_set(0).astype("f4")).loss)
