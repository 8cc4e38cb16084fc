"""Hoff's sweeps, as Zhong and Girolami use them: a vector at a time, or two where p = N."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import reorthonormalize
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._potential import Potential
from jaxjd.mcmc._uniform_pool import UniformPool, to_normal
from jaxjd.mcmc._vector_bmf import SphereTarget, noise_shape


def sweep(
    pool: UniformPool, potential: Potential, rows: Array, scheme: Scheme
) -> tuple[Array, Array]:
    """Update every row within the null space of the others, or every pair within its plane."""
    count, size = rows.shape
    linear = jnp.zeros_like(rows) if potential.linear is None else potential.linear

    def update_row(rows: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        noise, index = given
        # The basis must depend on the other rows alone.
        others = rows[(index + jnp.arange(1, count)) % count]
        basis = jnp.linalg.qr(others.T, "complete")[0][:, count - 1 :]
        target = SphereTarget.of(
            basis.T @ potential.matrix_of(index) @ basis, linear[index] @ basis
        )
        point, num_capped = target.sweep(noise, rows[index] @ basis, scheme)
        return rows.at[index].set(basis @ point), num_capped

    def update_pair(rows: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        noise, pair = given
        # The pair becomes `z @ plane` and `z @ quarter @ plane` for a unit vector `z`. A random
        # spin keeps the basis of the plane from depending on where the pair stands in it.
        quarter = jnp.array([[0, 1], [-1, 0]], rows.dtype)
        start = to_normal(noise[:, 0])
        start = start / jnp.linalg.norm(start)
        plane = jnp.stack([start, start @ quarter]).T @ rows[pair]
        matrix = plane @ (potential.matrix_of(pair[0]) - potential.matrix_of(pair[1])) @ plane.T
        pull = plane @ linear[pair[0]] + quarter @ plane @ linear[pair[1]]
        point, num_capped = SphereTarget.of(matrix, pull).sweep(noise[:, 1:], start, scheme)
        return rows.at[pair].set(jnp.stack([point, point @ quarter]) @ plane), num_capped

    if size == 1:
        return jnp.sign(rows), jnp.int32(0)
    if count < size:
        update, turns = update_row, np.arange(count)
        noise = pool.uniform(count, *noise_shape(size - count + 1, scheme))
    else:
        update, turns = update_pair, np.stack(np.triu_indices(count, 1), 1)
        noise = pool.uniform(len(turns), 2, 1 + noise_shape(2, scheme)[1])
    given = noise, jnp.asarray(turns)
    rows, num_capped = loops.scan(update, reorthonormalize(rows), given)
    return rows, jnp.sum(num_capped, dtype=jnp.int32)
