"""Pairing the components of one result with those of another."""

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import loops


def match_greedily(closeness: Array) -> Array:
    """Return which column of a non-negative square matrix goes with each row, closest first."""
    index = jnp.arange(len(closeness))

    def pair_off(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        closeness, order = carry
        row, column = jnp.divmod(jnp.argmax(closeness), len(index))
        taken = (index[:, None] == row) | (index == column)
        return jnp.where(taken, -1, closeness), jnp.where(index == row, column, order)

    return loops.fori_loop(0, len(index), pair_off, (closeness, index))[1]
