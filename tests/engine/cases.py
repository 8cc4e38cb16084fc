"""Seeded calls that cover the engine: shapes, dtypes, options and bad input.

`python -m tests.engine.cases` runs many of them and prints a digest of all results.
"""

import functools
import hashlib
import itertools
import warnings

import jax
import numpy as np

import jaxjd
from tests import symmetric
from tests.sets import ORTHOGONAL, SOLVERS, nearly_exact_set, noisy_set, normal

NAMES = [name for name in SOLVERS if name != "acdc"]


def members(name, count, size, dtype, n_components=None):
    """Return the arguments of a batch whose first members are good, and whose others are not."""
    rng, kept = np.random.default_rng(size), n_components or size
    complex_ = np.dtype(dtype).kind == "c"

    def good(seed):
        matrices = noisy_set(seed, count, size, noise=0.02, complex_=complex_)
        if kept < size:
            # A clear gap makes the leading subspace unique.
            scales = np.where(np.arange(size) < kept, 1, 0.05)
            matrices = scales[:, None] * matrices * scales
        return {"matrices": matrices, "weights": rng.uniform(0.5, 2, count)}

    def changed(argument, index, value):
        arguments = good(9)
        arguments[argument][index] = value
        return arguments

    scaled = good(2)
    scaled["matrices"] *= 1e-20
    batch = [good(0), good(1), scaled, changed("weights", slice(3, None, 2), 0)]
    batch += [changed("matrices", (-1, 0, -1), value) for value in (np.nan, -np.inf)]
    batch += [changed("weights", 0, value) for value in (-1, np.nan, np.inf)]
    batch += [changed("weights", ..., 0), changed("matrices", ..., 0)]
    if name not in ("wedge", "jade", "jacobi"):
        batch += [changed("matrices", (0, 0, -1), 9)]
    if name in ("logdet", "flury", "pham", "jadoc"):
        batch += [changed("matrices", 0, -np.eye(size))]
    arguments = jax.tree.map(lambda *arrays: np.array(arrays), *batch)
    return {"matrices": arguments["matrices"].astype(dtype), "weights": arguments["weights"]}


NUM_GOOD = 4


def starts(name, size, dtype, n_components=None):
    """Return a valid `init` and three that are not, or not for every solver."""
    rows = np.eye(n_components or size, size)
    skewed = rows + (0.3 if name in ORTHOGONAL else 0.03) * np.roll(rows, 1, 1)
    return np.array([rows, skewed, np.ones_like(rows), np.nan * rows], dtype)


def pulled_back(name, arguments, **options):
    """Return the gradient of each member, for seeded cotangents of every field."""

    def fields(arguments):
        solution = SOLVERS[name](**arguments, **options)
        return solution.diagonalizer, solution.diagonals, solution.mixing, solution.loss

    rng, (results, pull_back) = np.random.default_rng(0), jax.vjp(fields, arguments)
    cotangents = (
        normal(rng, one.shape, one.dtype.kind == "c").astype(one.dtype) for one in results
    )
    return pull_back(tuple(cotangents))[0]


def run_many():
    digest = hashlib.sha256()

    def run(solver, **arguments):
        solution = jax.jit(lambda given: solver(**given))(arguments)
        for leaf in jax.tree.leaves(solution):
            digest.update(np.nan_to_num(np.asarray(leaf)).tobytes())

    # No size but one is a multiple of a vector's width. The last two reach the team and its blocks.
    shapes = [(1, 1), (2, 2), (1, 3), (9, 5), (3, 8), (11, 13), (19, 35), (3, 67)]
    dtypes = itertools.cycle(["f8", "c8", "f4", "c16", "f8"])
    for name, (count, size) in itertools.product(NAMES, shapes):
        dtype, kept = next(dtypes), size - size // 3
        run(SOLVERS[name], **members(name, count, size, dtype), max_steps=12)
        options = {"max_steps": 12} | ({"rank": -(-size // count)} if name == "jadoc" else {})
        run(
            lambda name=name, options=options, **given: pulled_back(name, given, **options),
            **members(name, count, size, dtype),
        )
        one = members(name, count, size, dtype, kept)["matrices"][0]
        run(
            lambda name=name, kept=kept, **given: SOLVERS[name](
                **given,
                n_components=kept,
                order="sorted" if given["init"] is None else "init",
                n_starts=1 + kept % 2,
            ),
            matrices=one,
            init=starts(name, size, dtype, kept) if size < 30 else None,
            max_steps=30,
        )
    for dtype in ("f4", "c16"):
        run(jaxjd.diagonalize, matrices=np.zeros((0, 3, 5, 5), dtype))
        run(jaxjd.diagonalize, matrices=noisy_set(0, 3, 165).astype(dtype), max_steps=2)
        run(jaxjd.jadoc, matrices=noisy_set(0, 5, 165).astype(dtype), max_steps=2)
        noise = np.random.default_rng(0).normal(size=(6, 2, 5, 5))
        run(jaxjd.uwedge, matrices=(noise + noise.mT).astype(dtype), max_steps=200)
    for (count, size), dtype in zip(shapes[:-1], dtypes, strict=False):
        solver = functools.partial(jaxjd.joint_eig, n_starts=1 + size % 2, max_steps=12)
        run(solver, **members("jade", count, size, dtype))
    for name, dtype in itertools.product(["logdet", "wedge", "jade"], ["f8", "c16"]):
        options = {"orthogonal": name == "jade", "complex_": dtype == "c16"}
        batch = [nearly_exact_set(0, 4, 51, noise, **options)[0] for noise in (0, 1e-6, 1e-4)]
        batch += [nearly_exact_set(0, 4, 51, 1e-6, definite=False, **options)[0]]
        run(SOLVERS[name], matrices=np.array(batch), max_steps=12)
    # Saddles that one pair shows, that only a nudge shows, and that have twins, in lanes and alone.
    for name, dtype in zip(NAMES, dtypes, strict=False):
        for family in (symmetric.beside_noise, symmetric.coupled, symmetric.ring):
            matrices = symmetric.definite(family(5)).astype(dtype)
            for given in (matrices, np.array([matrices] * 19)):
                run(SOLVERS[name], matrices=given, init=np.eye(5), max_steps=30)
    return digest.hexdigest()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error")
    jaxjd.show_config()
    print(run_many())
