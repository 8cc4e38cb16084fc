"""Check and time the JAX code on the default device, in single precision.

Run `python -m benchmarks.accelerator`, and add `--help` for the sizes. Each result is compared with
one that NumPy computes on the host in double precision. If any check fails, the exit status is 1.
"""

import argparse
import functools
import os
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import jaxjd
from benchmarks.timing import Timing, describe_machine, header, row, timed
from jaxjd import bayes

#: Ten times the solver's tolerance in single precision, and below the 5e-4 that TF32 rounds by.
SOLVE_LIMIT = 1e-4
#: A gradient inherits the error of the solve, magnified by the conditioning of the problem.
GRADIENT_LIMIT = 1e-3
#: Some tens of roundings in single precision.
ORTHONORMAL_LIMIT = 1e-5
#: Above this, jaxjd itself warns that the chains disagree.
RHAT_LIMIT = 1.05
#: The chance that a correct sampler fails the check of one moment.
FALSE_ALARM = 1e-6
#: The reference stops at steps this small, so that its differences keep six digits.
_REFERENCE_TOLERANCE = 1e-12
#: The reference gains about a digit in each step.
_REFERENCE_STEPS = 100
#: The error of a central difference is about the square of this.
_DIFFERENCE_STEP = 1e-5
#: The density is smooth, and half as many nodes already give twelve digits.
_QUADRATURE_NODES = 64


class Check(NamedTuple):
    """A measure of error, and the most that it may be."""

    name: str
    value: float
    limit: float

    @property
    def passed(self) -> bool:
        """NaN does not pass."""
        return bool(self.value <= self.limit)


class Outcome(NamedTuple):
    workload: str
    timing: Timing
    checks: list[Check]


