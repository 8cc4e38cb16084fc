"""Solving from several starts as one batch, and keeping the best."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._numerics.linalg import epsilon, first_largest, fixed_rotations
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import batch_shape
from jaxjd._solution import Solution
from jaxjd._solvers.contracts import Inputs, Method


@own_settings
def best_of_starts(
    solve: Callable[[Inputs], tuple[Solution, Array]], method: Method, inputs: Inputs
) -> Solution:
    """Return the solution of least loss. `solve` also returns that loss without its unit."""
    turns = fixed_rotations(method.n_starts, method.n_components, inputs.matrices.dtype)
    depth = len(batch_shape(inputs, inputs.own_axes()))
    turn = np.expand_dims(turns, tuple(range(1, 1 + depth)))
    solutions, losses = solve(inputs._replace(turn=turn))  # type: ignore[arg-type]
    # Of two starts that end in one minimum, rounding must not pick one that failed to converge.
    handicap = jnp.where(solutions.converged, 0, epsilon(losses.dtype) ** 0.5 * jnp.abs(losses))
    best = first_largest(-jnp.where(jnp.isnan(losses), jnp.inf, losses + handicap), 0)

    def of_best(field: Array) -> Array:
        index = best.reshape(*best.shape, *(1,) * (field.ndim - 1 - depth))
        return jnp.take_along_axis(field, index, 0, mode="clip")[0]

    return jax.tree.map(of_best, solutions)  # type: ignore[no-any-return]
