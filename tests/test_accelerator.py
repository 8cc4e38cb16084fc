"""`python -m benchmarks.accelerator` passes correct results, and names each kind of wrong one."""

import dataclasses
import os
import sys

import jax
import numpy as np
import pytest

from benchmarks import accelerator
from benchmarks.timing import timed
from jaxjd import Status
from jaxjd._native import loader
from tests.paths import on_path

pytestmark = pytest.mark.thorough

ON_A_CPU = jax.default_backend() == "cpu"
TINY = ["--batch", "3", "--size", "3", "--chains", "32", "--draws", "100"]
TINY += ["--eeg-batch", "4", *["--emulate"] * (sys.platform == "linux" and ON_A_CPU)]
SOLVES, GRADIENT, EEG, LEAST_SQUARES, CHAINS, KERNEL_SOLVES, _, KERNEL_EEG = range(8)


@pytest.fixture(scope="module", autouse=True)
def _small_sets():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(accelerator, "_REAL_WORKLOADS", [(6, 5, "f4", False), (6, 3, "c8", True)])
        yield


@pytest.fixture(scope="module")
def real_run():
    """The exit status, the timings with their results, and whether the engine was there."""
    timings, engine_loaded = [], []

    def recorded(*arguments):
        # With the kernel on, the engine is loaded too, but the emulator takes its place.
        engine_loaded.append(loader.load().loaded and os.environ["JAXJD_ENGINE"] != "cuda")
        timings.append(timed(*arguments, budget=0))
        return timings[-1]

    with on_path("jax"), pytest.MonkeyPatch.context() as patch:
        # The command must turn the engine off by itself. `on_path` restores the variable.
        del os.environ["JAXJD_ENGINE"]
        patch.setattr(accelerator, "timed", recorded)
        return accelerator.main(TINY), timings, any(engine_loaded)


def test_it_passes_in_single_precision_without_the_engine(real_run):
    status, timings, engine_loaded = real_run
    assert status == 0 and not engine_loaded
    dtypes = {array.dtype.name for array in jax.tree.leaves([one.result for one in timings])}
    assert "float32" in dtypes and "float64" not in dtypes


def with_rows(change):
    """Spoil only the last member of the batch."""

    def spoil(solution):
        rows = solution.diagonalizer
        return dataclasses.replace(solution, diagonalizer=rows.at[-1].set(change(rows[-1])))

    return spoil


def with_bases(change):
    return lambda posterior: dataclasses.replace(
        posterior, draws={"basis": change(np.asarray(posterior.draws["basis"]))}
    )


def unconverged(solution):
    return dataclasses.replace(solution, status=solution.status.at[-1].set(Status.MAX_STEPS))


def disagreeing(posterior):
    return dataclasses.replace(posterior, rhat={"basis": posterior.rhat["basis"] + 0.1})


FAULTS = {
    "status": (SOLVES, unconverged, "members not converged"),
    "inexact": (SOLVES, with_rows(lambda rows: rows + 1e-3 * rows[::-1]), "distance from the"),
    "repeated row": (SOLVES, with_rows(lambda rows: rows.at[0].set(rows[1])), "distance from the"),
    "NaN rows": (SOLVES, with_rows(lambda rows: np.nan * rows), "distance from the"),
    "EEG": (EEG, with_rows(lambda rows: rows + 1e-2 * rows[::-1]), "gradient at"),
    "turned": (LEAST_SQUARES, with_rows(lambda rows: rows + 1e-2 * rows[::-1]), "gradient at"),
    "kernel's status": (KERNEL_SOLVES, unconverged, "members not converged"),
    "kernel's minimum": (
        KERNEL_EEG,
        lambda one: dataclasses.replace(one, loss=1.01 * one.loss),
        "net",
    ),
    "steeper": (GRADIENT, lambda slopes: 1.01 * slopes, "slope"),
    "NaN slope": (GRADIENT, lambda slopes: slopes.at[-1, 0, 0, 0].set(np.nan), "slope"),
    "mirrored": (CHAINS, with_bases(lambda bases: bases * [[1], [1], [-1]]), "moments"),
    "one key for all": (CHAINS, with_bases(lambda bases: 0 * bases + bases[0]), "moments"),
    "stretched": (CHAINS, with_bases(lambda bases: 1.0001 * bases), "distance from orthonormal"),
    "unmixed": (CHAINS, disagreeing, "R-hat"),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_result_fails_its_check_and_no_other(fault, real_run, monkeypatch, capsys):
    (workload, spoil, check), timings = FAULTS[fault], list(real_run[1])
    if workload >= len(timings):
        pytest.skip("the kernel is emulated only on Linux")
    timings[workload] = timings[workload]._replace(result=spoil(timings[workload].result))
    monkeypatch.setattr(accelerator, "timed", lambda *_: timings.pop(0))
    with on_path("jax"):
        assert accelerator.main(TINY) == 1
    (complaint,) = (line for line in capsys.readouterr().err.splitlines() if "FAILED" in line)
    assert complaint.startswith(f"FAILED: {check}")


def test_a_card_that_cannot_run_the_kernel_fails(real_run, monkeypatch, capsys):
    timings = list(real_run[1])
    monkeypatch.setattr(accelerator, "timed", lambda *_: timings.pop(0))
    monkeypatch.setattr(accelerator.first_stage, "describe", lambda _: "off (NVRTC was not found)")
    with on_path("jax"):
        assert accelerator.main(TINY) == 1
    assert "FAILED: the CUDA kernel is off (NVRTC" in capsys.readouterr().err


@pytest.mark.parametrize("size", [["--batch", "0"], ["--chains", "1"], ["--size", "many"]])
def test_a_useless_size_is_refused(size, capsys):
    with pytest.raises(SystemExit, match="2"):
        accelerator.main(size)
    assert f"argument {size[0]}" in capsys.readouterr().err
