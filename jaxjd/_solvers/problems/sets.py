"""Weighted sets of Hermitian matrices, stored flat so that a step is a few large matmuls."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.compensated import (
    careful_congruence,
    congruence_error,
    less,
    sliced_congruence,
    two_sum,
)
from jaxjd._numerics.linalg import (
    adjoint,
    diagonal,
    epsilon,
    hermitian_part,
    identity_like,
    is_single,
    logdet,
    off_diagonal,
    squared,
    weighted_sum,
)
from jaxjd._solvers.problems.frame import Frame

#: Double precision has digits to spare, and spends two on a margin over its rounding errors.
_FINEST_GAP = 2e-14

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

    def stack(self) -> Array:
        """Return the matrices as (K, N, N)."""
        return jnp.swapaxes(self.matrices, 0, 1)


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


def _median(entries: Array) -> Array:
    return jnp.sort(lax.stop_gradient(entries), -1)[:, (entries.shape[-1] - 1) // 2]


def without_common_level(matrices: Array) -> tuple[Array, Array]:
    """Subtract from each matrix the multiple of the identity that its median diagonal entry gives.

    Return the rest and those levels (K,). No rotation changes such a multiple, but a large one
    hides the rest in rounding errors. The median spares the weak components of a graded matrix,
    which the mean would bury.
    """
    entries = diagonal(matrices)
    levels = _median(entries.real)
    if jnp.iscomplexobj(matrices):
        levels = lax.complex(levels, _median(entries.imag))
    return matrices - levels[:, None, None] * identity_like(matrices), levels


class LevelFreeSet(DenseSet):
    """A set of which multiples of the identity are no part, as in orthogonal least squares."""

    def transform(self, rows: Array) -> DenseSet:
        return self._replace(matrices=without_common_level(super().transform(rows).matrices)[0])


class AnchoredSet(NamedTuple):
    """Hermitian matrices `diag(a_k) + R_k`, in the coordinates of rows that nearly solve them.

    The `anchors` `a` (K, N) and the `error` are those of a `Frame`, and `rest` (K, N, N) is small.
    """

    anchors: Array
    rest: Array
    error: Array
    weights: Array

    @classmethod
    def of(cls, rows: Array, matrices: Array, weights: Array, orthogonal: bool) -> "AnchoredSet":
        """Return the Hermitian parts of `B C_k B*`, with more digits than single precision has."""
        slices = sliced_congruence(rows, matrices, orthogonal)
        anchors = lax.stop_gradient(diagonal(sum(slices[1:], slices[0])).real)
        rest = hermitian_part(less(slices, anchors[:, None] * identity_like(rows)))
        error = congruence_error(rows, matrices).T
        if not is_single(rest.dtype):
            error = jnp.maximum(error, _FINEST_GAP * jnp.abs(anchors))
        return cls(anchors, rest, error, weights)

    def origin(self) -> Array:
        """Return the point that stands for no change: the identity."""
        return identity_like(self.rest)

    def stack(self) -> Array:
        """Return the matrices as (K, N, N), rounded."""
        return self.rest + self.anchors[:, None] * self.origin()

    def mean_logdet(self) -> Array:
        """Return `Σ w_k log det C_k`."""
        return jnp.sum(jnp.where(self.weights > 0, self.weights * logdet(self.stack()), 0))

    def shifted(self, levels: Array) -> "AnchoredSet":
        """Add multiples of the identity, one (K,) for each matrix, and lose no digit by it."""
        anchors, lost = two_sum(self.anchors, levels[:, None])
        return self._replace(anchors=anchors, rest=self.rest + lost[:, None] * self.origin())

    def level_free(self) -> "AnchoredSet":
        """Return the set as `without_common_level` leaves it."""
        return self.shifted(-_median(self.anchors))

    def frame(self, rows: Array, orthogonal: bool) -> Frame:
        """Return `T C_k T*`, in which the anchors are multiplied only by way of their differences.

        `diag(a) T* = T* diag(a) + X` with `X_mj = (a_m − a_j) T*_mj`. So the product is
        `T T* diag(a) + T (X + R T*)`, and for unitary `T` the first factor is taken to be exact.
        """
        gaps, columns = self.anchors[:, :, None] - self.anchors[:, None], adjoint(rows)
        images = jnp.tensordot(self.rest, columns, 1) + gaps * columns
        stack = jnp.broadcast_to(rows, images.shape) @ images
        remainders, gains = diagonal(stack).real, None
        if not orthogonal:
            gram = rows @ columns
            stack, gains = stack + gram * self.anchors[:, None], diagonal(gram).real
            remainders = remainders / gains
        shares = squared(columns)
        churn = jnp.sum(jnp.abs(gaps) * shares, 1) + jnp.abs(remainders)
        return Frame(
            self.anchors, remainders, gains, off_diagonal(stack), churn, self.error @ shares
        )


def factor_error(powers: Array) -> Array:
    """Return the rounding errors of diagonals (K, N) that are squares of rotated factors."""
    # An amplitude is rounded at the size of the strongest.
    eps, strongest = epsilon(powers.dtype), jnp.max(powers, 1, keepdims=True)
    return eps / 4 * jnp.sqrt(strongest) * jnp.sqrt(powers + eps**2 * strongest)


class FactoredSet(NamedTuple):
    """The matrices `L_k R_k* + λ I`, with the rank-S factors stored as (N, K, S).

    `right=None` means `R = L`, which is what the solver iterates on. Derivatives use
    `L = C U` and `R = U`, since a square root of a singular matrix has no derivative.
    Only unitary transforms apply: they leave the ridge `λ I` as it is. `error` is that of a
    `Frame`, if it may be more than the rounding of the factors.
    """

    left: Array
    right: Array | None
    ridge: Array
    weights: Array
    error: Array | None = None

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

    def frame(self, rows: Array, orthogonal: bool) -> Frame:
        """Return `B C_k B*` for unitary `B`, with the ridge for its anchors."""
        moved = self.transform(rows)
        stack = jnp.einsum("iks,jks->kij", moved.left, moved._right.conj())
        powers = jnp.abs(diagonal(lax.stop_gradient(stack)))
        error = factor_error(powers)
        if not is_single(powers.dtype):
            error = jnp.maximum(error, _FINEST_GAP * (powers + lax.stop_gradient(self.ridge)))
        error = error if self.error is None else jnp.maximum(error, self.error)
        frame, ridge = Frame.of(stack, error), lax.stop_gradient(self.ridge)
        return frame._replace(
            anchors=jnp.broadcast_to(ridge, powers.shape),
            remainders=frame.remainders + (self.ridge - ridge),
            churn=jnp.sqrt(powers * (squared(rows) @ jnp.sum(squared(self.left), -1)).T),
        )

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
