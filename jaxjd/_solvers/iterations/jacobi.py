"""Jacobi angles for simultaneous diagonalization (Cardoso and Souloumiac, 1996)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import epsilon, identity_like
from jaxjd._solvers.iterations import sweeps
from jaxjd._solvers.iterations.sweeps import PairTransform

#: Cyclic Jacobi converges cubically on a 3×3 matrix.
_AXIS_SWEEPS = 3


def _leading_axis(gram: Array) -> Array:
    """Return the leading eigenvectors (pairs, 3) of symmetric 3×3 matrices, by plane rotations.

    A batched `eigh` in every round would take an accelerator longer than the rest of the sweep.
    """

    def turn(array: Array, first: int, second: int, angle: Array) -> Array:
        rows = [array[:, index] for index in range(3)]
        cosine, sine = jnp.cos(angle)[:, None], jnp.sin(angle)[:, None]
        rows[first], rows[second] = (
            cosine * rows[first] + sine * rows[second],
            cosine * rows[second] - sine * rows[first],
        )
        return jnp.stack(rows, 1)

    def sweep(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        gram, axes = carry
        for plane in ((1, 2), (0, 1), (0, 2)):
            # This angle puts the larger eigenvalue of the plane first.
            gap = gram[:, plane[0], plane[0]] - gram[:, plane[1], plane[1]]
            angle = 0.5 * jnp.arctan2(2 * gram[:, plane[0], plane[1]], gap)
            gram, axes = (
                turn(turn(gram, *plane, angle).mT, *plane, angle),
                turn(axes, *plane, angle),
            )
        return gram, axes

    start = gram, jnp.broadcast_to(identity_like(gram), gram.shape)
    return loops.fori_loop(0, _AXIS_SWEEPS, sweep, start)[1][:, 0]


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
        axis = _leading_axis(gram)
        x, y, z = (axis * jnp.where(axis[:, :1] < 0, -1, 1)).T
        cosine = jnp.sqrt(0.5 * (1 + x))
        sine = lax.complex(y, z) * (0.5 / cosine)
        cosine = cosine.astype(sine.dtype)
    else:
        along = jnp.sum(weights * (gap**2 - 4 * cross**2), -1) + lean
        angle = 0.25 * jnp.arctan2(4 * jnp.sum(weights * gap * cross, -1), along)
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
    return PairTransform(cosine, sine, -sine.conj(), cosine)


ITERATION = sweeps.by_rule(pair_rotation)
