"""Hoff's model-based SVD and network eigenmodel, beside R. Run `python -m benchmarks.hoff`.

The models, sizes and run lengths are those of the vignette of the R package rstiefel, and the data
are simulated. Every run is a new process, whose whole time includes imports and compiling.
"""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from blackjax.diagnostics import effective_sample_size
from scipy.special import ndtri

from benchmarks.timing import header, main, row

#: R's time depends on the data, so each model is run on more than one set.
SEEDS = range(3)
#: The steps that are discarded.
WARMUP = 100
#: The leading columns of the draws are in no fixed order, and these follow them.
_OTHER_COLUMNS = 4
#: Near those that the vignette draws. rstiefel takes longer if the large ones are close.
_SINGULAR_VALUES = np.array([40, 25, 17, 1])

_R_PROGRAM = """
library(rstiefel)
given <- commandArgs(TRUE)
steps <- as.integer(given[1])
set.seed(as.integer(given[2]))
for (name in given[-(1:3)]) assign(name, drop(as.matrix(read.table(file.path(given[3], name)))))
{start}
draws <- vector("list", steps)
spent <- system.time(for (i in seq_len(steps)) {{ {step} }}, gcFirst = FALSE)
writeBin(c(0, spent[3], unlist(draws)), file.path(given[3], "found"))
"""
_R_SVD = _R_PROGRAM.format(
    start="noise <- mean((Y - U %*% (d * t(V)))^2); spread <- mean(d^2)",
    step="""
  U <- rmf.matrix(Y %*% t(t(V) * d / noise))
  V <- rmf.matrix(crossprod(Y, t(t(U) * d / noise)))
  variance <- noise * spread / (noise + spread)
  d <- variance / noise * colSums(V * crossprod(Y, U)) + sqrt(variance) * rnorm(length(d))
  fit <- U %*% (d * t(V))
  noise <- (1 + sum((Y - fit)^2)) / rchisq(1, 1 + length(Y))
  spread <- (1 + sum(d^2)) / rchisq(1, 1 + length(d))
  draws[[i]] <- c(d, noise, fit[1, 2:4])
""",
)
_R_NETWORK = _R_PROGRAM.format(
    start="""
size <- nrow(Y); above <- which(upper.tri(Y)); signs <- 2 * Y[above] - 1
intercept_variance <- 1 / (1 / 100 + length(above)); value_variance <- 2 * size / (2 + size)
fit <- U %*% (values * t(U))
""",
    step="""
  upper <- 0 * fit
  upper[above] <- -signs * qnorm(runif(length(above)) * pnorm(signs * (intercept + fit[above])))
  Z <- intercept + fit + upper + t(upper) + diag(sqrt(2) * rnorm(size))
  intercept <- intercept_variance * sum((Z - fit)[above]) + sqrt(intercept_variance) * rnorm(1)
  A <- (Z - intercept) / 2
  values <- value_variance * colSums(U * (A %*% U)) + sqrt(value_variance) * rnorm(ncol(U))
  U <- rbing.matrix.gibbs(A, diag(values), U)
  fit <- U %*% (values * t(U))
  draws[[i]] <- c(values, intercept, fit[1, 2:4])
""",
)
Arrays = dict[str, np.ndarray]


class Run(NamedTuple):
    """Seconds in all, for tracing and compiling, and for sampling, and then the draws."""

    whole: float
    compiling: float
    sampling: float
    draws: np.ndarray

    def ess(self) -> np.ndarray:
        return np.asarray(effective_sample_size(self.draws[None]))

    def distance(self, other: "Run") -> float:
        """Return the largest difference of a mean or a variance, in standard errors."""
        means, variances = [], []
        for draws in (self.draws, other.draws):
            both = self._replace(draws=np.hstack([draws, (draws - draws.mean(0)) ** 2]))
            means.append(both.draws.mean(0))
            variances.append(both.draws.var(0) / both.ess())
        return float(np.max(np.abs(means[0] - means[1]) / np.sqrt(sum(variances))))


def orthonormal(rng: np.random.Generator, size: int, rank: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(size, rank)))[0]


