"""Matrix exponentials and rotations, by matmuls alone."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import epsilon, identity_like, squared

#: Squarings come in groups, so that those that are not needed are skipped a group at a time.
_GROUPS, _GROUP_SIZE = 5, 8


def expm1_series(generator: Array, square: Array) -> Array:
    """Return the Taylor polynomial of degree 12 of `exp(E) − I`, given `E` and `E²`."""
    third, identity = square @ generator, identity_like(generator)
    # Horner's rule in E³.
    excess = third / (10 * 11 * 12)
    for degree in (9, 6, 3):
        terms = identity + generator / (degree + 1) + square / ((degree + 1) * (degree + 2))
        excess = third @ (terms + excess) / (degree * (degree - 1) * (degree - 2))
    return excess + generator + square / 2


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
    shrink = jnp.where(halvings <= _GROUPS * _GROUP_SIZE, jnp.exp2(-halvings), jnp.nan)
    excess = expm1_series(generator * shrink, square * shrink**2)
    return _square_back(excess, jnp.where(jnp.isnan(shrink), 0, halvings).astype(jnp.int32))


def _square_back(excess: Array, count: Array) -> Array:
    """Return `(I + X)^(2^count) − I`, in loops of fixed length, which have a reverse derivative."""
    most = loops.largest_in_batch(count)

    def square(excess: Array, index: Array) -> tuple[Array, None]:
        def needed(excess: Array) -> Array:
            return jnp.where(index < count, 2 * excess + excess @ excess, excess)

        return lax.cond(index < most, needed, lambda excess: excess, excess), None

    def square_group(excess: Array, indices: Array) -> tuple[Array, None]:
        needed = jax.checkpoint(lambda excess: lax.scan(square, excess, indices)[0])
        return lax.cond(indices[0] < most, needed, lambda excess: excess, excess), None

    indices = jnp.arange(_GROUPS * _GROUP_SIZE, dtype=jnp.int32).reshape(_GROUPS, _GROUP_SIZE)
    return lax.scan(square_group, excess, indices)[0]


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
