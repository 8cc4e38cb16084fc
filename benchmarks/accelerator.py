"""Check and time the JAX code and the CUDA kernel on the default device, in single precision.

Run `python -m benchmarks.accelerator`, and add `--help` for the sizes. Each result is checked by
NumPy on the host in double precision. If any check fails, the exit status is 1.
"""

import argparse
import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import jaxjd
from benchmarks import workloads
from benchmarks.timing import Timing, describe_machine, header, ratio, row, timed
from benchmarks.without_gpu import emulator, rehearsal
from jaxjd import bayes
from jaxjd._native.cuda import first_stage

#: Ten times the solver's tolerance in single precision, and below the 5e-4 that TF32 rounds by.
SOLVE_LIMIT = 1e-4
#: A gradient inherits the error of the solve, magnified by the conditioning of the problem.
GRADIENT_LIMIT = 1e-3
#: Rounding can decide between two local minima of a real set. The sets on which the kernel ends
#: higher than the JAX code may outnumber those on which it ends lower by this share of the batch.
MINIMA_LIMIT = 0.01
#: Some tens of ulps in single precision.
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
#: K, N and the dtype of sets from the EEG, and whether they are solved by least squares.
_REAL_WORKLOADS = [
    (10, 8, "f4", False),
    (20, 32, "f4", False),
    (10, 8, "f4", True),
    (10, 8, "c8", False),
]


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


def imbalances(matrices: np.ndarray, rows: np.ndarray, least_squares: bool) -> np.ndarray:
    """Return the RMS of each member's gradient, in which every pair has its own unit.

    That is `Σ_k D_kij / d_ki` for the log-det loss, or else `Σ_k (d_ki − d_kj) D_kij`.
    """
    found = np.empty(len(matrices))
    for member, (stack, filters) in enumerate(zip(matrices, rows.astype(complex), strict=True)):
        transformed = filters @ stack @ filters.conj().T
        powers = np.diagonal(transformed, axis1=1, axis2=2).real
        own, other = powers[:, :, None], powers[:, None]
        if least_squares:
            slopes = np.mean((own - other) * transformed, 0) / np.mean(own**2 + other**2, 0)
        else:
            slopes = np.mean(transformed / own, 0) / np.sqrt(np.mean(other / own, 0))
        found[member] = np.sqrt(np.mean(np.abs(slopes[~np.eye(len(slopes), dtype=bool)]) ** 2))
    return found


def real_solves(matrices: np.ndarray, least_squares: bool, rival: Outcome | None) -> Outcome:
    """Solve sets that have many local minima, and compare the losses with those of a `rival`."""
    options = {"criterion": "least_squares", "orthogonal": True} if least_squares else {}
    timing = timed(jax.jit(functools.partial(jaxjd.diagonalize, **options)), jnp.asarray(matrices))
    rows, losses = np.asarray(timing.result.diagonalizer), np.asarray(timing.result.loss)
    checks = [
        Check("members not converged", np.sum(~np.asarray(timing.result.converged)), 0),
        Check(
            "gradient at the result", imbalances(matrices, rows, least_squares).max(), SOLVE_LIMIT
        ),
    ]
    if rival is not None:
        excess = losses / np.asarray(rival.timing.result.loss) - 1
        net = np.mean(excess > SOLVE_LIMIT) - np.mean(excess < -SOLVE_LIMIT)
        checks.append(Check("net share of higher minima", net, MINIMA_LIMIT))
    batch, count, size, _ = matrices.shape
    name = f"{batch} {'complex ' * np.iscomplexobj(matrices)}EEG sets of ({count}, {size})"
    return Outcome(name + ", least squares" * least_squares, timing, checks)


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
    parser.add_argument(
        "--eeg-batch",
        type=at_least(1),
        default=128 if jax.default_backend() == "cpu" else 4096,
        help="sets from the real EEG, or without it from a simulated likeness",
    )
    parser.add_argument(
        "--emulate", action="store_true", help="check the kernel on emulated threads of a CPU"
    )
    # With fewer chains or draws, a wrong sampler could pass and a right one could fail R-hat.
    parser.add_argument("--chains", type=at_least(16), default=1024, help="chains side by side")
    parser.add_argument("--draws", type=at_least(100), default=200, help="draws of each chain")
    return parser.parse_args(arguments)


def report(in_jax: Sequence[Outcome], with_kernel: Sequence[Outcome], label: str) -> int:
    """Print the times and the checks, and return the exit status."""
    header("workload", "first call, s", "warm call, ms", "speed-up over the JAX code")
    with_kernel = [one._replace(workload=f"{one.workload}, {label}") for one in with_kernel]
    gains = [""] * len(in_jax)
    gains += [
        ratio(a.timing.seconds / b.timing.seconds)
        for a, b in zip(in_jax, with_kernel, strict=False)
    ]
    outcomes = [*in_jax, *with_kernel]
    for (workload, timing, _), gain in zip(outcomes, gains, strict=True):
        row([workload, f"{timing.first_seconds:.2f}", f"{1e3 * timing.seconds:.1f}", gain])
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


@contextlib.contextmanager
def kernel_turned_on(emulate: bool) -> Iterator[str]:
    """Yield what `show_config` says of the kernel."""
    os.environ["JAXJD_ENGINE"] = "cuda"
    # The variable is read when a program is lowered.
    jax.clear_caches()
    if not emulate:
        yield first_stage.describe(jax.local_devices()[0])
        return
    with rehearsal.as_on_a_gpu(), emulator.shared().as_card():
        yield first_stage.describe(rehearsal.H100)


def main(arguments: Sequence[str] | None = None) -> int:
    sizes = read_sizes(arguments)
    os.environ["JAXJD_ENGINE"] = "jax"
    describe_machine()
    matrices, unmixing = noisy_sets(sizes.batch, sizes.size)
    reference, signal = stationary_rows(matrices, unmixing), workloads.eeg_or_likeness()
    real_sets = [
        (workloads.covariance_sets(signal, sizes.eeg_batch, count, size, dtype), least_squares)
        for count, size, dtype, least_squares in _REAL_WORKLOADS
    ]

    def solve_all(rivals: Sequence[Outcome | None]) -> list[Outcome]:
        simulated = [solves(matrices, reference), gradients(matrices, reference)]
        pairs = zip(real_sets, rivals, strict=True)
        return simulated + [real_solves(*given, rival) for given, rival in pairs]

    # Importing `benchmarks.timing` has turned double precision on.
    with jax.enable_x64(False):
        print(f"Precision: {jnp.zeros(()).dtype}", flush=True)
        in_jax = solve_all([None] * len(real_sets))
        sampled = chains(sizes.chains, sizes.draws)
        with kernel_turned_on(sizes.emulate) as state, warnings.catch_warnings():
            print(f"CUDA kernel: {state}", flush=True)
            # The JAX code must not pass for the kernel.
            warnings.filterwarnings("error", "jaxjd cannot use its CUDA kernel")
            with_kernel = solve_all(in_jax[2:]) if state.startswith("on") else []
    status = report([*in_jax, sampled], with_kernel, "emulated" if sizes.emulate else "kernel")
    if not with_kernel and "not an NVIDIA GPU" not in state:
        print(f"FAILED: the CUDA kernel is {state}", file=sys.stderr)
        return 1
    return status


if __name__ == "__main__":
    sys.exit(main())
