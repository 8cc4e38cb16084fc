"""Eigenvectors of a complex matrix that need not be Hermitian, on every platform.

JAX has them only from LAPACK, on the host. Accelerators run the shifted QR algorithm (Golub and
Van Loan, Matrix Computations, chapter 7) in plain JAX, with masks in place of shrinking blocks.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import (
    adjoint,
    diagonal,
    epsilon,
    identity_like,
    magnitude,
    squared,
    unit_rows,
)
from jaxjd._numerics.rules import define_batching, lowering_of
from jaxjd._numerics.settings import own_settings

#: An eigenvalue takes about three QR steps, and one of a Jordan block up to ten times as many.
_MAX_STEPS_PER_VALUE = 40
#: Wilkinson's shift makes no progress on a cyclic permutation, so every tenth is displaced.
_DISPLACE_EVERY = 10


def _hessenberg(matrix: Array) -> tuple[Array, Array]:
    """Return `H`, which is zero below its subdiagonal, and the unitary `Z` of `A = Z H Z*`."""
    index = jnp.arange(len(matrix))

    def reflect(column: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        reduced, basis = factors
        below = jnp.where(index > column, reduced[:, column], 0)
        # The reflection of a column that is zero already is as good as any, and keeps the form.
        below = unit_rows(jnp.where(jnp.any(below != 0), below, index == column + 1))
        phase = jnp.exp(1j * jnp.angle(below[column + 1]))
        normal = unit_rows(below + jnp.where(index == column + 1, phase, 0))
        mirror = identity_like(matrix) - 2 * jnp.outer(normal, normal.conj())
        return mirror @ reduced @ mirror, basis @ mirror

    reduced, basis = loops.fori_loop(0, len(matrix) - 2, reflect, (matrix, identity_like(matrix)))
    return jnp.triu(reduced, -1), basis


def _hessenberg_qr(hessenberg: Array, last: Array) -> tuple[Array, Array]:
    """Return `Q` and `R` of a Hessenberg matrix that is triangular after its row `last`."""

    def rotate(row: Array, joined: Array) -> Array:
        pair = lax.dynamic_slice_in_dim(joined, row, 2)
        column = pair[:, row]
        cosine, sine = jnp.where(column[1] == 0, jnp.arange(2) == 0, unit_rows(column))
        rotated = [
            cosine.conj() * pair[0] + sine.conj() * pair[1],
            cosine * pair[1] - sine * pair[0],
        ]
        return lax.dynamic_update_slice_in_dim(joined, jnp.stack(rotated), row, 0)

    joined = jnp.concatenate([hessenberg, identity_like(hessenberg)], 1)
    triangle, turn = jnp.split(loops.fori_loop(jnp.zeros_like(last), last, rotate, joined), 2, 1)
    return adjoint(turn), jnp.triu(triangle)


def _wilkinson_shift(corner: Array) -> Array:
    """Return the eigenvalue of a 2 × 2 matrix that is nearer to its last entry."""
    half_gap, product = 0.5 * (corner[0, 0] - corner[1, 1]), corner[0, 1] * corner[1, 0]
    root = jnp.sqrt(half_gap**2 + product)
    divisor = half_gap + jnp.where((half_gap.conj() * root).real < 0, -root, root)
    return corner[1, 1] - jnp.where(divisor == 0, 0, product / divisor)


def _schur(matrix: Array, negligible: Array) -> tuple[Array, Array]:
    """Return the triangular `T` and the unitary `Z` of `A = Z T Z*`."""
    size, identity = len(matrix), identity_like(matrix)
    State = tuple[Array, Array, Array]

    def deflated(hessenberg: Array) -> Array:
        settled = jnp.tri(size, k=-1, dtype=bool) & ~(jnp.abs(hessenberg) > negligible)
        return jnp.where(settled, 0, hessenberg)

    def last_open_row(hessenberg: Array) -> Array:
        return jnp.max(jnp.where(jnp.tril(hessenberg, -1) != 0, jnp.arange(size)[:, None], 0))

    def running(state: State) -> Array:
        return (last_open_row(state[0]) > 0) & (state[2] < _MAX_STEPS_PER_VALUE * size)

    def step(state: State) -> State:
        hessenberg, basis, num_steps = state
        last = last_open_row(hessenberg)
        corner = lax.dynamic_slice(hessenberg, (last - 1, last - 1), (2, 2))
        displaced = (num_steps + 1) % _DISPLACE_EVERY == 0
        shift = (_wilkinson_shift(corner) + jnp.where(displaced, corner[1, 0], 0)) * identity
        turn, triangle = _hessenberg_qr(hessenberg - shift, last)
        return deflated(triangle @ turn + shift), basis @ turn, num_steps + 1

    hessenberg, basis = _hessenberg(matrix)
    triangle, basis, _ = loops.while_loop(
        running, step, (deflated(hessenberg), basis, jnp.int32(0))
    )
    return jnp.triu(triangle), basis


def _triangular_eigenvectors(triangle: Array, least_gap: Array) -> Array:
    """Return the left eigenvectors of an upper triangular matrix, by forward substitution."""
    values, index = diagonal(triangle), jnp.arange(len(triangle))

    def substitute(column: Array, rows: Array) -> Array:
        gaps = values - values[column]
        entries = (
            rows @ triangle[:, column] / jnp.where(squared(gaps) < least_gap**2, least_gap, gaps)
        )
        # The entries for a Jordan block grow by 1 / eps in each column.
        return unit_rows(
            jnp.where((index == column) & (index[:, None] < column), entries[:, None], rows)
        )

    return loops.fori_loop(1, len(triangle), substitute, identity_like(triangle))


def _by_qr_steps(matrix: Array) -> Array:
    if len(matrix) == 1:
        return jnp.ones_like(matrix)
    rounding = epsilon(matrix.dtype) * magnitude(matrix)
    triangle, basis = _schur(matrix, rounding)
    return unit_rows(_triangular_eigenvectors(triangle, rounding) @ adjoint(basis))


@own_settings
def portable_left_eigenvectors(matrices: Array) -> Array:
    """Return `left_eigenvectors` in plain JAX."""
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    return jax.vmap(_by_qr_steps)(stack).reshape(matrices.shape)


def _by_lapack(matrices: Array) -> Array:
    return jnp.linalg.eig(matrices.mT)[1].mT


# `lax.platform_dependent` would trace the QR algorithm for a CPU too, at a cost to each first call.
_eigenvectors_p = Primitive("jaxjd_left_eigenvectors")
_eigenvectors_p.def_abstract_eval(lambda matrices: matrices)
mlir.register_lowering(_eigenvectors_p, lowering_of(portable_left_eigenvectors, False))
mlir.register_lowering(_eigenvectors_p, lowering_of(_by_lapack, False), platform="cpu")
define_batching(
    _eigenvectors_p, lambda stacks, axes: left_eigenvectors(jnp.moveaxis(stacks[0], axes[0], 0))
)


@_eigenvectors_p.def_impl
def _eagerly(matrices: Array) -> Array:
    with jax.disable_jit(False):
        return jax.jit(left_eigenvectors)(matrices)  # type: ignore[no-any-return]


def left_eigenvectors(matrices: Array) -> Array:
    """Return unit left eigenvectors, in rows, of complex matrices (..., N, N) of size near 1.

    This has no derivative.
    """
    return _eigenvectors_p.bind(matrices)  # type: ignore[no-any-return]
