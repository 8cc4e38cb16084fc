"""Large problems: their time and their memory.

Run `python -m benchmarks.scale [sizes] [designs]`. The JADOC paper's two designs are drawn to
`docs/figures/jadoc.png`.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxjd
from benchmarks.recordings import in_new_process
from benchmarks.timing import FIGURES, KEYS, header, main, row, timed
from benchmarks.workloads import off_diagonal
from jaxjd import simulate

FIRST_CALL = """
import resource, time, jax, jaxjd, numpy as np
jax.config.update("jax_enable_x64", True)
rng, peak = np.random.default_rng(0), lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
matrices = np.empty({shape})
*batch, count, size, _ = matrices.shape
for members in np.array_split(matrices.reshape(-1, count, size, size), 100 if batch else 1):
    mixing = rng.normal(size=(len(members), 1, size, size))
    for part in np.array_split(members, 1 if batch else min(count, 100), 1):
        noise, powers = rng.normal(size=part.shape), rng.random((*part.shape[:2], 1, size))
        part[:] = mixing * powers @ mixing.mT + 0.01 * noise @ noise.mT
before, start = peak(), time.perf_counter()
assert jaxjd.{solver}(matrices).converged.all()
print(time.perf_counter() - start, matrices.nbytes / 1e6, (peak() - before) / 1e3)
"""


def sizes() -> None:
    header("first call in a new process", "s", "input, MB", "rise of the peak memory, MB")
    for solver, shape in [
        ("jadoc", (10, 2000, 2000)),
        ("diagonalize", (10_000, 32, 32)),
        ("diagonalize", (100_000, 10, 8, 8)),
    ]:
        seconds, *megabytes = in_new_process(FIRST_CALL.format(solver=solver, shape=shape), 1)
        row([f"`{solver}`, {shape}", f"{seconds:.1f}", *(f"{size:.0f}" for size in megabytes)])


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
                run = timed(jaxjd.jadoc, matrices, budget=0.1)
                points.append([run.seconds, off_diagonal(matrices, run.result.diagonalizer)])
            for ax, values in zip(column, np.transpose(points), strict=True):
                ax.plot(list(shapes), values, "o-", label=f"α = {alpha}")
        column[0].set(ylabel="seconds", ylim=0)
        column[1].set(xlabel=label, ylabel="off-diagonal RMS, share of the input's", ylim=(0, 1))
    axes[0, 0].legend()
    figure.savefig(FIGURES / "jadoc.png", dpi=80)


if __name__ == "__main__":
    main(sizes=sizes, designs=designs)
