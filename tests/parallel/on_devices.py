"""Checks that need a process of their own. `test_devices` runs them."""

import re
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxjd
from jaxjd._native import loader
from tests.sets import noisy_set

SIZE = 5
BATCH = np.array([noisy_set(seed) for seed in range(8)])


def split(array, kind="Auto"):
    mesh = jax.make_mesh((4,), ("devices",), (AxisType[kind],))
    sharding = NamedSharding(mesh, PartitionSpec("devices"))
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def exchanged(function, *arguments):
    """Return the kinds of the collectives in the compiled function, and their largest array."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    found = re.findall(
        r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute)[-a-z]*\(", text
    )
    shapes = [shape for result, _ in found for shape in re.findall(r"\[([\d,]*)\]", result)]
    sizes = [np.prod([int(size) for size in shape.split(",") if size]) for shape in shapes]
    return {kind for _, kind in found}, max(sizes, default=0)


def is_split(array):
    return array.addressable_shards[0].data.shape[0] * 4 == array.shape[0]


def batch(kind):
    sharded, weights = split(BATCH, kind), np.random.default_rng(0).uniform(1, 2, (8, 6))

    def solve(matrices):
        return jaxjd.diagonalize(matrices, weights=weights, tol=1e-12)

    for solution in (solve(sharded), jax.jit(solve)(sharded)):
        assert_allclose(solution.diagonalizer, solve(BATCH).diagonalizer, atol=1e-9)
        assert all(map(is_split, jax.tree.leaves(solution)))
    kinds, largest = exchanged(solve, sharded)
    assert kinds <= {"all-reduce"} and largest <= 1, (kinds, largest)
    slope = jax.jit(jax.grad(lambda matrices: jnp.sum(solve(matrices).diagonalizer ** 4)))
    with jax.set_mesh(sharded.sharding.mesh):
        actual = slope(sharded)
    assert_allclose(actual, slope(BATCH), atol=1e-7)


def matrices(kind):
    stack = noisy_set(0, count=64)
    for options in ({}, {"criterion": "least_squares", "orthogonal": True}):

        def solve(matrices, options=options):
            return jaxjd.diagonalize(matrices, tol=1e-12, **options)

        solution = solve(split(stack, kind))
        assert_allclose(solution.diagonalizer, solve(stack).diagonalizer, atol=1e-9)
        assert_allclose(solution.diagonals, solve(stack).diagonals, atol=1e-9)
        kinds, largest = exchanged(lambda x, solve=solve: solve(x).diagonalizer, split(stack, kind))
        assert kinds == {"all-reduce"} and largest <= SIZE**2, (kinds, largest)


def chains(kind):
    keys, options = jax.random.split(jax.random.key(0), 4), {"num_warmup": 50, "num_draws": 200}
    stack = jaxjd.simulate.common_eigenvectors(keys[0], 12, 4).matrices
    sharded = jaxjd.bayes.diagonalize(
        jax.device_put(keys, split(BATCH, kind).sharding), np.asarray(stack), **options
    )
    assert all(map(is_split, sharded.draws.values()))
    expected = jaxjd.bayes.diagonalize(keys, stack, **options)
    assert_allclose(sharded.draws["diagonalizer"], expected.draws["diagonalizer"], atol=1e-6)
    assert_allclose(sharded.rhat["diagonals"], expected.rhat["diagonals"], atol=1e-6)


def other_chains(kind):
    """These results are not a plain `Posterior`."""
    warnings.simplefilter("ignore", jaxjd.ConvergenceWarning)
    keys, short = jax.random.split(jax.random.key(0), 4), {"num_warmup": 0, "num_draws": 4}
    sharded = jax.device_put(keys, split(BATCH, kind).sharding)
    signals = np.random.default_rng(0).laplace(size=(100, 3))
    prior = {"prior_basis": np.eye(3, 1), "concentration": 1.0, "noise_variance": 1.0}
    for sample in (
        lambda keys: jaxjd.bayes.subspace(keys, signals, **prior, **short).draws["basis"],
        lambda keys: jaxjd.bayes.separate(keys, signals, 2, **short).draws["mixing"],
    ):
        draws = sample(sharded)
        assert is_split(draws)
        assert_allclose(draws, sample(keys), atol=1e-8)
    assert_allclose(
        *(jaxjd.bayes.select_n_components(one, BATCH[0], **short).bic for one in (sharded, keys))
    )


def recordings(kind):
    signals = np.random.default_rng(0).laplace(size=(4, 300, 3))
    prior = {"prior_basis": np.eye(3, 1), "concentration": 1.0, "noise_variance": 1.0}
    short = {"num_warmup": 0, "num_draws": 4, "num_chains": 2}

    def sample(data):
        with pytest.warns(jaxjd.ConvergenceWarning, match="R-hat"):
            return jaxjd.bayes.subspace(jax.random.key(0), data, **prior, **short).draws["basis"]

    for function in (
        lambda data: jaxjd.separation.sobi(data, tol=1e-12).sources,
        lambda data: jaxjd.subspace.mmsd(data, **prior),
        sample,
    ):
        result = function(split(signals, kind))
        assert is_split(result)
        assert_allclose(result, function(signals), atol=1e-8)
    signals[2, :, 0] = 0
    with pytest.raises(ValueError, match=r"data\[2\] has rank 2"):
        jaxjd.separation.whiten(split(signals, kind))


def other_arguments(kind):
    """The batch comes from the weights, the start or the keys, or goes to a metric or a fit."""
    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), 8)
    points, rotations = rng.normal(size=(8, 40, 3)), np.linalg.qr(BATCH[:, 0])[0]
    points /= np.linalg.norm(points, axis=-1, keepdims=True)
    matrix, stats, metrics = np.diag([3.0, 1, 0]), jaxjd.stats, jaxjd.metrics

    def by_key(draw):
        return lambda words: jax.vmap(draw)(jax.random.wrap_key_data(words))

    kernel = jaxjd.mcmc.vector_bmf(matrix)
    for function, given in [
        (lambda x: jaxjd.diagonalize(BATCH[0], weights=x).loss, rng.uniform(1, 2, (8, 6))),
        (lambda x: jaxjd.diagonalize(BATCH[0], init=x).loss, rotations),
        (by_key(lambda key: jaxjd.random.bingham(key, matrix)), jax.random.key_data(keys)),
        (
            by_key(lambda key: jaxjd.random.von_mises_fisher(key, matrix[0])),
            jax.random.key_data(keys),
        ),
        (
            by_key(lambda key: jaxjd.random.truncated_gamma(key, 9, 1, 5, 9)),
            jax.random.key_data(keys),
        ),
        (
            by_key(lambda key: kernel.step(key, kernel.init(points[0, 0]))[0].position),
            jax.random.key_data(keys),
        ),
        (lambda x: jaxjd.random.bingham(keys[0], x), BATCH[:, 0]),
        (lambda x: jaxjd.random.von_mises_fisher(keys[0], x), points[:, 0]),
        (metrics.md_index, rotations),
        (metrics.amari_index, rotations),
        (metrics.logdet_loss, BATCH),
        (metrics.off_diagonal_rms, BATCH),
        (lambda x: metrics.principal_angles(x, np.eye(SIZE, 2)), rotations[..., :2]),
        (stats.bingham.fit, points[0]),
        (stats.bingham.fit, points),
        (stats.von_mises_fisher.fit, points[0]),
        (lambda x: stats.bingham.logpdf(x, matrix), points[0]),
        (lambda x: metrics.subspace_distance(x, np.eye(SIZE, 2)), rotations[..., :2]),
        (lambda x: metrics.fraction_of_energy(x, np.eye(SIZE, 2)), rotations[..., :2]),
        (lambda x: stats.von_mises_fisher.logpdf(x, matrix[0]), points[0]),
        (stats.von_mises_fisher.mean, BATCH[:, 0]),
        (stats.von_mises_fisher.log_normalizer, BATCH[:, 0]),
        (stats.bingham.scatter, BATCH[:, 0]),
        (lambda x: jaxjd.kernels.pham_sweep(np.eye(SIZE), x)[0], BATCH),
        (lambda x: jaxjd.kernels.expm_skew(x), rotations - rotations.mT),
    ]:
        assert_allclose(function(split(np.asarray(given), kind)), function(given), atol=1e-7)


def whole(kind):
    """Nothing is split, although there is a mesh or a second device."""
    expected, last = jaxjd.diagonalize(BATCH[0]), jax.devices()[-1]
    with jax.set_mesh(split(BATCH, kind).sharding.mesh):
        assert_allclose(jaxjd.diagonalize(BATCH[0]).diagonalizer, expected.diagonalizer, atol=1e-9)
        programs = [jax.jit(lambda: jaxjd.diagonalize(BATCH[0])).lower()]
        programs += [jax.jit(jaxjd.diagonalize).lower(BATCH[0])] * (kind == "Explicit")
    assert all(("jaxjd_solve" in one.as_text()) == loader.load().loaded for one in programs)
    signals = jax.device_put(np.random.default_rng(0).laplace(size=(400, 3)), last)
    labels, separation = np.arange(400) % 2, jaxjd.separation
    wrapped = separation.bootstrap(
        jax.random.key(0), signals, lambda data: separation.sobi(data, lags=20), num_draws=3
    )
    assert wrapped.block_length > 20
    for result in (
        separation.sobi(signals),
        separation.jade([signals, signals[:300]]),
        separation.cpc(signals, labels),
        separation.bootstrap(jax.random.key(0), signals, num_draws=3),
        jaxjd.diagonalize(separation.block_covariances(signals, 4)),
    ):
        assert all(leaf.devices() == {last} and leaf.committed for leaf in jax.tree.leaves(result))


def hosts(address, rank):
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address, initialization_timeout=120
    )
    solution, expected = (jaxjd.diagonalize(given, tol=1e-12) for given in (split(BATCH), BATCH))
    assert not solution.diagonalizer.is_fully_addressable
    for shard in solution.diagonalizer.addressable_shards:
        assert_allclose(shard.data, np.asarray(expected.diagonalizer)[shard.index], atol=1e-9)
    stack = noisy_set(0, count=64)
    joint, expected = (jaxjd.diagonalize(given, tol=1e-12) for given in (split(stack), stack))
    assert_allclose(joint.diagonalizer, expected.diagonalizer, atol=1e-9)
    keys = jax.random.split(jax.random.key(0), 4)
    draws, expected = (
        jaxjd.bayes.diagonalize(given, stack[:12], num_draws=200).draws["diagonalizer"]
        for given in (jax.random.wrap_key_data(split(np.array(jax.random.key_data(keys)))), keys)
    )
    assert not draws.is_fully_addressable
    for shard in draws.addressable_shards:
        assert_allclose(shard.data, np.asarray(expected)[shard.index], atol=1e-6)
    spoiled = BATCH.copy()
    spoiled[-1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        jaxjd.diagonalize(split(spoiled), tol=1e-12)
    jax.distributed.shutdown()


if __name__ == "__main__":
    checks = batch, matrices, chains, other_chains, recordings, other_arguments, whole, hosts
    check = {each.__name__: each for each in checks}[sys.argv[1]]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if check is hosts else 4)
    if check is hosts:
        hosts(*sys.argv[2:])
    else:
        # In one process, both kinds of mesh share what was compiled for a single device.
        check("Auto")
        check("Explicit")
