"""The other libraries, each as a function from a stack to a `Timing` of its filters in rows.

R's packages JADE and jointDiag and the JADOC authors' code are timed only where they are installed.
`JAXJD_JADOC_DIR` names a clone of the latter, which needs Numba.
"""

import contextlib
import functools
import importlib.util
import io
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import qndiag as qndiag_package
from pyriemann.geometry import ajd

from benchmarks.timing import Timing, timed

Peer = Callable[[np.ndarray], Timing]

_R_PROGRAM = """
given <- commandArgs(TRUE)
whole <- array(readBin(given[1], "double", file.size(given[1]) / 8), as.integer(given[-(1:2)]))
inputs <- if (length(dim(whole)) == 4) asplit(whole, 4) else list(whole)
suppressMessages(library({package}))
times <- c()
while (length(times) < 1 || sum(times) < 0.7) {{
  start <- Sys.time()
  rows <- suppressWarnings(lapply(inputs, function(input) {call}))
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}}
warm <- median(if (length(times) > 1) times[-1] else times)
writeBin(c(times[1], warm, unlist(lapply(rows, t))), given[2])
"""


def in_python(solve: Callable[[np.ndarray], np.ndarray]) -> Peer:
    """Time a solver of one problem, in a loop over any batch."""

    def loop(matrices: np.ndarray) -> np.ndarray:
        return solve(matrices.copy()) if matrices.ndim == 3 else np.array(list(map(loop, matrices)))

    return functools.partial(timed, loop, compiles=False)


def in_r(package: str, call: str) -> Peer | None:
    """Time an R expression in `input`, which is our array with its axes reversed, inside R.

    R loops over a batch itself, so starting it does not count.
    """
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print(f"(skipping R's {package}, which is not installed)")
        return None

    def run(array: np.ndarray) -> Timing:
        with tempfile.TemporaryDirectory() as folder:
            program, given, found = (Path(folder, name) for name in ("program.R", "given", "found"))
            program.write_text(_R_PROGRAM.format(package=package, call=call))
            np.ascontiguousarray(array, float).tofile(given)
            shape = map(str, array.shape[::-1])
            subprocess.run(["Rscript", program, given, found, *shape], check=True)
            first, warm, *entries = np.fromfile(found)
        batch = array.shape[:-3]
        size = round((len(entries) / np.prod(batch)) ** 0.5)
        return Timing(np.reshape(entries, (*batch, size, size)), warm, first)

    return run


def jadoc_authors() -> Peer | None:
    """Return the code of de Vlaming and Slob, at its defaults."""
    folder = os.environ.get("JAXJD_JADOC_DIR")
    if not folder:
        print("(skipping the JADOC authors' code: JAXJD_JADOC_DIR does not name a clone of it)")
        return None
    spec = importlib.util.spec_from_file_location("authors", Path(folder, "jadoc.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)

    def solve(matrices: np.ndarray) -> np.ndarray:
        with contextlib.redirect_stdout(io.StringIO()):
            return module.PerformJADOC(matrices)

    # Numba compiles once for all shapes, which is left out of their times.
    solve(np.eye(4) + np.arange(1.0, 3)[:, None, None] * np.ones((4, 4)) + np.diag(np.arange(4)))
    return in_python(solve)


qndiag = in_python(lambda matrices: qndiag_package.qndiag(matrices)[0])
ajd_pham = in_python(lambda matrices: ajd.ajd_pham(matrices)[0])
rjd = in_python(lambda matrices: ajd.rjd(matrices)[0].T)
uwedge = in_python(lambda matrices: ajd.uwedge(matrices)[0])
