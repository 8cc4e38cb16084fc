"""Default starting points.

They depend on the weighted set alone: not on the order of the matrices, nor on
whether one is repeated or weighted. Two matrices, which have an exact solution, start there.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._criteria.sets import DenseSet, FactoredSet
from jaxjd._linalg import adjoint, congruence, diagonal, inverse_cholesky, magnitude, weighted_sum

#: The share of a start that comes from the arbitrary combination of the matrices.
_TIE_BREAK = 1e-3


def _probe(size: int, like: Array) -> Array:
    """Return a fixed vector that lines up with no symmetry that a set is likely to have."""
    angles = np.arange(1, size + 1) ** 1.5
    probe = np.sin(angles) + 1j * np.cos(2.3 * angles)
    return jnp.asarray(probe if jnp.iscomplexobj(like) else probe.real, like.dtype)


def _eigenvector_rows(main: Array, arbitrary: Array) -> Array:
    """Return the eigenvectors of `main`, with its ties broken by `arbitrary`.

    A symmetric set can have a multiple of the identity for its mean, and a saddle point
    of the criterion at the identity. No gradient would lead away from there.
    """
    blend = main / magnitude(main) + _TIE_BREAK * arbitrary / magnitude(arbitrary)
    return adjoint(jnp.linalg.eigh(blend)[1])


def _arbitrary_combination(matrices: DenseSet, scales: Array | float = 1.0) -> Array:
    stack, weights = matrices
    probe = _probe(stack.shape[-1], stack) * scales
    responses = ((stack @ probe) @ probe.conj()).real
    return weighted_sum(weights * responses, stack)


def orthogonal_start(matrices: DenseSet) -> Array:
    """Return the eigenvectors of the mean."""
    return _eigenvector_rows(matrices.mean(), _arbitrary_combination(matrices))


def whitened_start(matrices: DenseSet, reference: Array) -> Array:
    """Return the principal components of the positive definite `reference`, whitened.

    They are taken from its correlation matrix, which makes the start, and so the whole
    solve, blind to the units of the channels.
    """
    scales = lax.rsqrt(diagonal(reference).real)
    arbitrary = _arbitrary_combination(matrices, scales)
    rows = _eigenvector_rows(*(scales[:, None] * part * scales for part in (reference, arbitrary)))
    rows = rows[::-1] * scales
    rows = inverse_cholesky(rows @ reference @ adjoint(rows)) @ rows
    if len(matrices.weights) != 2:
        return rows
    # Whitening makes two definite matrices commute, so the eigenvectors of one solve the
    # problem. Those of the smaller one are the more accurate.
    first, second = congruence(rows, matrices.matrices)
    shares = matrices.weights * jnp.stack([magnitude(first), magnitude(second)])
    return adjoint(jnp.linalg.eigh(jnp.where(shares[0] < shares[1], first, second))[1]) @ rows


def factored_start(factors: FactoredSet) -> Array:
    """Return the eigenvectors of the mean."""
    left = factors.left
    probe = _probe(len(left), left)
    response = jnp.sum(jnp.abs(jnp.tensordot(probe.conj(), left, 1)) ** 2, -1)
    weights = factors.weights * (1 + _TIE_BREAK * response / magnitude(response))
    flat = (left * jnp.sqrt(weights)[:, None]).reshape(len(left), -1)
    return adjoint(jnp.linalg.eigh(flat @ adjoint(flat))[1])
