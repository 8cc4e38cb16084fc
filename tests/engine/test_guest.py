"""The engine changes nothing around it, and JAX takes over, audibly, where it cannot run."""

import os
import re
import subprocess
import sys
import types

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxjd
from jaxjd._native import build, platforms
from tests.paths import traced_anew
from tests.sets import noisy_set

pytestmark = pytest.mark.thorough

PAIR = [[[2.0, 1.0], [1.0, 2.0]]]


def run(program, **settings):
    command, environment = [sys.executable, "-c", program], os.environ | settings
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr[-6000:]
    return finished


def test_the_threads_of_blas_are_never_touched():
    """Code that saves and restores them meanwhile would make a temporary limit last."""
    import scipy.linalg  # noqa: F401

    matrices = jax.device_put(noisy_set(0, 6, 256))
    solve = jax.jit(lambda given: jaxjd.diagonalize(2 * given, max_steps=20).loss)
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2):
        before, pending = blas.info(), solve(matrices)
        while not pending.is_ready():
            assert blas.info() == before
        assert blas.info() == before


WITHOUT_ENGINE = f"""
import warnings, jaxjd
from jaxjd._native import build
build.Target.library_name = lambda *_: "missing"
warnings.simplefilter("always")
for _ in range(2):
    assert jaxjd.jacobi({PAIR}).converged and jaxjd.pham({PAIR}, progress=True).converged
"""


@pytest.mark.parametrize(("setting", "count"), [("", 1), ("jax", 0)])
def test_a_missing_engine_is_told_once_unless_it_is_turned_off(setting, count):
    printed = run(WITHOUT_ENGINE, JAXJD_ENGINE=setting).stderr
    assert printed.count("cannot use its CPU engine") == printed.count("--no-cache-dir") == count


def test_jax_does_the_work_if_an_export_can_no_longer_be_told(monkeypatch):
    renamed = types.SimpleNamespace(axis_context=None, lowering_parameters=object())
    known = platforms.runs_here_alone
    context = types.SimpleNamespace(module_context=renamed)
    monkeypatch.setattr(platforms, "runs_here_alone", lambda _: known(context))
    monkeypatch.setattr("jaxjd._arguments.warning._told", set())
    solve, matrices = jax.jit(lambda given: jaxjd.jacobi(given).diagonals), np.array(PAIR)
    with traced_anew(), pytest.warns(RuntimeWarning, match="marks an export") as told:
        np.testing.assert_allclose(solve(matrices), [[3, 1]])
        np.testing.assert_allclose(jax.export.export(solve)(matrices).call(matrices), [[3, 1]])
    assert len(told) == 1


RENAMED_TRACE = """
import jax.extend.core, numpy as np
with jax.extend.core.take_current_trace() as trace:
    type(trace).__name__ = "Renamed"
import jaxjd
tilted = np.eye(2) + 1e-9 * np.array([[[1, 1], [1, -1]]])
assert np.isclose(abs(jaxjd.jacobi(tilted).diagonalizer).max(), np.cos(np.pi / 8))
"""


def test_double_precision_is_kept_whatever_jax_calls_its_traces():
    run(RENAMED_TRACE)


def test_the_statuses_have_pythons_numbers():
    header = (build.SOURCES / "runtime" / "contracts.h").read_text(encoding="utf-8")
    listed = re.search(r"enum class Status.*?\{(.*?)\}", header, re.S)[1]
    for entry in listed.strip(", \n").split(","):
        name, number = re.fullmatch(r"\s*k(\w+) = (\d+)", entry).groups()
        assert jaxjd.Status(int(number)).name.replace("_", "") == name.upper()


@pytest.mark.parametrize(
    ("system", "machine", "tag", "suffix"),
    [
        ("macos", "aarch64", "macosx_11_0_arm64", ".dylib"),
        ("macos", "x86_64", "macosx_11_0_x86_64", ".dylib"),
        ("windows", "x86_64", "win_amd64", ".dll"),
    ],
)
def test_the_names_on_other_systems(system, machine, tag, suffix, monkeypatch):
    """Anaconda's Python on a Mac calls its platform 11.1, for which no wheel tag exists."""
    platforms = {"macos": ("darwin", "macosx-11.1-arm64"), "windows": ("win32", "win-amd64")}
    monkeypatch.setattr(build, "sys", types.SimpleNamespace(platform=platforms[system][0]))
    monkeypatch.setattr(build.sysconfig, "get_platform", lambda: platforms[system][1])
    monkeypatch.setattr(build.platform, "machine", lambda: machine.replace("aarch", "arm"))
    target = build.Target.here()
    assert target == (system, machine, system == "windows")
    assert target.wheel_tag() == tag and target.library_name("baseline").endswith(suffix)
