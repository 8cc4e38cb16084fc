"""The order of the rows and their phases, when they follow the user's `init`."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import unit_rows
from jaxjd._numerics.matching import match_greedily


def references_of(init: Array) -> Array:
    """Return the rows with which those of the result must have real, positive inner products."""
    return unit_rows(lax.stop_gradient(init))


def continuing_order(references: Array, mixing: Array) -> Array:
    """Return which component, with its pattern in `mixing`, continues each of the `references`.

    Row i of the references holds `U_ij` of filter j, and that filter holds `U⁻¹_ji` of row i. Their
    product depends on no scale of a row or a channel, and is a squared cosine for orthonormal rows.
    """
    shares = references @ lax.stop_gradient(mixing)
    return match_greedily(jnp.abs(shares * jnp.linalg.inv(shares).T))
