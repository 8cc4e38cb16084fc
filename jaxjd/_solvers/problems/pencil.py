"""Recognising an indefinite pair that no congruence diagonalizes."""

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import is_single, magnitude, squared
from jaxjd._solvers.problems.sets import DenseSet

#: The share of a set's size that may lie outside the span of two matrices, for it to be a pair.
_OUTSIDE_THE_PAIR = 1e-4
#: After this many squarings, a spectral radius of 1.001 has outgrown any bounded factor.
_SQUARINGS, _LEAST_LOG_RADIUS = 16, 1e-3


def _take_largest(stack: Array) -> tuple[Array, Array]:
    """Return the largest matrix at unit norm, and the stack with that direction removed."""
    energies = jnp.sum(squared(stack), (1, 2))
    largest = stack[jnp.argmax(energies)] * magnitude(energies) ** (-0.5)
    shares = jnp.sum((stack * largest.conj()).real, (1, 2), keepdims=True)
    return largest, stack - largest[None] * shares


def is_unsolvable_pair(matrices: DenseSet) -> Array:
    """Return whether two matrices span the whitened set, and have a complex eigenvalue.

    The generalized eigenvalues of Hermitian `P` and `Q` are real or come in conjugate pairs. So
    `(Q + iP)⁻¹ (Q − iP)` has a spectral radius above 1 exactly if some are not real.
    """
    stack = jnp.where(matrices.weights[:, None, None] > 0, matrices.matrices, 0)
    first, rest = _take_largest(stack / magnitude(stack, (1, 2)))
    second, outside = _take_largest(rest)
    spanned = (jnp.max(jnp.abs(outside)) < _OUTSIDE_THE_PAIR) & (
        jnp.max(jnp.abs(rest)) > _OUTSIDE_THE_PAIR
    )
    dtype = jnp.complex64 if is_single(stack.dtype) else jnp.complex128
    first, second = 1j * first.astype(dtype), second.astype(dtype)

    def square(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power = carry[0] @ carry[0]
        return power / magnitude(power), 2 * carry[1] + jnp.log(magnitude(power))

    start = jnp.linalg.solve(second + first, second - first), jnp.zeros((), stack.real.dtype)
    growth = loops.fori_loop(0, _SQUARINGS, square, start)[1]
    return spanned & (growth > _LEAST_LOG_RADIUS * 2**_SQUARINGS)
