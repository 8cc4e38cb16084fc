"""The kernel's source on emulated threads: its steps, its barriers and its memory."""

import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.without_gpu.emulator import ORDERS, RACE_CHECK
from jaxjd._native.cuda.kernel import SOURCE
from jaxjd._solvers.iterations import lbfgs
from tests.cuda.stage import KERNEL, SHAPES, sets, stage

pytestmark = pytest.mark.thorough

every_shape = pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: "-".join(map(str, shape)))
BARRIERS = [
    (path.name, number)
    for path in sorted(SOURCE.parent.iterdir())
    for number, line in enumerate(path.read_text(encoding="utf-8").splitlines())
    if line.strip() == "__syncthreads();"
]


@every_shape
def test_the_kernel_takes_the_steps_of_the_jax_code(shape, card):
    """After eleven steps the history has wrapped round."""
    matrices, ours, theirs = (
        sets(*shape[1:]),
        stage(KERNEL, shape[0]),
        stage(lbfgs.ITERATION, shape[0]),
    )
    for max_steps in (0, 1, 3, 11):
        (rows, num_steps), (expected, expected_steps) = (
            one(matrices, max_steps) for one in (ours, theirs)
        )
        assert_allclose(rows, expected, atol=2e-4)
        assert (expected_steps <= num_steps).all() and (num_steps <= max_steps).all()


@every_shape
def test_no_order_of_the_threads_changes_a_bit_and_none_races(shape, card):
    matrices, results = sets(*shape[1:]), []
    with card.as_card(RACE_CHECK):
        solve = stage(KERNEL, shape[0])
        for order in ORDERS:
            card.run_threads(order)
            results.append(solve(matrices, 10)[0])
    assert np.isfinite(results).all()
    assert_array_equal(results[1:], [results[0]] * 2)


def without_line(name, number, folder):
    shutil.copytree(SOURCE.parent, folder / "src")
    lines = (folder / "src" / name).read_text(encoding="utf-8").splitlines()
    del lines[number]
    (folder / "src" / name).write_text("\n".join(lines), encoding="utf-8")
    return folder / "src" / SOURCE.name


@pytest.mark.parametrize(("name", "number"), BARRIERS)
def test_a_removed_barrier_is_caught_as_a_race(name, number, card, tmp_path):
    with (
        card.as_card(RACE_CHECK, without_line(name, number, tmp_path)),
        pytest.raises(jax.errors.JaxRuntimeError, match=r"race for|read before"),
    ):
        # The sums of several warps have barriers of their own, which would stand in for some.
        for size in (12, 6):
            stage(KERNEL, "logdet")(sets(3, size, False), 3)


def test_a_removed_barrier_shows_in_the_order_of_the_threads(card, tmp_path):
    """The second barrier of a sum only keeps a fast warp from overwriting its last term."""
    results = []
    with card.as_card((), without_line(*BARRIERS[1], tmp_path)):
        solve = stage(KERNEL, "logdet")
        for order in ORDERS[:2]:
            card.run_threads(order)
            results.append(solve(sets(3, 12, False), 3)[0])
    assert not np.allclose(*results, atol=1e-3)


def test_every_run_ends_whatever_it_is_given(card):
    matrices = sets(10, 8, False, batch=6)
    for member, value in enumerate([np.nan, np.inf, 0, -1, 1e38]):
        matrices.matrices[member, 1:] = value
    rows, num_steps = stage(KERNEL, "logdet")(matrices, 2**31 - 1)
    assert (num_steps[:5] <= 30).all() and 5 < num_steps[5] < 100
    assert np.isfinite(rows).all()


@pytest.mark.usefixtures("emulated")
def test_the_sanitizers_find_nothing_in_the_kernel_or_its_handler():
    runtimes = [
        subprocess.check_output(
            [os.environ.get("CXX", "c++"), f"-print-file-name={name}"], text=True
        ).strip()
        for name in ("libasan.so", "libubsan.so", "libstdc++.so")
    ]
    settings = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    finished = subprocess.run(
        [sys.executable, "-m", "tests.cuda.stage"],
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    if "ReserveShadowMemoryRange failed" in finished.stderr:
        pytest.skip("the address sanitizer cannot start under a limit on memory")
    assert finished.returncode == 0, finished.stderr[-6000:]
    assert f"{3 * len(SHAPES)} blocks" in finished.stdout