def noisy_matrix(rng: np.random.Generator) -> Arrays:
    """Return a 60 × 40 matrix of rank 4 in noise, and its truncated SVD of rank 6 as the start."""
    signal = orthonormal(rng, 60, 4) * _SINGULAR_VALUES @ orthonormal(rng, 40, 4).T
    Y = signal + rng.normal(size=signal.shape)
    left, values, right = np.linalg.svd(Y)
    return {"Y": Y, "U": left[:, :6], "d": values[:6], "V": right[:6].T}


def friendships(rng: np.random.Generator) -> Arrays:
    """Return a network of 50 nodes with about a tenth of all links, and a start at random."""
    factors = orthonormal(rng, 50, 2)
    latent = -1.5 + factors * [25, 18] @ factors.T + rng.normal(size=(50, 50))
    upper = np.triu(latent > 0, 1)
    return {
        "Y": 1.0 * (upper | upper.T),
        "U": orthonormal(rng, 50, 2),
        "values": np.zeros(2),
        "intercept": ndtri(upper.sum() / (50 * 49 / 2)),
    }


def launch(command: list[str], folder: Path, steps: int, signed: bool, x64: bool = True) -> Run:
    """Time a new process, and put the draws that it leaves in order."""
    # A cache of compiled code would hide the cost that is to be measured.
    settings = {"JAX_ENABLE_X64": str(int(x64)), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    start = time.perf_counter()
    subprocess.run(command, check=True, env=os.environ | settings)
    whole = time.perf_counter() - start
    times, entries = np.split(np.fromfile(folder / "found"), [2])
    values, others = np.hsplit(entries.reshape(steps, -1)[WARMUP:], [-_OTHER_COLUMNS])
    return Run(whole, *times, np.hstack([np.sort(values if signed else abs(values)), others]))


def has_rstiefel() -> bool:
    probe = ["Rscript", "-e", "library(rstiefel)"]
    if shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode:
        return True
    print("(skipping R's rstiefel, which is not installed)")
    return False


def compare(
    samplers: list[str],
    simulate: Callable[[np.random.Generator], Arrays],
    steps: int,
    in_r: str,
    signed: bool,
) -> None:
    """Print a row for each set of data and each program.

    `samplers` are keys of `hoff_models.SAMPLERS`. `signed` says whether the data determine the
    signs of the model's values.
    """
    with_r = has_rstiefel()
    header(
        *(f"{steps} steps", "program", "whole, s", "tracing and compiling, s", "sampling, s"),
        *("least ESS", "median ESS", "R's whole time over ours", "largest z"),
    )
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as name:
            folder, given = Path(name), simulate(np.random.default_rng(seed))
            np.savez(folder / "given.npz", **given)
            for label, array in given.items():
                np.savetxt(folder / label, np.atleast_1d(array))
            (folder / "program.R").write_text(in_r)
            shared, runs = [str(steps), str(seed), name], {}
            if with_r:
                command = ["Rscript", str(folder / "program.R"), *shared, *given]
                runs["rstiefel"] = launch(command, folder, steps, signed)
            for sampler, bits in itertools.product(samplers, (32, 64)):
                command = [sys.executable, "-m", "benchmarks.hoff_models", sampler, *shared]
                runs[f"{sampler}, float{bits}"] = launch(command, folder, steps, signed, bits == 64)
        for label, run in runs.items():
            ess, peer = run.ess(), runs.get("rstiefel", run)
            times = (f"{seconds:.1f}" for seconds in (run.whole, run.compiling, run.sampling))
            cells = f"set {seed}", label, *times, f"{ess.min():.0f}", f"{np.median(ess):.0f}"
            against = f"{peer.whole / run.whole:.1f}", f"{run.distance(peer):.1f}"
            row([*cells, *(("", "") if peer is run else against)])


if __name__ == "__main__":
    main(
        svd=lambda: compare(["svd"], noisy_matrix, 2500, _R_SVD, signed=False),
        network=lambda: compare(
            ["auxiliary", "rotation"], friendships, 10_000, _R_NETWORK, signed=True
        ),
    )
