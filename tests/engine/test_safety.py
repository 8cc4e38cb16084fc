"""Whatever the engine is given, and whatever it lacks, the process lives."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxjd
from jaxjd._native import build, loader
from jaxjd._native.engine import rule_attribute
from jaxjd._solvers.stopping_rule import StoppingRule

pytestmark = pytest.mark.thorough

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's loader and limits")


def run(*arguments, **settings):
    finished = subprocess.run(
        [sys.executable, *arguments], env=os.environ | settings, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stderr[-6000:]
    return finished.stdout


@linux_only
def test_the_sanitizers_find_nothing(tmp_path):
    instruction_set = loader.load().detail
    # With -O1 the longer compile costs more time than the quicker run saves.
    flags = ["-Og", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    target = build.Target.here()
    build.build(
        tmp_path, target, [instruction_set], [*flags, "-D_GLIBCXX_ASSERTIONS", "-DJAXJD_CHECKED"]
    )
    runtimes = [
        subprocess.check_output(
            [os.environ.get("CXX", "c++"), f"-print-file-name={name}"], text=True
        ).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    library = str(tmp_path / target.library_name(instruction_set))
    printed = run(
        "-m",
        "tests.engine.cases",
        JAXJD_ENGINE=library,
        LD_PRELOAD=" ".join(runtimes),
        ASAN_OPTIONS="detect_leaks=0",
    )
    assert f"CPU engine: loaded ({library})" in printed


BASELINE = """
import jax, numpy as np, jaxjd
from tests.engine.cases import NAMES
from tests.sets import ORTHOGONAL, SOLVERS, exact_set, off_rms, transformed
jax.config.update("jax_enable_x64", True)
jaxjd.show_config()
for index, name in enumerate(NAMES):
    matrices, _ = exact_set(0, 9, 19, orthogonal=name in ORTHOGONAL, complex_=index % 2)
    rows = SOLVERS[name](matrices, init=np.eye(19)).diagonalizer
    assert off_rms(transformed(rows, matrices)) < 1e-11, name
"""


def test_the_library_for_any_processor():
    assert "loaded (baseline)" in run("-c", BASELINE, JAXJD_ENGINE="baseline")


OUT_OF_MEMORY = """
import resource
import jax, jax.numpy as jnp, jaxjd
matrices = jnp.tile(jnp.eye(64), (10_000, 1, 1))
solve = jax.jit(jaxjd.diagonalize).lower(matrices).compile()
small = jaxjd.diagonalize(matrices[:2])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 200_000_000, resource.RLIM_INFINITY))
try:
    jax.block_until_ready(solve(matrices))
except jax.errors.JaxRuntimeError as error:
    print(error)
assert jaxjd.diagonalize(matrices[:2]).converged
"""


@linux_only
def test_a_failed_allocation_is_a_python_error():
    assert "jaxjd ran out of memory" in run("-c", OUT_OF_MEMORY)


LARGE_AND_SHORT_OF_MEMORY = """
import resource
import jax, numpy as np, jaxjd
signals = np.random.default_rng(0).normal(size=(2, 400, 500))
matrices = signals @ signals.mT
small = jaxjd.diagonalize(matrices[:, :3, :3])
given = jax.device_put(matrices.astype("f4"))
solve = jax.jit(lambda given: jaxjd.diagonalize(given, max_steps=1)).lower(given).compile()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
for spare in range(5, 100, 10):
    resource.setrlimit(resource.RLIMIT_AS, (used + spare * 10**6, resource.RLIM_INFINITY))
    try:
        print("solved", jax.block_until_ready(solve(given)).num_steps)
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        print(error)
"""


@linux_only
def test_memory_may_run_out_anywhere_in_a_large_solve():
    printed = run("-c", LARGE_AND_SHORT_OF_MEMORY, MALLOC_ARENA_MAX="1")
    assert "jaxjd ran out of memory" in printed and "solved 1" in printed


def test_input_that_cannot_fit_is_refused_before_it_is_read():
    huge = np.broadcast_to(np.eye(1000), (10**7, 1000, 1000))
    with pytest.raises(ValueError, match=r"would need about \d+ GB"):
        jaxjd.diagonalize(huge)


def test_a_malformed_call_is_an_error():
    results = [jax.ShapeDtypeStruct((), dtype) for dtype in ["f8"] * 4 + ["i4"] * 2 + ["f8"]]
    operands = np.ones((2, 3, 3)), np.ones(2), 0.0, np.int32(1), 0.0
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="wrong number of axes"):
        jax.block_until_ready(
            jax.ffi.ffi_call(loader.TARGET, results)(
                *operands,
                kind="definite",
                criterion="logdet",
                iteration="lbfgs",
                **dict.fromkeys(["orthogonal", "follows_init", "backward"], False),
                **dict.fromkeys(["n_components", "rank"], np.int64(3)),
                present=dict.fromkeys(["init", "turn", "ticket"], False),
                rule=rule_attribute(StoppingRule()),
            )
        )


REJECTED = """
import jax, jaxjd
def reject(*arguments, **options):
    raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: the FFI version is too old")
jax.ffi.register_ffi_target = reject
jaxjd.show_config()
assert jaxjd.jacobi([[[2.0, 1.0], [1.0, 2.0]]]).diagonals.round().tolist() == [[3, 1]]
"""


def test_jax_does_the_work_if_xla_rejects_the_library():
    assert "not loaded (INVALID_ARGUMENT: the FFI version" in run("-c", REJECTED)
