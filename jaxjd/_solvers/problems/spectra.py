"""Spectra that are accurate at their truncation, however weak or close the eigenvalues there are.

`eigh` errs by an ulp of the largest eigenvalue. In its basis the matrices are nearly diagonal,
and plane rotations then finish the job, each on the scale of its own pair.
"""

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import loops
from jaxjd._numerics.eigenspace import Spectrum
from jaxjd._numerics.linalg import (
    adjoint,
    divide_by_real,
    epsilon,
    hermitian_part,
    identity_like,
    off_diagonal,
    squared,
    weighted_sum,
)
from jaxjd._solvers.iterations.sweeps import PairTransform, sweep
from jaxjd._solvers.problems.sets import AnchoredSet

#: Sweeps converge quadratically. A block that `eigh` left unresolved takes about seven.
_MOST_SWEEPS = 12
#: A sweep leaves about this many epsilons between two rows, relative to their eigenvalues.
_SETTLED_EPSILONS = 16


def _rotation(first: Array, second: Array, cross: Array, weights: Array) -> PairTransform:
    """Return the smaller rotation that diagonalizes each 2×2 block of one matrix."""
    gap, cross = (first - second)[:, 0], 2 * cross[:, 0]
    reach = gap + jnp.copysign(jnp.hypot(gap, jnp.abs(cross)), gap)
    tangent = divide_by_real(cross, jnp.where(reach == 0, 1, reach))
    cosine = ((1 + squared(tangent)) ** -0.5).astype(cross.dtype)
    return PairTransform(cosine, tangent * cosine, -tangent.conj() * cosine, cosine)


def _rotate_to_diagonal(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of a nearly diagonal Hermitian matrix, and rows that give them."""
    Carry = tuple[Array, Array, Array]

    def running(carry: Carry) -> Array:
        count, matrix, _ = carry
        sizes = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
        settled = _SETTLED_EPSILONS * epsilon(matrix.dtype) * jnp.outer(sizes, sizes)
        return (count < _MOST_SWEEPS) & jnp.any(jnp.abs(off_diagonal(matrix)) > settled)

    def advance(carry: Carry) -> Carry:
        count, matrix, rows = carry
        stack, rows = sweep(_rotation, matrix[..., None], rows, jnp.ones(1))
        return count + 1, hermitian_part(stack[..., 0]), rows

    start = jnp.int32(0), hermitian_part(matrix), identity_like(matrix)
    _, matrix, rows = loops.while_loop(running, advance, start)
    return jnp.diagonal(matrix).real, rows


def refined(
    spectrum: Spectrum, matrices: AnchoredSet, cut: int, of_squares: bool = False
) -> Spectrum:
    """Improve the spectrum of `Σ w_k C_k`, or of `Σ w_k C_k²`, around its first `cut` eigenvalues.

    `matrices` is the set in the basis of `spectrum`.
    """
    # Without their level at the truncation, the eigenvalues that are close to it are the smallest.
    levels = jnp.mean(matrices.anchors[:, cut - 1 : cut + 1], 1)
    lowered = matrices.shifted(-levels).stack()
    if of_squares:
        lowered, levels = lowered @ lowered + 2 * levels[:, None, None] * lowered, levels**2
    values, rows = _rotate_to_diagonal(weighted_sum(matrices.weights, lowered))
    order = jnp.argsort(-values)
    return spectrum._replace(
        values=values[order] + matrices.weights @ levels,
        vectors=spectrum.vectors @ adjoint(rows[order]),
    )
