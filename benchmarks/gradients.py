"""The cost of a gradient. Run `python -m benchmarks.gradients [layer] [solvers] [unrolled]`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxjd
from benchmarks import workloads
from benchmarks.timing import header, main, row, timed, working_bytes

SOLVERS = {
    "`diagonalize`": jaxjd.diagonalize,
    "orthogonal": functools.partial(jaxjd.diagonalize, orthogonal=True),
    "least squares": functools.partial(jaxjd.diagonalize, criterion="least_squares"),
    "`pham`": jaxjd.pham,
    "`jacobi`": jaxjd.jacobi,
    "`jadoc`": jaxjd.jadoc,
}


def score(solver: Callable, matrices: jax.Array) -> jax.Array:
    solution = solver(matrices)
    return jnp.sum(solution.diagonalizer**4) + jnp.sum(jnp.log(solution.diagonals))


def in_jax(function: Callable, example: np.ndarray) -> Callable:
    """Return the function as accelerators run it. An export never holds the CPU engine."""
    return jax.jit(jax.export.export(jax.jit(function))(example).call)


def layer() -> None:
    """Time `diagonalize` in single precision, as training does."""
    header("workload", "forward, ms", "value and gradient, ms", "first call, s")
    batches = {
        "mixed(10, 8)": workloads.mixed(10, 8),
        "mixed(20, 32)": workloads.mixed(20, 32),
        "256 × mixed(10, 8)": workloads.mixed_batches(256, 10, 8),
        "32 × mixed(20, 32)": workloads.mixed_batches(32, 20, 32),
    }
    both = jax.jit(jax.value_and_grad(functools.partial(score, jaxjd.diagonalize)))
    for name, sets in batches.items():
        with jax.enable_x64(False):
            forward, full = (
                [timed(function, jnp.asarray(one, "f4"), budget=0.3) for one in sets]
                for function in (jax.jit(jaxjd.diagonalize), both)
            )
        times = (np.median([1e3 * run.seconds for run in runs]) for runs in (forward, full))
        row([name, *(f"{time:.3g}" for time in times), f"{full[0].first_seconds:.2f}"])


def _by_sweeps(num_sweeps: int, matrices: jax.Array) -> jaxjd.Solution:
    """Return the fields that `score` reads, after Pham's sweeps from the identity."""
    start = jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices
    rows, stack = jax.lax.fori_loop(
        0, num_sweeps, lambda _, state: jaxjd.kernels.pham_sweep(*state), start
    )
    norms = jnp.linalg.norm(rows, axis=1)
    diagonals = jnp.diagonal(stack, 0, 1, 2) / norms**2
    return jaxjd.Solution(rows / norms[:, None], diagonals, *[None] * 4)


def unrolled() -> None:
    """Compare the gradient of `pham` with one through as many of its sweeps, in float32."""
    header("workload", "sweeps", "gradient", "ms", "working memory, MB", "first call, s", "error")
    for shape in [(10, 8), (20, 32)]:
        exact = workloads.mixed(*shape)[0]
        matrices, pham = exact.astype("f4"), functools.partial(jaxjd.pham, init=np.eye(shape[1]))
        slope = jax.grad(functools.partial(score, functools.partial(pham, tol=1e-12)))(exact)
        with jax.enable_x64(False):
            num_sweeps = int(pham(matrices).num_steps)
            through_sweeps, implicit = (
                jax.value_and_grad(functools.partial(score, solver))
                for solver in (functools.partial(_by_sweeps, num_sweeps), pham)
            )
            ways = {
                "unrolled": jax.jit(through_sweeps),
                "implicit, JAX code": in_jax(implicit, matrices),
                "implicit, engine": jax.jit(implicit),
            }
            for name, function in ways.items():
                run = timed(function, matrices)
                error = np.asarray(run.result[1]) - np.asarray(slope)
                error = np.linalg.norm(error + error.mT) / np.linalg.norm(2 * np.asarray(slope))
                # XLA's plan does not hold what the engine allocates.
                memory = (
                    "" if "engine" in name else f"{working_bytes(function, matrices) / 1e6:.3g}"
                )
                times = f"{1e3 * run.seconds:.3g}", memory, f"{run.first_seconds:.1f}"
                row([f"mixed{shape}", num_sweeps, name, *times, f"{error:.0e}"])


def solvers() -> None:
    """Time the gradient of each solver in double precision, in forward solves."""
    header(
        "solver",
        "workload",
        "forward, ms",
        "value and gradient / forward",
        "first call, s",
    )
    for shape in [(20, 32), (50, 64)]:
        sets = [jaxjd.simulate.mixed(jax.random.key(seed), *shape).matrices for seed in range(5)]
        for name, solver in SOLVERS.items():
            both = jax.jit(jax.value_and_grad(functools.partial(score, solver)))
            runs = [(timed(solver, one, budget=0.3), timed(both, one, budget=0.3)) for one in sets]
            forward = np.median([1e3 * plain.seconds for plain, _ in runs])
            ratio = np.median([full.seconds / plain.seconds for plain, full in runs])
            row(
                [
                    name,
                    f"mixed{shape}",
                    f"{forward:.1f}",
                    f"{ratio:.2f}",
                    f"{runs[0][1].first_seconds:.1f}",
                ]
            )


if __name__ == "__main__":
    main(layer=layer, solvers=solvers, unrolled=unrolled)
