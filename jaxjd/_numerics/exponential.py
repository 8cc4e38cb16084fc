"""Rotations from skew-Hermitian generators, by matmuls alone."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import epsilon, identity_like, squared

_MAX_SQUARINGS = 40


def expm_skew(generator: Array) -> Array:
    """Return `exp(E)` of one skew-Hermitian matrix."""
    return identity_like(generator) + expm1_skew(generator)


def expm1_skew(generator: Array) -> Array:
    """Return `exp(E) − I` of one skew-Hermitian matrix, by matmuls alone.

    `E` is halved until its spectral norm is below 1/4, where the Taylor polynomial of
    degree 12 is exact in double precision, and the result is squared back.
    """
    square = generator @ generator
    # For skew E, ‖E‖₂² = ‖E²‖₂ ≤ ‖E²‖₁.
    norm = jnp.sqrt(jnp.max(jnp.sum(jnp.abs(lax.stop_gradient(square)), 0)))
    halvings = jnp.clip(jnp.ceil(jnp.log2(4 * norm)), 0, None)
    shrink = jnp.where(halvings <= _MAX_SQUARINGS, jnp.exp2(-halvings), jnp.nan)
    first, second = generator * shrink, square * shrink**2
    third = second @ first
    identity = identity_like(generator)

    # Horner's rule in E³.
    excess = third / (10 * 11 * 12)
    for degree in (9, 6, 3):
        terms = identity + first / (degree + 1) + second / ((degree + 1) * (degree + 2))
        excess = third @ (terms + excess) / (degree * (degree - 1) * (degree - 2))
    excess = excess + first + second / 2

    def square_back(index: Array, excess: Array) -> Array:
        return lax.cond(index < halvings, lambda x: 2 * x + x @ x, lambda x: x, excess)

    return lax.fori_loop(0, _MAX_SQUARINGS, square_back, excess)


def polynomial_rotation(generator: Array) -> Array:
    """Return `T = exp(E) + O(E³)` in three matmuls, or NaN if it is not unitary to rounding.

    `T = p(E)` for the Butterworth polynomial of degree 8, scaled so that `p'(0) = 1`. It has
    `|p(ix)|² = 1 + (x / 5.126)¹⁶`, so `T` is unitary in float32 while `‖E‖₂` is below about 2.
    No singular value is below 1, and hence their sum bounds the error. The constants match the
    coefficients of `p` in

        p(z) = (y + a z² + b z)(y + c z²) + d y + z² / 2 + z + 1,    y = z² (e z² + f z).
    """
    square = generator @ generator
    quartic = square @ (0.0014485813926750628 * square + 0.01903011687217831 * generator)
    left = quartic + 0.12415144 * square + 0.97770483 * generator
    excess = left @ (quartic + 0.12584856 * square) + 2.05826008 * quartic
    excess = excess + 0.5 * square + generator
    # The trace of `T T* − I`, without the rounding of the identity.
    inflation = jnp.sum(squared(excess) + 2 * excess.real * identity_like(generator).real)
    unitary = inflation <= 16 * len(generator) * epsilon(generator.dtype)
    return jnp.where(unitary, identity_like(generator) + excess, jnp.nan)
