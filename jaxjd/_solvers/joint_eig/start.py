"""What combinations of a set tell: where to start, and whether the set is defective."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import (
    adjoint,
    epsilon,
    generic_matrix,
    identity_like,
    is_single,
    magnitude,
    off_diagonal,
    squared,
    unit_rows,
)
from jaxjd._solvers.contracts import Search
from jaxjd._solvers.joint_eig.criterion import off_diagonal_loss, transformed, without_trace
from jaxjd._solvers.joint_eig.eigenvectors import left_eigenvectors
from jaxjd._solvers.joint_eig.units import BalancedSet

#: The start is the best of this many combinations, since each may blur two close eigenvalues.
_COMBINATIONS = 3
#: Eigenvalues this many errors apart are distinct. Those of Jordan blocks stay below 10, and in
#: single precision those of random sets whose eigenvectors have condition 50 stay above 100.
_ERRORS_APART = 32
#: Input in double precision has been through many roundings, and has digits to spare.
_ROUNDINGS_IN_DOUBLE = 32
#: The squared cosine of parallel rows is within this many ulps of 1.
_COSINE_ROUNDINGS = 8
#: An `init` is near an exact solution if its loss is below this share of the squared eigenvalues.
_NEAR = 0.01


class Start(NamedTuple):
    """Where to start, and what is known of the set.

    Attributes
    ----------
    rows, columns, stack
        Unit rows `F` in balanced coordinates, `F⁻¹`, and the matrices `F C_k F⁻¹`.
    exact
        Whether the set has common eigenvectors, up to rounding.
    defective
        Whether it has no basis of them.
    usual_noise
        The `BalancedSet.noise` of the eigenvectors of a combination, which grows with their
        condition number.
    """

    rows: Array
    columns: Array
    stack: Array
    exact: Array
    defective: Array
    usual_noise: Array


def _shares(matrices: BalancedSet, count: int, turned: Callable[[Array], Array]) -> Array:
    """Return the coefficients (1 + count, K) of combinations that depend on the weighted set alone.

    In the first all matrices have an equal say. The others follow the loss, as suits a noisy set.
    """
    stack, size = matrices.matrices, matrices.matrices.shape[-1]
    real, imaginary = generic_matrix(2 * _COMBINATIONS, size**2, float).reshape(2, -1, size, size)
    probes = jnp.asarray(real + 1j * imaginary, stack.dtype)
    probes = jnp.concatenate([probes[:2], turned(probes[:count])])
    responses = jnp.tensordot(probes, stack.conj(), ((1, 2), (1, 2)))
    # Points on a ring are never small, and cancel far more rarely than points on a circle.
    phases = jnp.sign(responses[0]) + 0.5 * jnp.sign(responses[1])
    norms = jnp.maximum(matrices.norms, matrices.least_norm)
    equal = phases * jnp.where((matrices.weights > 0) & (norms > 0), 1 / norms, 0)
    return jnp.concatenate([equal[None], matrices.weights * responses[2:]])


def _is_defective(matrix: Array, rows: Array, columns: Array, power: Array) -> Array:
    """Return whether only rounding keeps two eigenvectors of a matrix apart.

    A perturbation spreads the eigenvalue of a Jordan block of length m over a circle of radius r,
    and first-order theory puts the error of each at r / m. So neighbours are less than 2π errors
    apart. The copies of an eigenvalue that merely repeats are as close, but on the plane of two
    eigenvectors at an angle θ the matrix has the coupling `gap · cot θ` above its diagonal. That
    is of the size of the matrix for a Jordan block and of the size of rounding for a repeated
    eigenvalue, and the line is drawn at their geometric mean.

    `power` is the mean squared norm of a row of the matrix, as it was when it was rounded.
    """
    eps = epsilon(rows.dtype)
    rounding = eps if is_single(rows.dtype) else _ROUNDINGS_IN_DOUBLE * eps
    images = rows @ matrix
    values = jnp.sum(images * rows.conj(), 1)
    of_solve = squared(jnp.sum((images - values[:, None] * rows) * columns.T, 1))
    errors = of_solve + rounding**2 * power * jnp.sum(squared(columns), 0)
    gaps = squared(values[:, None] - values)
    apart = gaps > _ERRORS_APART**2 * jnp.minimum(errors, errors[:, None])
    cosines = squared(rows @ adjoint(rows))
    uncoupled = gaps * cosines < eps * power * (1 - cosines - _COSINE_ROUNDINGS * eps)
    return jnp.any(off_diagonal(~(apart | uncoupled)))


def find_start(matrices: BalancedSet, search: Search) -> Start:
    """Return the best left eigenvectors of a few combinations, or the user's `init`.

    A set is examined alike with and without `init`, which takes one of the combinations. The other
    combinations, or else `init`, are `turned` to give each of several starts its own.
    """
    stack, weights, init, turned = matrices.matrices, matrices.weights, search.init, search.turned
    shares = _shares(matrices, _COMBINATIONS if init is None else 0, turned)
    combinations = jnp.tensordot(shares, stack, 1)
    combinations = jnp.where(jnp.isfinite(combinations), combinations, 0)
    scales = 1 / magnitude(combinations, (1, 2))
    combinations = combinations * scales
    # Where an eigenvalue repeats, its copies are told apart by a share of their size.
    rows = left_eigenvectors(combinations + 2 * identity_like(stack))
    if init is not None:
        rows = jnp.concatenate([rows, unit_rows(turned(unit_rows(init)))[None]])
    rows = rows.at[-1].set(unit_rows(search.resumed(rows[-1])))
    columns = jnp.linalg.inv(rows)
    frames = jax.vmap(transformed, (None, 0, 0))(stack, rows, columns)
    losses = jax.vmap(off_diagonal_loss, (0, None))(frames, weights)

    power = jnp.sum(squared(shares[0] * matrices.norms * scales[0])) / len(rows[0])
    defective = _is_defective(combinations[0], rows[0], columns[0], magnitude(power))
    noise = matrices.noise(rows[0], columns[0])
    exact = losses[0] <= rows[0].size * noise
    best = 1 + jnp.argmin(jnp.where(jnp.isnan(losses[1:]), jnp.inf, losses[1:]))
    # From far away, a search can miss the exact solution that is known already.
    spread = weights @ jnp.sum(squared(without_trace(frames[0])), (1, 2))
    near = init is not None and losses[1] < _NEAR * spread
    best = jnp.where(exact & ~jnp.bool_(near), 0, best)
    if search.resumption is not None:
        best = jnp.where(search.resumption.wanted, len(rows) - 1, best)
    return Start(rows[best], columns[best], frames[best], exact, defective, noise)
