"""A Gibbs sweep for the matrix von Mises-Fisher distribution, at O(p² N) and with no N × N matrix.

The rows are first combined so that their linear terms are orthogonal. Near the mode, the angles
between rows and their offsets from the span are then independent, whatever the concentrations,
and one sweep renews them all.
"""

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import epsilon, reorthonormalize, svd
from jaxjd.mcmc._potential import flip_signs
from jaxjd.mcmc._rotations import turn_pairs
from jaxjd.mcmc._uniform_pool import UniformPool
from jaxjd.random import _wood
from jaxjd.random._rejection import first_number


def _uniform_heights(first: Array, second: Array, size: int) -> tuple[Array, Array]:
    """Turn two uniforms into `1 + x` and `1 − x`, for an entry `x` of a uniform unit vector.

    Two entries lie at a uniform angle, and the squares of the rest sum to `U^(2 / (size − 2))`.
    """
    rest = first ** (2 / (size - 2)) if size > 2 else jnp.zeros_like(first)
    radius = jnp.sqrt(1 - rest)
    gap, half_angle = rest / (1 + radius), 0.5 * jnp.pi * second
    return gap + 2 * radius * jnp.cos(half_angle) ** 2, gap + 2 * radius * jnp.sin(half_angle) ** 2


def _outside(rows: Array, vector: Array) -> tuple[Array, Array]:
    """Return the direction and the length of the part of `vector` that is orthogonal to `rows`.

    A second projection removes the rounding errors of the first. If it halves the length, there was
    nothing but those (Kahan's test), and the length is returned as zero.
    """
    once = vector - (rows @ vector) @ rows
    twice = once - (rows @ once) @ rows
    square = twice @ twice
    length = jnp.where(4 * square > once @ once + epsilon(rows.dtype) ** 2, jnp.sqrt(square), 0)
    return twice / length, length


def greatest_pull(rows: Array) -> float:
    """A stronger pull would spread the draws by less than rounding, and its square may overflow."""
    return epsilon(rows.dtype) ** -2


def draw_rows(
    pool: UniformPool, pulls: Array, rows: Array, tries: int, feedback: Array | None = None
) -> Array:
    """Draw the rows anew in turn, each on the sphere that is orthogonal to the others.

    There is one draw for each of the `pulls`, which is its linear term. With `feedback` (p, N, N),
    that term also gets the row's matrix times the row as it stands.
    """
    count, size = rows.shape
    freedom = size - count + 1
    first, second, tests = pool.uniform(3, len(pulls), tries)

    def draw(rows: Array, given: tuple[Array, ...]) -> tuple[Array, None]:
        index, pull, normal, near, far, tests = given
        if feedback is not None:
            pull += feedback[index] @ rows[index]
        here = (jnp.arange(count) == index)[:, None]
        mode, kappa = _outside(jnp.where(here, 0, rows), pull)
        # A flat density has no mode, and any axis on the sphere will do.
        mode = jnp.where(kappa > 0, mode, rows[index])
        across, length = _outside(jnp.where(here, mode, rows), normal)
        b = _wood.squeeze(kappa, freedom)
        accepted = tests < jnp.exp(_wood.log_acceptance(b, near, far, freedom))
        square = first_number(jnp.where(accepted, b * far / near, jnp.nan))  # tan²(φ / 2)
        row = ((1 - square) * mode + 2 * jnp.sqrt(square) * across) / (1 + square)
        # The chance of a failure does not depend on the row, so it may stay as it is.
        return jnp.where(here & (length > 0) & ~jnp.isnan(square), row, rows), None

    noise = pool.normal(*pulls.shape), *_uniform_heights(first, second, freedom), tests
    return loops.scan(draw, rows, (jnp.arange(len(pulls)) % count, pulls, *noise))[0]


def sweep(pool: UniformPool, linear: Array, rows: Array, tries: int) -> Array:
    """Return the next rows (p, N) under the log density `Σ linear * rows`, which is finite."""
    turn, strengths, directions = svd(linear)
    linear = jnp.minimum(strengths, greatest_pull(rows))[:, None] * directions
    rows = turn_pairs(pool, linear, reorthonormalize(turn.T @ rows), tries)
    if len(rows) == rows.shape[1]:
        return turn @ flip_signs(pool.uniform(len(rows)), rows, linear)
    return turn @ draw_rows(pool, linear, rows, tries)
