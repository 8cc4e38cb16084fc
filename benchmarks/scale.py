"""Large problems: their time and memory, and how near they come to the rate of a matmul.

Run `python -m benchmarks.scale [sizes] [steps] [designs]`. The JADOC paper's two designs are
drawn to `docs/figures/jadoc.png`.
"""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxjd
from benchmarks.timing import FIGURES, KEYS, header, main, row, timed
from jaxjd import metrics, simulate


def measure(name: str, function: Callable, argument: jax.Array) -> None:
    """Time the compiled call. Its peak memory is what XLA has planned for it."""
    compiled = jax.jit(function).lower(argument).compile()
    plan, seconds = compiled.memory_analysis(), timed(compiled, argument, budget=0.5).seconds
    given = plan.argument_size_in_bytes + plan.output_size_in_bytes
    row(
        [name, f"{seconds:.2f}", f"{given / 1e6:.0f}", f"{1 + plan.temp_size_in_bytes / given:.1f}"]
    )


def sizes() -> None:
    header("case", "time, s", "input and output, MB", "peak memory over that")
    measure("`jadoc`, mixed(10, 2000)", jaxjd.jadoc, simulate.mixed(KEYS[0], 10, 2000).matrices)
    measure(
        "`diagonalize`, mixed(10000, 32)",
        jaxjd.diagonalize,
        simulate.mixed(KEYS[0], 10_000, 32).matrices,
    )
    draw = jax.vmap(lambda key: simulate.mixed(key, 10, 8).matrices)
    measure(
        "`diagonalize`, 100,000 × mixed(10, 8)",
        jaxjd.diagonalize,
        draw(jax.random.split(KEYS[0], 100_000)),
    )
    matrices = simulate.common_eigenvectors(KEYS[0], 20, 5).matrices
    for count in (10_000, 100_000):
        sample = functools.partial(jaxjd.bayes.diagonalize, KEYS[1], num_chains=1, num_draws=count)
        measure(f"`bayes.diagonalize`, K = 20, N = 5, {count:,} draws", sample, matrices)


def seconds_a_step(
    solver: Callable, matrices: jax.Array, steps: int, tol: float | None = 0
) -> float:
    jax.block_until_ready(solver(matrices, tol=tol, max_steps=1))
    few, many = (
        timed(solver, matrices, tol=tol, max_steps=count, budget=2) for count in (1, steps)
    )
    return (many.seconds - few.seconds) / int(many.result.num_steps - few.result.num_steps)


def steps() -> None:
    warnings.simplefilter("ignore", jaxjd.ConvergenceWarning)
    square = jnp.ones((2000, 2000), jnp.float32)
    peak = 2 * 2000**3 / timed(jnp.matmul, square, square).seconds
    print(f"\nA float32 matmul of size 2000 runs at {peak / 1e9:.0f} GFLOP/s.")
    header("float32 step", "ms", "GFLOP/s", "share of the matmul rate")

    def report(name: str, seconds: float, flops: float) -> None:
        row(
            [
                name,
                f"{1e3 * seconds:.2f}",
                f"{flops / seconds / 1e9:.0f}",
                f"{flops / seconds / peak:.0%}",
            ]
        )

    for count, size in [(100, 40), (50, 64), (20, 128), (10_000, 32)]:
        matrices = simulate.mixed(KEYS[0], count, size, dtype=jnp.float32).matrices
        # `B C`, one N×N product for the gradient, and four for the move.
        report(
            f"`diagonalize`, mixed{count, size}",
            seconds_a_step(jaxjd.diagonalize, matrices, 20),
            2 * (count + 5) * size**3,
        )
    for count, size in [(2, 256), (8, 256), (32, 256), (128, 256)]:
        matrices = simulate.rotated(KEYS[0], count, size, 0.5, dtype=jnp.float32).matrices
        # Four N×N products, a Cholesky factor and a triangular solve.
        report(
            f"`jadoc` with `tol`, rotated({count}, {size}, 0.5)",
            seconds_a_step(jaxjd.jadoc, matrices, 100),
            28 / 3 * size**3,
        )
    for size in (500, 2000):
        matrices = simulate.rotated(KEYS[0], 10, size, 0.5, dtype=jnp.float32).matrices
        # Two N×N products for the gradient, and four to form and apply the rotation.
        report(
            f"`jadoc`, rotated(10, {size}, 0.5)",
            seconds_a_step(jaxjd.jadoc, matrices, 12, tol=None),
            12 * size**3,
        )


def designs() -> None:
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained", sharex="col")
    cases = {
        "N, with K = 10": {size: (10, size) for size in (100, 200, 300, 400, 500)},
        "K, with N = 256": {count: (count, 256) for count in (2, 4, 8, 16, 32)},
    }
    for column, (label, shapes) in zip(axes.T, cases.items(), strict=True):
        for alpha in (0, 0.25, 0.5, 0.75):
            points = []
            for shape in shapes.values():
                matrices = simulate.rotated(KEYS[0], *shape, alpha).matrices
                jaxjd.jadoc(matrices)
                run = timed(jaxjd.jadoc, matrices, budget=0.1)
                points.append(
                    [run.seconds, metrics.off_diagonal_rms(matrices, run.result.diagonalizer)]
                )
            for ax, values in zip(column, np.transpose(points), strict=True):
                ax.plot(list(shapes), values, "o-", label=f"α = {alpha}")
        column[0].set(ylabel="seconds", ylim=0)
        column[1].set(xlabel=label, ylabel="off-diagonal RMS left", ylim=0)
    axes[0, 0].legend()
    figure.savefig(FIGURES / "jadoc.png", dpi=80)


if __name__ == "__main__":
    main(sizes=sizes, steps=steps, designs=designs)
