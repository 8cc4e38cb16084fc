"""Gibbs sweeps of plane rotations, on the round-robin schedule.

Rotations keep the uniform measure, so drawing the angle of one from the density along its
circle is a valid update. Two kinds complement each other. Rotating a vector against
another does not care how much the vectors differ in concentration. Turning two
coordinates in the eigenbasis of `A` does not care how widely its eigenvalues spread.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._numerics import loops, round_robin
from jaxjd._numerics.linalg import epsilon, falling_eigh, gram_schmidt, magnitude, reorthonormalize
from jaxjd._numerics.settings import own_settings
from jaxjd.mcmc._circle import Noise, draw_angle, draw_von_mises
from jaxjd.mcmc._potential import Potential
from jaxjd.mcmc._uniform_pool import UniformPool

#: The most directions outside their span that the vectors rotate against in one sweep. The
#: limit keeps the cost at O(N²) for each matrix.
_MOST_PARTNERS = 32


def _sweep(
    pool: UniformPool, rows: Array, images: Array, weights: Array, linear: Array | None, tries: int
) -> tuple[Array, Array]:
    """Rotate every pair of `rows` once, under the potential whose `A_r x` are `images`."""
    size, half = len(rows), len(rows) // 2
    if size == 1:
        return rows, jnp.int32(0)
    noise = Noise.draw(pool, round_robin.num_rounds(size), tries, half, linear is not None)
    return _play_rounds(noise, jnp.concatenate([rows[:, None], images], 1), weights, linear)


@jax.jit
@own_settings
def _play_rounds(
    noise: Noise, block: Array, weights: Array, linear: Array | None
) -> tuple[Array, Array]:
    size, half = len(block), len(block) // 2
    seats = round_robin.next_seats(size)
    partners = round_robin.partners(size)[seats]
    tables, sides = seats % half, np.where(seats < half, 1, -1).astype(block.dtype)
    resting = seats == 2 * half
    Carry = tuple[Array, Array]

    def play_round(carry: Carry, given: tuple[Array, Noise]) -> tuple[Carry, None]:
        (block, num_capped), (occupants, noise) = carry, given
        first, second = block[:half], block[half : 2 * half]
        u, v = first[:, :1], second[:, :1]
        gaps = (weights[occupants[:half]] - weights[occupants[half : 2 * half]])[:, :, None]
        alpha = 0.5 * jnp.sum(gaps * (first[:, 1:] * u - second[:, 1:] * v), (1, 2))
        beta = jnp.sum(gaps * first[:, 1:] * v, (1, 2))
        pull = None
        if linear is not None:
            c, d = linear[occupants[:half], None], linear[occupants[half : 2 * half], None]
            pull = jnp.sum(c * u + d * v, (1, 2)), jnp.sum(c * v - d * u, (1, 2))
        if pull is not None and weights.size == 0:
            cosine, sine, capped = draw_von_mises(noise, pull)
        else:
            cosine, sine, capped = draw_angle(noise, (alpha, beta), pull)
        own = jnp.where(resting, 1, cosine[tables])[:, None, None]
        other = jnp.where(resting, 0, sides * sine[tables])[:, None, None]
        return (own * block[seats] + other * block[partners], num_capped + capped), None

    rounds = jnp.asarray(round_robin.occupants(size)), noise
    (block, num_capped), _ = loops.scan(play_round, (block, jnp.zeros(half, jnp.int32)), rounds)
    return block[:, 0], jnp.sum(num_capped, dtype=jnp.int32)


def turn_pairs(pool: UniformPool, linear: Array, rows: Array, tries: int) -> Array:
    """Rotate the rows against each other, under a potential that has only a linear term."""
    return _sweep(pool, rows, rows[:, None][:, :0], rows[:, :0], linear, tries)[0]


def turn_vectors(
    pool: UniformPool,
    potential: Potential,
    rows: Array,
    tries: int,
    partners: int | None = None,
) -> tuple[Array, Array]:
    """Rotate the rows against each other, and against uniform directions outside their span.

    There are at most `partners` of those. They are drawn afresh, so the rows alone are the state
    of the chain. Rounding errors in their orthonormality are removed on the way.
    """
    count, size = rows.shape
    extra = min(size - count, max(_MOST_PARTNERS, count) if partners is None else partners)
    if extra == 0:
        frame = reorthonormalize(rows)
    else:
        frame = gram_schmidt(jnp.concatenate([rows, pool.normal(extra, size)]).T).T
    weights, linear = jax.tree.map(
        lambda array: jnp.pad(array, ((0, extra), (0, 0))), (potential.weights, potential.linear)
    )
    frame, num_capped = _sweep(pool, frame, potential.images(frame), weights, linear, tries)
    return frame[:count], num_capped


class Axes(NamedTuple):
    """The eigenvalues of the one matrix of a potential, and its eigenvectors in columns."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, potential: Potential) -> "Axes":
        """Decompose the matrix. Within an eigenspace, follow the axes of the linear term."""
        values, vectors = falling_eigh(potential.matrices[0])
        if potential.linear is None:
            return cls(values, vectors)
        distinct = values[:-1] - values[1:] > 8 * epsilon(values.dtype) * magnitude(values)
        spaces = jnp.concatenate([jnp.zeros(1), jnp.cumsum(distinct)]).astype(values.dtype)
        pulls = (
            potential.linear @ vectors / magnitude(potential.linear) / potential.linear.size**0.5
        )
        # The offsets keep the eigenspaces apart and in their order.
        blocks = jnp.where(spaces[:, None] == spaces, pulls.T @ pulls, 0) - 2 * jnp.diag(spaces)
        return cls(values, vectors @ falling_eigh(blocks)[1])


def turn_coordinates(
    pool: UniformPool, potential: Potential, axes: Axes, rows: Array, tries: int
) -> tuple[Array, Array]:
    """Rotate all rows together in each plane of two eigenvectors, at O(p) a plane.

    In that basis the potential is one on the coordinates, with `diag(w)` as its matrix and
    the eigenvalues as its weights.
    """
    coordinates = (rows @ axes.vectors).T
    images = (coordinates * potential.weights[:, 0])[:, None]
    linear = None if potential.linear is None else (potential.linear @ axes.vectors).T
    coordinates, num_capped = _sweep(pool, coordinates, images, axes.values[:, None], linear, tries)
    return (axes.vectors @ coordinates).T, num_capped
