"""How well `bayes.common_components` shares its draws between modes, on real data.

Run `python -m benchmarks.modes`, which takes about ten minutes. The reference is a long run of
parallel tempering, which has no search and no jumps: hotter chains cross between the modes, and
exchange their axes with colder ones.
"""

import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

from jaxjd import bayes, mcmc

#: Neighbouring chains exchange their axes about a third of the time in 20 dimensions.
LADDER = 0.87 ** np.arange(8)
NUM_STEPS, NUM_KEYS, NUM_BATCHES = 40_000, 3, 20
Groups = tuple[np.ndarray, np.ndarray]


def by_group(data: np.ndarray, labels: np.ndarray, size: int | None = None) -> Groups:
    """Return the covariances and sizes of the groups, in `size` principal components or scaled."""
    data = data - data.mean(0)
    data = data / data.std(0) if size is None else data @ np.linalg.svd(data, False)[2][:size].T
    names, counts = np.unique(labels, return_counts=True)
    return np.array([np.cov(data[labels == name].T) for name in names]), counts


def hard_sets(eeg: np.ndarray | None) -> Iterator[tuple[str, Groups]]:
    images, digits = datasets.load_digits(return_X_y=True)
    yield "wine, standardized", by_group(*datasets.load_wine(return_X_y=True))
    for size in (12, 20):
        yield (
            f"digits 0 to 3, {size} components",
            by_group(images[digits < 4], digits[digits < 4], size),
        )
    for size in (20, 24):
        yield f"all digits, {size} components", by_group(images, digits, size)
    yield "breast cancer, standardized", by_group(*datasets.load_breast_cancer(return_X_y=True))
    if eeg is not None:
        matrices, _ = by_group(eeg.astype(float), 4 * np.arange(len(eeg)) // len(eeg), 20)
        yield "4 parts of the EEG, 20 components", (matrices, np.full(4, 300))


def nearest(rows: jax.Array, modes: jax.Array) -> jax.Array:
    """Return the mode whose axes are closest, whatever their order and signs."""
    return jnp.argmax(jnp.sum((rows[..., None, :, :] @ modes.mT) ** 4, (-2, -1)), -1)


@jax.jit
def tempered_labels(matrices: jax.Array, counts: jax.Array, modes: jax.Array) -> jax.Array:
    """Return the mode of the coldest chain after each step."""
    ladder, places = jnp.asarray(LADDER, matrices.dtype), jnp.arange(len(LADDER))

    def sweep(key: jax.Array, beta: jax.Array, rows: jax.Array) -> jax.Array:
        kernel = mcmc.common_components(matrices, 1 + beta * (counts - 1))
        return kernel.step(key, kernel.init(rows))[0].position["diagonalizer"]

    def step(rows: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), number), len(ladder) + 1)
        rows = jax.vmap(sweep)(keys[1:], ladder, rows)
        # With the eigenvalues integrated out, the log density of the axes is −β times this.
        variances = jnp.sum(rows[:, None] @ matrices * rows[:, None], -1)
        energies = jnp.log(variances).sum(-1) @ (counts - 1) / 2
        partners = jnp.clip(places + 1 - 2 * ((places + number) % 2), 0, len(ladder) - 1)
        gains = (ladder - ladder[partners]) * (energies - energies[partners])
        tests = jax.random.uniform(keys[0], ladder.shape)[jnp.minimum(places, partners)]
        rows = rows[jnp.where(jnp.log(tests) < gains, partners, places)]
        return rows, nearest(rows[0], modes)

    return jax.lax.scan(step, jnp.stack([modes[0]] * len(ladder)), jnp.arange(NUM_STEPS))[1]


def shares_of(labels: jax.Array, count: int) -> np.ndarray:
    return np.bincount(np.ravel(labels), minlength=count) / np.size(labels)


def main() -> None:
    from benchmarks.timing import header, recording, row

    warnings.simplefilter("ignore")
    header("set", "shares by tempering", "their standard error", "our error")
    errors = []
    for name, (matrices, counts) in hard_sets(recording("eeg")):
        with jax.enable_x64(False):
            runs = [
                bayes.common_components(jax.random.key(seed), matrices, counts)
                for seed in range(NUM_KEYS)
            ]
            modes = runs[0].modes
            # The first batch is the warm-up.
            batches = np.split(tempered_labels(matrices, counts, modes), NUM_BATCHES)[1:]
            ours = [
                shares_of(nearest(run.draws["diagonalizer"], modes), len(modes)) for run in runs
            ]
        parts = np.array([shares_of(batch, len(modes)) for batch in batches])
        errors.append(np.mean([abs(one - parts.mean(0)).sum() / 2 for one in ours]))
        listed = ", ".join(f"{share:.2f}" for share in parts.mean(0) if share >= 0.005)
        row(
            [
                name,
                listed,
                f"{parts.std(0, ddof=1).max() / len(parts) ** 0.5:.3f}",
                f"{errors[-1]:.3f}",
            ]
        )
    row(["mean", "", "", f"{np.mean(errors):.3f}"])


if __name__ == "__main__":
    main()
