"""The bounded rejection loop behind the independent draws, and their `shape` argument."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._arguments.arrays import as_count
from jaxjd._arguments.memory import require_memory
from jaxjd._numerics import loops

Shape = int | Sequence[int]


def read_shape(shape: Shape, *batches: tuple[int, ...]) -> tuple[int, ...]:
    """Return `shape` broadcast with the batch axes of the parameters."""
    sizes = tuple(as_count("shape", size, 0) for size in np.atleast_1d(np.array(shape, object)))
    try:
        full = np.broadcast_shapes(sizes, *batches)
    except ValueError:
        raise ValueError(
            f"shape {sizes} does not broadcast with the batch axes of the parameters, "
            + " and ".join(map(str, batches))
        ) from None
    # The smallest draw is one number, and its proposal, its ratio and its test are three more.
    require_memory("the draws", 16 * math.prod(full), "draw fewer at a time")
    return full


def first_number(values: Array) -> Array:
    """Return the first entry along axis 0 that is not NaN, or NaN if there is none."""
    nothing = np.array(np.nan, values.dtype)
    return lax.reduce(values, nothing, lambda old, new: jnp.where(jnp.isnan(old), new, old), (0,))


def first_accepted(
    key: Array, propose: Callable[[Array], tuple[Array, Array]], least_acceptance: float
) -> Array:
    """Call `propose(key)` for values and their log acceptance ratios until each is accepted.

    The loop is capped where a valid draw is still missing with a chance below 1e-30.
    Missing draws, and those with a NaN ratio, are NaN.
    """
    values, ratios = jax.eval_shape(propose, key)
    max_tries = int(70 / least_acceptance)
    Carry = tuple[Array, Array, Array]

    def attempt(carry: Carry) -> Carry:
        tries, kept, pending = carry
        proposal_key, test_key = jax.random.split(jax.random.fold_in(key, tries))
        proposal, ratio = propose(proposal_key)
        accepted = pending & (
            jax.random.uniform(test_key, ratio.shape, ratio.dtype) < jnp.exp(ratio)
        )
        taken = jnp.expand_dims(accepted, tuple(range(accepted.ndim, kept.ndim)))
        return tries + 1, jnp.where(taken, proposal, kept), pending & ~accepted & ~jnp.isnan(ratio)

    start = (
        jnp.int32(0),
        jnp.full(values.shape, jnp.nan, values.dtype),
        jnp.ones(ratios.shape, bool),
    )
    return loops.while_loop(lambda c: (c[0] < max_tries) & jnp.any(c[2]), attempt, start)[1]
