"""The diagonal similarity that gives the rows of a set the sizes of its columns (Osborne, 1960)."""

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import magnitude

#: A sweep evens out neighbours only, so a chain such as a companion matrix needs about N².
_MAX_SWEEPS = 1000
#: The imbalance, in bits, at which to stop. What is left adds up along a chain.
_SETTLED_BITS = 0.25
#: Scales that span fewer bits than this gain less than a digit, and are not applied.
_LEAST_SPAN = 4


def balancing_scales(sizes: Array) -> Array:
    """Return powers of two `d` (N,) that balance all `S_ij d_j / d_i` of a stack `S ≥ 0`.

    Each matrix counts relative to its own largest entry. The diagonal counts towards both sums,
    so that a triangular matrix is not scaled without end.
    """
    # Ratios of the scales stay finite.
    most_bits = jnp.finfo(sizes.dtype).maxexp // 2 - 1
    State = tuple[Array, Array, Array]

    def sweep(state: State) -> State:
        bits, _, num_sweeps = state
        scaled = sizes * jnp.exp2(bits - bits[:, None])
        total = jnp.sum(scaled / magnitude(scaled, (1, 2)), 0)
        rows, columns = jnp.sum(total, 1), jnp.sum(total, 0)
        excess = jnp.where((rows > 0) & (columns > 0), jnp.log2(rows / columns), 0)
        # Half the excess would balance one index. All move at once, so each goes half that way.
        bits = jnp.clip(bits + excess / 4, -most_bits, most_bits)
        return bits, jnp.max(jnp.abs(excess)), num_sweeps + 1

    def running(state: State) -> Array:
        return (state[1] > _SETTLED_BITS) & (state[2] < _MAX_SWEEPS)

    start = (
        jnp.zeros(sizes.shape[-1], sizes.dtype),
        jnp.full((), jnp.inf, sizes.dtype),
        jnp.int32(0),
    )
    bits = loops.while_loop(running, sweep, start)[0]
    bits = jnp.where(jnp.ptp(bits) >= _LEAST_SPAN, jnp.round(bits), 0)
    return jnp.ldexp(jnp.ones_like(bits), bits.astype(jnp.int32))
