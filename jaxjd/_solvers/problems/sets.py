"""Weighted sets of Hermitian matrices, stored flat so that a step is a few large matmuls."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import adjoint, congruence, identity_like, logdet, squared, weighted_sum

#: Maps slopes `s` of shape (N, K) to the matrix `Σ_k s_ik (B C_k B*)_ij`.
Contraction = Callable[[Array], Array]


class SideBySide(NamedTuple):
    """Hermitian matrices as (N, K, N), so that all `B C_k` are one plain matmul."""

    matrices: Array
    weights: Array

    def origin(self) -> Array:
        """Return the point that stands for no change: the identity."""
        return jnp.eye(len(self.matrices), dtype=self.matrices.dtype)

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
        """Return the set of `B C_k B*`."""
        return self._replace(matrices=congruence(rows, self.matrices))

    def for_loop(self) -> SideBySide:
        """Return the set in the layout that is fastest to project again and again."""
        return SideBySide(jnp.swapaxes(self.matrices, 0, 1), self.weights)

    def project(self, rows: Array) -> tuple[Array, Contraction]:
        """Return `SideBySide.project`."""
        return self.for_loop().project(rows)

    def diagonals(self, rows: Array) -> Array:
        """Return the (K, N) diagonals of `B C_k B*`, without a copy of the set."""
        return jnp.sum((rows.T * (self.matrices @ adjoint(rows))).real, 1)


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

    def mean_logdet(self) -> Array:
        """Return `Σ w_k log det (L_k R_k* + λ I)`, from S×S determinants."""
        size, _, rank = self.left.shape
        right = self.left if self.right is None else self.right
        kept = jnp.einsum("nks,nkt->kst", right.conj(), self.left)
        total = jnp.sum(self.weights * logdet(kept + self.ridge * identity_like(kept)))
        return total + (size - rank) * jnp.log(self.ridge) if rank < size else total

    def read(self) -> tuple[Array, Contraction]:
        """Return `project` of the identity."""
        left = self.left
        right = left if self.right is None else self.right
        energy = squared(left) if self.right is None else (left * right.conj()).real

        def contract(slopes: Array) -> Array:
            weighted = (slopes[:, :, None] * left).reshape(len(left), -1)
            return weighted @ adjoint(right.reshape(len(left), -1))

        return self.ridge + jnp.sum(energy, -1), contract


MatrixSet = DenseSet | FactoredSet
#: A set that a criterion can be evaluated on.
Projectable = MatrixSet | SideBySide
