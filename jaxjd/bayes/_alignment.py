"""Undoing the order and the signs of the components, which the posterior leaves free."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import fix_phases, polar_factor
from jaxjd._numerics.matching import match_greedily

_PASSES = 3


def _follow(rows: Array, reference: Array) -> tuple[Array, Array]:
    order = match_greedily(jnp.abs(reference @ rows.T))
    rows = rows[order]
    return jnp.where(jnp.sum(rows * reference, 1, keepdims=True) < 0, -rows, rows), order


def align(rows: Array, diagonals: Array, reference: Array) -> tuple[Array, Array, Array]:
    """Return the draws (chain, draw, ...) aligned, and the orthonormal mean of `rows`.

    The mean replaces `reference` after each pass. It ends in the form of a `Solution`:
    sorted by falling mean diagonal, with the largest entry of each row positive.
    """
    follow = jax.vmap(jax.vmap(_follow, (0, None)), (0, None))
    levels = jnp.mean(diagonals, 2)

    def refine(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        aligned, orders = follow(rows, carry[0])
        return polar_factor(jnp.mean(aligned, (0, 1))), aligned, orders

    start = reference, rows, jnp.zeros(levels.shape, int)
    mean, aligned, orders = loops.fori_loop(0, _PASSES, refine, start)
    ranking = jnp.argsort(-jnp.mean(jnp.take_along_axis(levels, orders, -1), (0, 1)))
    signs = jnp.sign(jnp.sum(fix_phases(mean) * mean, 1, keepdims=True))
    diagonals = jnp.take_along_axis(diagonals, orders[:, :, None, ranking], -1)
    return (signs * aligned)[:, :, ranking], diagonals, (signs * mean)[ranking]
