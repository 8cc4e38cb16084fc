"""The cost of a gradient, in forward solves. Run `python -m benchmarks.gradients`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxjd
from benchmarks.timing import describe_machine, header, row, timed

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


def main() -> None:
    describe_machine()
    header(
        "solver",
        "workload",
        "forward, ms",
        "value and gradient / forward",
        "compile of `jit(grad)`, s",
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
    main()
