"""Default starting points.

They depend on the weighted set alone: not on the order of the matrices, nor on
whether one is repeated or weighted. Two matrices, which have an exact solution, start there.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._numerics.linalg import (
    adjoint,
    epsilon,
    falling_eigh,
    generic_matrix,
    identity_like,
    inverse_cholesky,
    magnitude,
    weighted_sum,
)
from jaxjd._solvers.problems.sets import DenseSet, FactoredSet

#: The share of a start that comes from the arbitrary combination of the matrices.
_TIE_BREAK = 1e-3


def _probe(size: int, like: Array) -> np.ndarray:
    """Return a unit vector that lines up with no symmetry that a set is likely to have."""
    real, imaginary = generic_matrix(2, size, float)
    probe = real + 1j * imaginary if jnp.iscomplexobj(like) else real
    return (probe / np.linalg.norm(probe)).astype(like.dtype)


def orthogonal_start(matrices: DenseSet) -> Array:
    """Return the eigenvectors of the mean, with its ties broken by an arbitrary combination.

    A symmetric set can have a multiple of the identity for its mean, and a saddle point
    of the criterion at the identity. No gradient would lead away from there.
    """
    stack, weights = matrices
    probe = _probe(stack.shape[-1], stack)
    responses = (jnp.tensordot(stack, probe, 1) @ probe.conj()).real
    mean, arbitrary = matrices.mean(), weighted_sum(weights * responses, stack)
    # Where the matrices cancel, their mean is rounding noise, which must not be scaled up.
    size, largest = weights @ jnp.max(jnp.abs(stack), (1, 2)), magnitude(mean)
    mean = mean / jnp.where(largest < _TIE_BREAK * size, size, largest)
    blend = mean + arbitrary * (_TIE_BREAK / magnitude(arbitrary))
    return adjoint(jnp.linalg.eigh(blend)[1])


def _contrast(matrices: DenseSet, whitener: Array) -> Array:
    """Return an arbitrary combination of the whitened matrices, with their mean cancelled."""
    stack, weights = matrices
    probe = _probe(len(whitener), whitener)
    traceless = np.outer(probe, probe.conj()) - identity_like(whitener) / len(whitener)
    dual = adjoint(whitener) @ traceless @ whitener
    responses = (stack.reshape(len(stack), -1) @ dual.ravel().conj()).real
    # Nearly equal matrices respond faintly, and their contrast would drown in the ramp.
    largest = jnp.max(jnp.where(weights > 0, jnp.abs(responses), 0))
    responses = responses / jnp.maximum(largest, epsilon(weights.dtype) ** 0.5)
    return whitener @ weighted_sum(weights * responses, stack) @ adjoint(whitener)


def whitened_start(matrices: DenseSet, reference: Array) -> Array:
    """Return the filters that whiten the positive definite `reference` and diagonalize a contrast.

    That nearly solves an exactly diagonalizable set. Whitening by a Cholesky factor makes the
    start, and so the whole solve, blind to the units of the channels.
    """
    whitener = inverse_cholesky(reference)
    if len(matrices.weights) == 2:
        # Whitening makes two definite matrices commute, so the eigenvectors of one solve the
        # problem. Those of the smaller one are the more accurate.
        first, second = matrices.transform(whitener).matrices
        shares = matrices.weights * jnp.stack([magnitude(first), magnitude(second)])
        contrast = jnp.where(shares[0] < shares[1], first, second)
    else:
        contrast = _contrast(matrices, whitener)
        # Where the set leaves a choice, this ramp makes it, and not the rounding errors.
        ramp = np.linspace(0, epsilon(whitener.dtype) ** 0.5, len(whitener))
        level = jnp.maximum(magnitude(contrast), _TIE_BREAK)
        contrast = contrast + np.diag(ramp).astype(contrast.dtype) * level
    return adjoint(falling_eigh(contrast)[1]) @ whitener


def factored_start(factors: FactoredSet) -> Array:
    """Return the eigenvectors of the mean."""
    left = factors.left
    probe = _probe(len(left), left)
    response = jnp.sum(jnp.abs(jnp.tensordot(probe.conj(), left, 1)) ** 2, -1)
    weights = factors.weights * (1 + _TIE_BREAK * response / magnitude(response))
    flat = (left * jnp.sqrt(weights)[:, None]).reshape(len(left), -1)
    return adjoint(jnp.linalg.eigh(flat @ adjoint(flat))[1])