def noisy_sets(batch: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return sets of 2 N sample covariances in float32, and the true unmixing of each.

    Each source is loud in two matrices of its own, so that no member of a batch is ill-posed.
    """
    rng, n_samples = np.random.default_rng(0), 20 * size
    powers = rng.uniform(1, 2, (batch, 2 * size, size)) + 8 * np.tile(np.eye(size), (2, 1))
    left, right = np.linalg.qr(rng.normal(size=(2, batch, size, size)))[0]
    mixing = left * rng.uniform(1, 2, (batch, 1, size)) @ right
    # Bartlett's factor of a Wishart matrix takes the place of the samples.
    roots = np.tril(rng.normal(size=(*powers.shape, size)), -1)
    lengths = np.sqrt(rng.chisquare(n_samples - np.arange(size), powers.shape))
    roots += lengths[..., None] * np.eye(size)
    factors = mixing[:, None] @ (np.sqrt(powers / n_samples)[..., None] * roots)
    return (factors @ factors.mT).astype(np.float32), np.linalg.inv(mixing)


def stationary_rows(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the stationary points of the log-det criterion near `rows`, by quasi-Newton steps."""
    matrices, identity = matrices.astype(np.float64), np.eye(rows.shape[-1])
    for _ in range(_REFERENCE_STEPS):
        transformed = rows[:, None] @ matrices @ rows[:, None].mT
        diagonals = np.diagonal(transformed, axis1=2, axis2=3)
        slopes = np.einsum("bkij,bki->bij", transformed, 1 / diagonals) / matrices.shape[1]
        slopes -= identity
        ratios = (1 / diagonals).mT @ diagonals / matrices.shape[1]
        step = (ratios.mT * slopes - slopes.mT) / (ratios * ratios.mT - 1 + identity)
        rows = rows - step @ rows
        if np.abs(step).max() < _REFERENCE_TOLERANCE:
            return rows
    raise RuntimeError("the reference in NumPy did not converge, so nothing can be checked")


def distances(rows: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return how far each member is from its reference, whatever the order and scale of rows."""
    unit_rows = reference / np.linalg.norm(reference, axis=-1, keepdims=True)
    overlaps = np.abs(rows @ np.linalg.inv(unit_rows))
    overlaps /= overlaps.max(-1, keepdims=True)
    # Only for a permutation is this product the identity, and a repeated row shows in it.
    errors = overlaps.mT @ overlaps.round() - np.eye(rows.shape[-1])
    return np.abs(errors).max((1, 2))


def solves(matrices: np.ndarray, reference: np.ndarray) -> Outcome:
    timing = timed(jax.jit(jaxjd.diagonalize), jnp.asarray(matrices))
    rows = np.asarray(timing.result.diagonalizer, np.float64)
    checks = [
        Check("members not converged", np.sum(~np.asarray(timing.result.converged)), 0),
        Check("distance from the stationary point", distances(rows, reference).max(), SOLVE_LIMIT),
    ]
    return Outcome("{} solves of {} matrices, {} × {}".format(*matrices.shape), timing, checks)


def scores(rows: Array | np.ndarray) -> Array | np.ndarray:
    """Return a number for each member that ignores the order, signs and lengths of its rows."""
    return ((rows**4).sum(-1) / (rows**2).sum(-1) ** 2).sum(-1)


def gradients(matrices: np.ndarray, reference: np.ndarray) -> Outcome:
    gradient = jax.grad(lambda given: scores(jaxjd.diagonalize(given).diagonalizer).sum())
    timing = timed(jax.jit(gradient), jnp.asarray(matrices))
    direction = np.random.default_rng(1).normal(size=matrices.shape)
    direction = direction + direction.mT
    ahead, behind = (
        scores(stationary_rows(matrices + step * direction, reference))
        for step in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP)
    )
    expected = (ahead - behind) / (2 * _DIFFERENCE_STEP)
    found = np.sum(np.asarray(timing.result) * direction, (1, 2, 3))
    # The slope of one member can be near zero by chance, so the unit is that of the batch.
    error = np.abs(found - expected).max() / np.sqrt(np.mean(expected**2))
    checks = [Check("slope against central differences", error, GRADIENT_LIMIT)]
    return Outcome(f"gradient through {len(matrices)} solves", timing, checks)


def mean_projector(potential: np.ndarray) -> np.ndarray:
    """Return the mean of `U Uᵀ` for planes in 3-space with the density `exp(tr Uᵀ M U)`.

    The normal `n` of such a plane has the density `exp(−nᵀ M n)` on the sphere.
    """
    heights, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    angles = np.linspace(0, 2 * np.pi, 2 * _QUADRATURE_NODES, endpoint=False)[:, None]
    radii = np.sqrt(1 - heights**2)
    normals = np.stack(np.broadcast_arrays(radii * np.cos(angles), radii * np.sin(angles), heights))
    masses = weights * np.exp(-np.einsum("iah,ij,jah->ah", normals, potential, normals))
    return np.eye(3) - np.einsum("ah,iah,jah->ij", masses / masses.sum(), normals, normals)


def chains(num_chains: int, num_draws: int) -> Outcome:
    # The prior and the data pull about equally hard, so that an error in either shows.
    data = np.array([[2, 1, -1], [1, -1, 0.5], [0, 1, 2], [-1, 2, 0]], np.float32)
    guess, concentration, noise_variance = np.eye(3)[:, :2], 3.0, 1.0
    sample = functools.partial(
        bayes.subspace,
        prior_basis=guess,
        concentration=concentration,
        noise_variance=noise_variance,
        num_chains=num_chains,
        num_draws=num_draws,
    )
    timing = timed(jax.jit(sample), jax.random.key(0), jnp.asarray(data))
    bases = np.asarray(timing.result.draws["basis"], np.float64)
    expected = mean_projector(
        data.T @ data / (2 * noise_variance) + concentration * guess @ guess.T
    )
    # The chains are independent, so the spread of their means gives the standard error.
    means = np.mean(bases @ bases.mT, 1)
    deviations = np.abs(means.mean(0) - expected) / stats.sem(means)
    checks = [
        Check(
            "moments against quadrature, in standard errors",
            deviations.max(),
            stats.t.isf(FALSE_ALARM / 2, num_chains - 1),
        ),
        Check(
            "distance from orthonormal",
            np.abs(bases.mT @ bases - np.eye(2)).max(),
            ORTHONORMAL_LIMIT,
        ),
        Check("R-hat", np.max(np.asarray(timing.result.rhat["basis"])), RHAT_LIMIT),
    ]
    return Outcome(f"{num_chains} chains of `bayes.subspace`, {num_draws} draws", timing, checks)


def at_least(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return count


def read_sizes(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.accelerator",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--batch", type=at_least(1), default=1024, help="problems in the batch")
    parser.add_argument("--size", type=at_least(2), default=8, help="N, of 2 N matrices N × N")
    # With fewer chains or draws, a wrong sampler could pass and a right one could fail R-hat.
    parser.add_argument("--chains", type=at_least(16), default=1024, help="chains side by side")
    parser.add_argument("--draws", type=at_least(100), default=200, help="draws of each chain")
    return parser.parse_args(arguments)


def report(outcomes: Sequence[Outcome]) -> int:
    """Print the times and the checks, and return the exit status."""
    header("workload", "first call, s", "warm call, ms")
    for workload, timing, _ in outcomes:
        row([workload, f"{timing.first_seconds:.2f}", f"{1e3 * timing.seconds:.1f}"])
    header("workload", "check", "worst value", "limit", "verdict")
    failures = []
    for workload, _, checks in outcomes:
        for check in checks:
            value, limit = f"{check.value:.4g}", f"{check.limit:.3g}"
            row([workload, check.name, value, limit, "passed" if check.passed else "FAILED"])
            if not check.passed:
                failures.append(f"FAILED: {check.name} is {value}, limit {limit} ({workload})")
    for failure in failures:
        print(failure, file=sys.stderr)
    return int(bool(failures))


def main(arguments: Sequence[str] | None = None) -> int:
    sizes = read_sizes(arguments)
    os.environ["JAXJD_ENGINE"] = "jax"
    describe_machine()
    matrices, unmixing = noisy_sets(sizes.batch, sizes.size)
    reference = stationary_rows(matrices, unmixing)
    # Importing `benchmarks.timing` has turned double precision on.
    with jax.enable_x64(False):
        print(f"Precision: {jnp.zeros(()).dtype}", flush=True)
        outcomes = [
            solves(matrices, reference),
            gradients(matrices, reference),
            chains(sizes.chains, sizes.draws),
        ]
    return report(outcomes)


if __name__ == "__main__":
    sys.exit(main())
