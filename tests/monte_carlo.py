"""Running chains, and measuring them against independent answers in standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.util import run_inference_algorithm
from jax.flatten_util import ravel_pytree

KEY = jax.random.key(0)
#: A few hundred comparisons pass this with a chance above 99.9%.
LIMIT = 4.8


def run(kernel, start, length, chains=16, key=KEY):
    """Return the positions and the caps, as (chain, draw, ...)."""

    def one(key):
        states, infos = run_inference_algorithm(key, kernel, length, initial_position=start)[1]
        return states.position, infos.num_capped

    return jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(key, chains)))


def uniform_columns(rng, count, size, rank):
    left, _, right = np.linalg.svd(rng.normal(size=(count, size, rank)), full_matrices=False)
    return left @ right


def moments(columns):
    """Return all entries and their products, and the determinant if there is one."""
    flat = columns.reshape(len(columns), -1)
    first, second = np.triu_indices(flat.shape[1])
    square = columns.ndim == 3 and columns.shape[1] == columns.shape[2]
    extra = [np.linalg.det(columns)[:, None]] if square else []
    return np.concatenate([flat, flat[:, first] * flat[:, second], *extra], 1)


def importance(values, logweights):
    """Return a weighted mean and its standard error."""
    weights = np.exp(logweights - logweights.max())
    weights /= weights.sum()
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


def independent(values):
    return values.mean(0), values.std(0) / np.sqrt(len(values))


def batch_means(values, batches=128):
    """Return the mean of draws (chain · draw, ...) and its standard error."""
    kept = values[: len(values) // batches * batches]
    return independent(kept.reshape(batches, -1, *values.shape[1:]).mean(1))


def discrepancy(first, second):
    """Return the largest difference of two (mean, error) pairs, in standard errors."""
    return np.max(np.abs(first[0] - second[0]) / (np.hypot(first[1], second[1]) + 1e-12))


def geweke(positions, simulate, kernel_for, features, rounds=25):
    """Geweke's test, on many short chains that start from independent draws of the prior.

    Each round draws data given the parameters and then takes one step given those data. A
    correct kernel keeps the joint law of the two, whatever its mixing.
    """

    def chain(key, position):
        def play(position, key):
            data_key, step_key = jax.random.split(key)
            data = simulate(data_key, position)
            kernel = kernel_for(data)
            moved = kernel.step(step_key, kernel.init(position))[0].position
            return moved, [ravel_pytree(features(one, data))[0] for one in (position, moved)]

        before, after = jax.lax.scan(play, position, jax.random.split(key, rounds))[1]
        return jnp.mean(after, 0) - before[0]

    count = len(jax.tree.leaves(positions)[0])
    changes = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(KEY, count), positions))
    assert np.all(changes.std(0) > 0), "the chain must move"
    return discrepancy(independent(changes), (0, 0))
