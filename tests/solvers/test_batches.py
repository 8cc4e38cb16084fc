"""However a batch is made and run, each of its elements is solved as it would be alone."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.sets import COUNT, SIZE, SOLVERS, noisy_set


def by_leading_axes(solve, matrices, weights):
    return solve(matrices, weights)


def by_vmap(solve, matrices, weights):
    return jax.vmap(jax.vmap(solve), (0, None))(matrices, weights)


def by_vmap_across(solve, matrices, weights):
    return jax.vmap(solve, (1, 0), 1)(matrices, weights)


def by_vmap_of_options(solve, matrices, weights):
    def with_tol(tol):
        return solve(matrices, weights, tol=tol)

    return jax.tree.map(lambda field: field[1], jax.vmap(with_tol)(np.array([1e-1, 1e-7])))


def by_scan(solve, matrices, weights):
    return jax.lax.map(lambda row: solve(row, weights), matrices)


#: A solver, a way to batch it, the batch shape, and K and N. The engine has lanes up to N = 12.
CASES = [
    *((name, by_leading_axes, (2, 3), COUNT, SIZE) for name in SOLVERS),
    *(
        ("logdet", way, (2, 3), COUNT, SIZE)
        for way in (by_vmap, by_vmap_across, by_vmap_of_options, by_scan)
    ),
    ("logdet", by_leading_axes, (1, 500), COUNT, SIZE),
    ("logdet", by_leading_axes, (0, 1), COUNT, SIZE),
    *((name, by_leading_axes, (1, 70), 6, 13) for name in ("logdet", "pham", "uwedge")),
    *((name, by_leading_axes, (1, 3), 40, 37) for name in ("logdet", "jade", "jadoc")),
]


@pytest.mark.parametrize(("name", "way", "batch", "count", "size"), CASES)
def test_a_batch_equals_its_elements(name, way, batch, count, size, path):
    def solve(matrices, weights, **options):
        return SOLVERS[name](matrices, weights=weights, **options)

    sets = np.array([noisy_set(seed, count, size) for seed in range(np.prod(batch))])
    sets = sets.reshape(*batch, count, size, size)
    weights = np.random.default_rng(0).uniform(0.5, 2, (batch[1], count))
    together = jax.device_get(way(solve, sets, weights))
    assert together.diagonalizer.shape == (*batch, size, size)
    # Outside its lanes the engine keeps every bit. In JAX the rough stage rounds in another order.
    tolerance = 1e-8 if size == SIZE else 0 if path == "engine" else 1e-5
    for index in np.ndindex(batch):
        alone = solve(sets[index], weights[index[1]])
        for field in ("diagonalizer", "diagonals", "mixing", "loss", "status"):
            ours, theirs = getattr(together, field)[index], getattr(alone, field)
            assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())
