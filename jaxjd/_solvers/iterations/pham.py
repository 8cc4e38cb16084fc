"""Pham's pair transform for the log-det criterion (Pham, 2001)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import epsilon, squared
from jaxjd._solvers.iterations import sweeps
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
    balance = jnp.sqrt(
        jnp.sum(second * first_slopes, -1, keepdims=True)
        / jnp.sum(first * second_slopes, -1, keepdims=True)
    )
    r = lax.rsqrt(balance[..., 0])
    # Subtracting the profiles first keeps `ω − 1` and `q − p` accurate however small they are.
    pulls = balance * second_slopes - first_slopes
    excess = 0.5 * jnp.sum(pulls * (first - second / balance), -1)  # ω − 1
    difference = jnp.sum(cross * pulls, -1) * r  # q − p
    total = jnp.sum(cross * (balance * second_slopes + first_slopes), -1) * r  # q + p

    correlation = total / (2 + excess)
    mu = correlation / (1 + jnp.sqrt(1 - squared(correlation)))
    shrinkage = 1 - squared(mu)
    # The floor keeps rounding errors from spinning two components with one profile.
    gap = jnp.maximum(excess, epsilon(r.dtype) ** (4 / 3)) * shrinkage
    coupling = difference + mu**2 * difference.conj()
    t = coupling / (gap + jnp.hypot(gap, jnp.abs(coupling)))

    norm = lax.rsqrt((1 + squared(t)) * shrinkage)
    return PairTransform(
        (1 - t * mu.conj()) * norm,
        (t - mu) * (norm * r),
        -(t + mu).conj() * (norm / r),
        (1 + t.conj() * mu) * norm,
    )


ITERATION = sweeps.by_rule(pair_transform)
