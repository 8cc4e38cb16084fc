"""Jacobi angles for simultaneous diagonalization (Cardoso and Souloumiac, 1996)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import epsilon, magnitude
from jaxjd._solvers.iterations.sweeps import PairTransform


def pair_rotation(first: Array, second: Array, cross: Array, weights: Array) -> PairTransform:
    """Return the rotation that leaves the least off-diagonal energy in each 2×2 block.

    With `h_k = (a_k − b_k, 2 Re c_k, 2 Im c_k)` for the block `[[a, c], [c*, b]]`, let
    `(x, y, z)` be the leading unit eigenvector of `Σ w_k h_k h_kᵀ` with `x ≥ 0`. The
    rotation has cosine `sqrt((1 + x) / 2)` and sine `(y + iz) / (2 cos)`.
    """
    gap = first - second
    # Leaning toward no rotation by a rounding error stops equal profiles from spinning.
    lean = (4 * epsilon(gap.dtype)) ** 2 * jnp.sum(weights * (first**2 + second**2), -1)
    if jnp.iscomplexobj(cross):
        parts = jnp.stack([gap, 2 * cross.real, 2 * cross.imag], -2)
        gram = jnp.einsum("pak,pbk->pab", parts * weights, parts).at[:, 0, 0].add(lean)
        # Negated, so that a block of zeros gets the first axis as its eigenvector.
        axis = jnp.linalg.eigh(-gram / magnitude(gram, (1, 2)))[1][:, :, 0]
        x, y, z = (axis * jnp.where(axis[:, :1] < 0, -1, 1)).T
        cosine = jnp.sqrt(0.5 * (1 + x))
        sine = lax.complex(y, z) / (2 * cosine)
        cosine = cosine.astype(sine.dtype)
    else:
        along = jnp.sum(weights * (gap**2 - 4 * cross**2), -1) + lean
        angle = 0.25 * jnp.arctan2(4 * jnp.sum(weights * gap * cross, -1), along)
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
    return PairTransform(cosine, sine, -sine.conj(), cosine)
