"""A Gibbs sweep for a quadratic potential that needs no eigendecomposition.

On the sphere, a multiple of the identity makes the matrix `M` of a row `x` positive definite and
changes no density. Given an auxiliary `z ~ N(2 M x, 2 M)`, the term `xᵀ M x` turns into `zᵀ x`, so
the row has a von Mises-Fisher distribution. A draw is like a step of the power method with noise:
it renews a direction by the share of the spectrum's width that lies between its eigenvalue and the
row's.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._numerics.linalg import cholesky, diagonal, hermitian_part, magnitude
from jaxjd.mcmc._matrix_fisher import draw_rows, greatest_pull
from jaxjd.mcmc._potential import Potential, flip_signs
from jaxjd.mcmc._rotations import turn_vectors
from jaxjd.mcmc._uniform_pool import UniformPool

#: The draws of each row for one factorization. A draw renews about half of a row whose eigenvalue
#: stands clear, so these leave a sixteenth. At N = 50 they take about as long as the factorization.
_PASSES = 4
#: How much more than needed a matrix is shifted, relative to its largest entry. That is far above
#: rounding, and too little to slow the chain.
_MARGIN = 0.01
#: The least size that this entry is taken to have, so that a matrix of zeros becomes definite too.
#: It changes the log density by about as much, which holds no row back.
_LEAST_ENTRY = 0.01


def _definite_matrices(potential: Potential) -> Array:
    """Return the matrix of each row, plus a multiple of the identity that makes it definite."""
    identity = np.eye(potential.matrices.shape[-1], dtype=potential.matrices.dtype)
    centred = potential.matrices - diagonal(potential.matrices).mean(-1)[:, None, None] * identity
    unit = magnitude(centred, (-2, -1))
    square = (centred / unit) @ (centred / unit)
    fourth = (square @ square).reshape(len(square), -1)
    # The 8-norm of the eigenvalues exceeds the largest by a factor of at most N^(1/8).
    radius = jnp.vecdot(fourth, fourth)[:, None, None] ** (1 / 8)
    # Each row has a weight for only one matrix.
    weights = potential.weights.sum(1)[:, None, None]
    shifts = jnp.maximum(abs(weights) * unit, _LEAST_ENTRY) * (radius + _MARGIN)
    return weights * centred + shifts * identity


def sweep(pool: UniformPool, potential: Potential, rows: Array, tries: int) -> Array:
    """Return the next rows (p, N), for p < N and a potential from `bmf_potential`."""
    count, size = rows.shape
    potential = potential.with_rows(count)._replace(matrices=hermitian_part(potential.matrices))
    doubled = 2 * _definite_matrices(potential)
    # The transpose is the layout that LAPACK reads.
    offsets = pool.normal(count, _PASSES, size) @ cholesky(doubled.mT).mT
    if potential.linear is not None:
        offsets += potential.linear[:, None]
    strength = magnitude(jnp.concatenate([doubled, offsets], 1), (-2, -1))
    offsets, doubled = (
        part * jnp.minimum(1, greatest_pull(rows) / strength) for part in (offsets, doubled)
    )
    # Within their span the rows may be held far more loosely than `z` would hold them.
    rows, _ = turn_vectors(pool, potential, rows, tries, 0)
    rows = draw_rows(pool, offsets.swapaxes(0, 1).reshape(-1, size), rows, tries, doubled)
    return flip_signs(pool.uniform(count), rows, potential.linear)
