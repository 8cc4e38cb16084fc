"""What one pass over the entries of a stack tells: their size, and whether they are valid."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import adjoint, asymmetry_level, diagonal, epsilon, magnitude
from jaxjd._solvers.pipeline.units import sizes_of

#: Asymmetry of this many machine epsilons of the largest entry is always put down to rounding.
_ROUNDING_EPSILONS = 64


class EntryScan(NamedTuple):
    """Facts about each matrix. `largest` is infinite if any entry is not finite."""

    largest: Array
    hermitian: Array


def _asymmetry(matrices: Array) -> Array:
    """Return how far `|C − C*| / 2` exceeds a share of `sqrt |C_ii C_jj|`."""
    deviations = jnp.sqrt(jnp.abs(diagonal(matrices)))
    allowed = asymmetry_level(matrices.dtype) * deviations[..., None] * deviations[..., None, :]
    return jnp.abs(0.5 * matrices - 0.5 * adjoint(matrices)) - allowed


def asymmetric_entries(matrices: Array) -> Array:
    """Mark the entries of finite matrices that are further from Hermitian than rounding."""
    rounding = _ROUNDING_EPSILONS * epsilon(matrices.dtype) * magnitude(matrices, (-2, -1))
    return _asymmetry(matrices) > rounding


def scan_entries(matrices: Array, check_hermitian: bool) -> EntryScan:
    """Examine a stack (K, N, N). Matrices that are not checked count as Hermitian."""
    sizes = jnp.where(jnp.isnan(matrices), jnp.inf, sizes_of(matrices))
    asymmetry = _asymmetry(matrices) if check_hermitian else jnp.zeros_like(sizes)

    def larger(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.max(left[0], right[0]), lax.max(left[1], right[1])

    # XLA fuses a reduction of two arrays with what computes them, but not a reduction of one.
    zero = jnp.zeros((), sizes.dtype)
    largest, excess = lax.reduce((sizes, asymmetry), (zero, zero), larger, (1, 2))
    return EntryScan(largest, excess <= _ROUNDING_EPSILONS * epsilon(sizes.dtype) * largest)
