"""Pham's pair transform for the log-det criterion (Pham, 2001)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import epsilon, squared
from jaxjd._solvers.iterations.sweeps import PairTransform


def pair_transform(first: Array, second: Array, cross: Array, weights: Array) -> PairTransform:
    """Return the `T` of unit determinant that diagonalizes both `P` and `Q`.

    With `U_k` the 2×2 block on rows (i, j), `P = Σ w_k U_k / U_k[0, 0]` and
    `Q = Σ w_k U_k / U_k[1, 1]`. After a rescaling of the two rows by `r`,

        P = [[1, p], [p*, ω]],    Q = [[ω, q], [q*, 1]],    ω ≥ 1.

    `[[1, −μ], [−μ*, 1]]` whitens `P + Q`, and a rotation with tangent `t` then
    diagonalizes `Q − P`. When `P` and `Q` are proportional, `t` is zero and the
    whitening alone does the job, so no case divides by zero.
    """
    first_slopes, second_slopes = weights / first, weights / second
    second_over_first = jnp.sum(second * first_slopes, -1)
    omega = jnp.sqrt(second_over_first * jnp.sum(first * second_slopes, -1))
    r = jnp.sqrt(omega / second_over_first)
    p = jnp.sum(cross * first_slopes, -1) * r
    q = jnp.sum(cross * second_slopes, -1) / r

    correlation = (p + q) / (1 + omega)
    mu = correlation / (1 + jnp.sqrt(1 - squared(correlation)))
    shrinkage = 1 - squared(mu)
    gap = (jnp.maximum(omega - 1, 0) + 16 * epsilon(omega.dtype)) * shrinkage
    coupling = (q - p) + mu**2 * (q - p).conj()
    t = coupling / (gap + jnp.sqrt(gap**2 + squared(coupling)))

    norm = lax.rsqrt((1 + squared(t)) * shrinkage)
    own, other = (1 - t * mu.conj()) * norm, (t - mu) * norm * r
    return PairTransform(own, other, -(t + mu).conj() * norm / r, (1 + t.conj() * mu) * norm)
