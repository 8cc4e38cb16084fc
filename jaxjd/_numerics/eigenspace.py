"""Leading eigenspaces whose derivative needs only the gap at the truncation.

The derivative of `eigh` divides by the gap between every two eigenvalues, so any
repeated eigenvalue makes it NaN. A subspace does not care about gaps on either side of
the cut. Callers must use the basis only through its span.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import (
    adjoint,
    diagonal,
    epsilon,
    falling_eigh,
    generic_matrix,
    gram_schmidt,
    identity_like,
    magnitude,
    row_basis,
    svd,
)
from jaxjd._numerics.settings import own_settings

_SETTLED, _MOST_ROUNDS = 1e-3, 20


class Spectrum(NamedTuple):
    """Eigenvalues from the largest down and eigenvectors in columns, as constants.

    `resolution` is the gap below which two of the eigenvalues count as equal.
    """

    values: Array
    vectors: Array
    resolution: Array

    @classmethod
    def of(cls, matrix: Array) -> "Spectrum":
        """Decompose Hermitian matrices of shape (..., N, N)."""
        values, vectors = falling_eigh(lax.stop_gradient(matrix))
        return cls(values, vectors, 8 * epsilon(values.dtype) * jnp.max(jnp.abs(values), -1))

    @classmethod
    def leading(cls, matrices: Array, rank: int, width: int) -> "Spectrum":
        """Approximate the top of semidefinite spectra (K, N, N), by iterating `width` vectors.

        It stops once the sum of the first `rank` eigenvalues has settled. With only a part of
        each spectrum, the result cannot serve a derivative.
        """
        Carry = tuple[Array, Array, Array, Array, Array]

        def iterate(carry: Carry) -> Carry:
            count, _, images, values, _ = carry
            basis = adjoint(row_basis(adjoint(matrices @ images)))
            images = matrices @ basis
            new_values, turn = falling_eigh(adjoint(basis) @ images)
            kept, gain = (part[:, :rank].sum(1) for part in (new_values, new_values - values))
            return (
                count + 1,
                basis @ turn,
                images @ turn,
                new_values,
                jnp.any(gain > _SETTLED * kept),
            )

        images = matrices @ generic_matrix(matrices.shape[-1], width, matrices.dtype)
        start = jnp.int32(0), images, images, jnp.zeros_like(images[:, 0].real), jnp.bool_(True)
        _, vectors, _, values, _ = loops.while_loop(
            lambda c: (c[0] < _MOST_ROUNDS) & c[4], iterate, start
        )
        return cls(values, vectors, jnp.zeros_like(values[:, 0]))

    @classmethod
    def of_gram(cls, factor: Array) -> "Spectrum":
        """Decompose `F* F` through the SVD of `F`, which keeps its small eigenvalues.

        A wide `F` gives only one eigenvalue for each row. The others are zero.
        """
        _, singular, right = svd(lax.stop_gradient(factor))
        resolution = (8 * epsilon(singular.dtype) * singular[..., 0]) ** 2
        return cls(singular**2, adjoint(right), resolution)


class _Gram(NamedTuple):
    """The matrix `F* diag(weights) F`, which is not formed."""

    factor: Array
    weights: Array

    def __matmul__(self, columns: Array) -> Array:
        return adjoint(self.weights[:, None] * self.factor) @ (self.factor @ columns)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def leading_basis(rank: int, matrix: Array | _Gram, spectrum: Spectrum) -> Array:
    """Return the first `rank` vectors of `spectrum`, differentiable in its `matrix` (N, N)."""
    return spectrum.vectors[:, :rank]


@leading_basis.defjvp
@own_settings
def _leading_basis_jvp(
    rank: int, primals: tuple[Any, Spectrum], tangents: tuple[Any, Spectrum]
) -> tuple[Array, Array]:
    """Solve `X (U* A U) − P A X = P dA U` for the change `X ⊥ U`, with `P = I − U U*`."""
    matrix, spectrum = primals
    basis = leading_basis(rank, matrix, spectrum)
    values, vectors, resolution = lax.stop_gradient(spectrum)
    # The last row is for the zeros that a spectrum may leave out.
    gaps = values[:rank] - jnp.append(values, 0)[:, None]
    # Across a truncation without a gap the subspace is not defined; those terms are dropped.
    gains = jnp.where(gaps > resolution, 1 / jnp.where(gaps > resolution, gaps, 1), 0)
    gains = gains.at[:rank].set(1)

    def outside(columns: Array) -> Array:
        return columns - basis @ (adjoint(basis) @ columns)

    def sylvester(change: Array) -> Array:
        across = outside(change)
        within = adjoint(basis) @ (matrix @ basis)
        return across @ within - outside(matrix @ across) + change - across

    def solve(_: object, target: Array) -> Array:
        parts = adjoint(vectors) @ target
        rest = 0 if len(values) == len(vectors) else (target - vectors @ parts) * gains[-1]
        return vectors @ (parts * gains[:-1]) + rest

    def solve_transposed(_: object, target: Array) -> Array:
        return solve(None, target.conj()).conj()

    target = outside(jax.jvp(lambda matrix: matrix @ basis, (matrix,), tangents[:1])[1])
    return basis, lax.custom_linear_solve(sylvester, target, solve, solve_transposed)


def facing(basis: Array, reference: Array | np.ndarray) -> Array:
    """Return the basis of the same span that Gram-Schmidt makes of the projected `reference`.

    It is a function of the span alone, so its derivative holds entry by entry. Where the
    span is at a right angle to the reference, `basis` is returned as it is.
    """
    overlap = adjoint(basis) @ reference
    pivots = jnp.abs(diagonal(jnp.linalg.qr(lax.stop_gradient(overlap), "r")))
    regular = jnp.min(pivots) > 100 * epsilon(pivots.dtype)
    return basis @ gram_schmidt(jnp.where(regular, overlap, identity_like(overlap)))


def weighted_span(factor: Array, weights: Array, reference: Array) -> Array:
    """Return the leading subspace of the weighted rows of `F`, `facing` the (N, p) `reference`.

    `F` has at least p rows. With fewer than N rows, nothing N×N is formed. The derivative takes no
    root of the weights, and so holds at zero too.
    """
    factor, roots = factor.conj(), jnp.sqrt(lax.stop_gradient(weights))[:, None]
    factor /= magnitude(roots * factor)
    spectrum = Spectrum.of_gram(roots * factor)
    return facing(leading_basis(reference.shape[1], _Gram(factor, weights), spectrum), reference)


def principal_span(factor: Array, weights: Array, reference: Array) -> Array:
    """Return `weighted_span` for rows of very unequal size.

    Fewer than N rows are combined with each other. That keeps the rounding of a strong row out of
    the derivative of a weak direction, but gives a weight of zero the derivative NaN.
    """
    if len(factor) >= len(reference):
        return weighted_span(factor, weights, reference)
    factor = jnp.sqrt(weights)[:, None] * factor.conj()
    factor /= magnitude(factor)
    columns = adjoint(factor)
    combinations = leading_basis(reference.shape[1], factor @ columns, Spectrum.of_gram(columns))
    return facing(gram_schmidt(columns @ combinations), reference)
