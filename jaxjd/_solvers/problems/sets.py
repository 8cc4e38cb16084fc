"""Weighted sets of Hermitian matrices, stored flat so that a step is a few large matmuls."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import (
    adjoint,
    careful_congruence,
    congruence,
    diagonal,
    hermitian_part,
    identity_like,
    logdet,
    magnitude,
    squared,
    weighted_sum,
)

#: Maps slopes `s` of shape (N, K) to the matrix `Σ_k s_ik (B C_k B*)_ij`.
Contraction = Callable[[Array], Array]


class SideBySide(NamedTuple):
    """Hermitian matrices as (N, K, N), so that all `B C_k` are one plain matmul."""

    matrices: Array
    weights: Array

    def project(self, rows: Array) -> tuple[Array, Contraction]:
        """Return the (N, K) diagonals of `B C_k B*` and their contraction, from `B C_k` alone."""
        products = jnp.tensordot(rows, self.matrices, 1)
        diagonals = jnp.einsum("ikn,in->ik", products, rows.conj()).real

        def contract(slopes: Array) -> Array:
            return jnp.einsum("ik,ikn->in", slopes.astype(rows.dtype), products) @ adjoint(rows)

        return diagonals, contract


class DenseSet(NamedTuple):
    """Hermitian matrices (K, N, N), and weights that sum to 1."""

    matrices: Array
    weights: Array

    def origin(self) -> Array:
        """Return the point that stands for no change: the identity."""
        return identity_like(self.matrices)

    def mean(self) -> Array:
        """Return `Σ w_k C_k`."""
        return weighted_sum(self.weights, self.matrices)

    def transform(self, rows: Array) -> "DenseSet":
        """Return the set of `B C_k B*`, exactly Hermitian, since iterations read either half."""
        return self._replace(matrices=hermitian_part(careful_congruence(rows, self.matrices)))

    def for_loop(self) -> SideBySide:
        """Return the set in the layout that is fastest to project again and again."""
        return SideBySide(jnp.swapaxes(self.matrices, 0, 1), self.weights)

    def project(self, rows: Array) -> tuple[Array, Contraction]:
        """Return `SideBySide.project`."""
        return self.for_loop().project(rows)

    def stack(self) -> Array:
        """Return the matrices as (K, N, N)."""
        return self.matrices

    def stack_at(self, rows: Array) -> Array:
        """Return `B C_k B*` as (K, N, N), for a well-conditioned `B`."""
        return congruence(rows, self.matrices)

    def left_product(self, step: Array) -> Array:
        """Return a stack with the Hermitian part of `E C_k`."""
        return jnp.tensordot(self.matrices, adjoint(step), 1)


def without_common_level(matrices: Array) -> tuple[Array, Array]:
    """Subtract from each matrix the multiple of the identity that its median diagonal entry gives.

    Return the rest and those levels (K,). No rotation changes such a multiple, but a large one
    hides the rest in rounding errors. The median spares the weak components of a graded matrix,
    which the mean would bury.
    """
    entries = diagonal(lax.stop_gradient(matrices))
    middle = (entries.shape[-1] - 1) // 2
    levels = jnp.sort(entries.real, -1)[:, middle]
    if jnp.iscomplexobj(matrices):
        levels = lax.complex(levels, jnp.sort(entries.imag, -1)[:, middle])
    return matrices - levels[:, None, None] * identity_like(matrices), levels


class LevelFreeSet(DenseSet):
    """A set of which multiples of the identity are no part, as in orthogonal least squares."""

    def transform(self, rows: Array) -> DenseSet:
        return self._replace(matrices=without_common_level(super().transform(rows).matrices)[0])


class FactoredSet(NamedTuple):
    """The matrices `L_k R_k* + λ I`, with the rank-S factors stored as (N, K, S).

    `right=None` means `R = L`, which is what the solver iterates on. Derivatives use
    `L = C U` and `R = U`, since a square root of a singular matrix has no derivative.
    Only unitary transforms apply: they leave the ridge `λ I` as it is.
    """

    left: Array
    right: Array | None
    ridge: Array
    weights: Array

    @property
    def _right(self) -> Array:
        return self.left if self.right is None else self.right

    def origin(self) -> Array:
        """Return the point that stands for no change: the identity."""
        return jnp.eye(len(self.left), dtype=self.left.dtype)

    def transform(self, rows: Array) -> "FactoredSet":
        """Return the set of `B C_k B*` for unitary `B`."""
        right = None if self.right is None else jnp.tensordot(rows, self.right, 1)
        return self._replace(left=jnp.tensordot(rows, self.left, 1), right=right)

    def project(self, rows: Array) -> tuple[Array, Contraction]:
        """Return the (N, K) diagonals of `B C_k B*`, and their contraction without the ridge."""
        return self.transform(rows).read()

    def for_loop(self) -> "FactoredSet":
        """Return the set, whose layout suits a loop as it is."""
        return self

    def stack(self) -> Array:
        """Return the matrices as (K, N, N)."""
        products = jnp.einsum("iks,jks->kij", self.left, self._right.conj())
        return products + identity_like(products) * self.ridge

    def stack_at(self, rows: Array) -> Array:
        """Return `B C_k B*` as (K, N, N)."""
        return self.transform(rows).stack()

    def left_product(self, step: Array) -> Array:
        """Return a stack with the Hermitian part of `E C_k`, for a skew `E`."""
        return jnp.einsum("iks,jks->kij", jnp.tensordot(step, self.left, 1), self._right.conj())

    def mean_logdet(self) -> Array:
        """Return `Σ w_k log det (L_k R_k* + λ I)`, from S×S determinants."""
        size, _, rank = self.left.shape
        kept = jnp.einsum("nks,nkt->kst", self._right.conj(), self.left)
        total = jnp.sum(self.weights * logdet(kept + identity_like(kept) * self.ridge))
        return total + (size - rank) * jnp.log(self.ridge) if rank < size else total

    def read(self) -> tuple[Array, Contraction]:
        """Return `project` of the identity."""
        left, right = self.left, self._right
        energy = squared(left) if self.right is None else (left * right.conj()).real

        def contract(slopes: Array) -> Array:
            weighted = (left * slopes[:, :, None]).reshape(len(left), -1)
            return weighted @ adjoint(right.reshape(len(left), -1))

        return self.ridge + jnp.sum(energy, -1), contract


def share_beside(common: Array, matrices: Array, weights: Array) -> Array:
    """Return the share of the energy of a set that no multiples of one matrix explain."""
    common = common / magnitude(common)
    amounts = jnp.sum(matrices * common.conj(), (1, 2)) / jnp.sum(squared(common))
    rest = matrices - amounts[:, None, None] * common
    return weights @ jnp.sum(squared(rest), (1, 2)) / (weights @ jnp.sum(squared(matrices), (1, 2)))
