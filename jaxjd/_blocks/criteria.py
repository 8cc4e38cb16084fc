"""The two measures of what `D_k = B C_k B*` has outside its blocks.

A step `E` changes the rows `B` by about `E B`, and is zero within the blocks. The mask `same`
(N, N) says which rows share a block, so no shape depends on the sizes of the blocks.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import (
    call_solver,
    inverse_cholesky,
    namespace,
    reciprocal,
    stop_gradient,
)
from jaxjd._numerics.linalg import adjoint, epsilon, hermitian_part, reorthonormalize
from jaxjd._solution import Solution
from jaxjd._solvers.api import diagonalize

#: The sums of products here round by up to about this many machine epsilons.
_ROUNDINGS = 8


def squares(values: AnyArray) -> AnyArray:
    return (values * values.conj()).real


def identity_for(matrices: AnyArray) -> AnyArray:
    return np.eye(matrices.shape[-1], dtype=matrices.real.dtype)


class Curvature(NamedTuple):
    """An approximate inverse Hessian, which links only the entries `E_ij` and `E_ji`."""

    own: AnyArray
    mirrored: AnyArray

    def pseudo_solve(self, gradient: AnyArray) -> AnyArray:
        return self.own * gradient - self.mirrored * adjoint(gradient)


class Slope(NamedTuple):
    """What a descent needs to know of one point."""

    loss: AnyArray
    #: How far rounding may have moved the loss.
    blur: AnyArray
    gradient: AnyArray
    curvature: Curvature
    #: The largest coupling that a step could still remove, relative to its two rows.
    error: AnyArray


@dataclasses.dataclass(frozen=True)
class _Set:
    """Matrices (K, N, N), and their weights (K,), which sum to 1."""

    matrices: AnyArray
    shares: AnyArray

    def mean(self, values: AnyArray) -> AnyArray:
        return namespace(values).tensordot(self.shares, values, 1)

    def seen_by(self, rows: AnyArray) -> AnyArray:
        return rows @ self.matrices @ adjoint(rows)

    @property
    def rounding(self) -> float:
        return _ROUNDINGS * epsilon(self.matrices.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rotated(_Set):
    """`Σ w_k ‖D_k − blocks of D_k‖²`, for orthonormal rows and any square matrices."""

    orthogonal: ClassVar[bool] = True

    @staticmethod
    def diagonalize(matrices: AnyArray, weights: AnyArray, **options: object) -> Solution:
        if matrices.dtype.kind == "c":
            # These two parts have the same loss, and the solver takes neither for a user's mistake.
            xp, parts = namespace(matrices), [matrices, 1j * matrices]
            matrices = hermitian_part(xp.concatenate(parts, -3))
            weights = xp.concatenate([weights, weights], -1)
        options |= {"criterion": "least_squares", "orthogonal": True}
        return call_solver(diagonalize, matrices, weights=weights, **options)

    def loss(self, rows: AnyArray, same: AnyArray) -> AnyArray:
        return self.mean(squares(self.seen_by(rows) * ~same)).sum()

    def pull_back(self, residuals: AnyArray, seen: AnyArray) -> AnyArray:
        """Return the adjoint of the map from `X` to the commutators `X D_k − D_k X`."""
        return self.mean(residuals @ adjoint(seen) - adjoint(seen) @ residuals)

    def slope(self, rows: AnyArray, same: AnyArray) -> Slope:
        xp, seen = namespace(rows), self.seen_by(rows)
        pulled = self.pull_back(seen * ~same, seen)
        gradient, seen = (pulled - adjoint(pulled)) * ~same, stop_gradient(seen)
        diagonals, powers = xp.linalg.diagonal(seen), hermitian_part(self.mean(squares(seen)))
        loss, total = (powers * ~same).sum(), powers.sum()
        beside, whole = (powers * (1 - identity_for(seen))).sum(1), powers.sum(1)
        contrasts = self.mean(squares(diagonals[:, :, None] - diagonals[:, None]))
        floor = self.rounding**2 * total
        stiffness = 2 * (contrasts + beside + beside[:, None]) + floor
        noise = self.rounding * xp.sqrt(stiffness * (whole + whole[:, None])) + floor
        inverse = reciprocal(stiffness) * ~same
        return Slope(
            loss,
            self.rounding * xp.sqrt(loss * total) + floor,
            gradient,
            Curvature(inverse / 2, inverse / 2),
            (xp.maximum(abs(gradient) - noise, 0) * inverse).max(),
        )

    def moved(self, rows: AnyArray, step: AnyArray) -> AnyArray:
        """Rotate the rows by Cayley's transform."""
        turned = namespace(rows).linalg.solve(identity_for(rows) - step / 2, step @ rows)
        return reorthonormalize(rows + turned)

    def comparable(self, rows: AnyArray) -> AnyArray:
        """Return the `D_k` in the unit in which their entries count as couplings."""
        return self.seen_by(rows)

    def whitened(self, rows: AnyArray) -> AnyArray:
        """Return rows from which a rotation leads to any exact blocks."""
        return rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixed(_Set):
    """`½ Σ w_k (log det blocks of D_k − log det D_k)`, for positive definite matrices."""

    orthogonal: ClassVar[bool] = False

    @staticmethod
    def diagonalize(matrices: AnyArray, weights: AnyArray, **options: object) -> Solution:
        return call_solver(diagonalize, matrices, weights=weights, **options)

    def losses(self, rows: AnyArray, same: AnyArray) -> AnyArray:
        """Return the loss of each matrix."""
        xp, correlations = namespace(rows), self.comparable(rows)
        return (xp.linalg.slogdet(correlations * same)[1] - xp.linalg.slogdet(correlations)[1]) / 2

    def loss(self, rows: AnyArray, same: AnyArray) -> AnyArray:
        return self.shares @ self.losses(rows, same)

    def slope(self, rows: AnyArray, same: AnyArray) -> Slope:
        xp, seen = namespace(rows), hermitian_part(self.seen_by(rows))
        inverses = xp.linalg.inv(seen * same)
        gradient = self.mean(inverses @ (seen * ~same)) * ~same
        precisions, variances = (xp.linalg.diagonal(one).real for one in (inverses, seen))
        # The Hessian of a pair is about `[[Γ_ij, 1], [1, Γ_ji]]`, and singular for equal profiles.
        ratios = (1 + 4 * self.rounding) * (self.shares * precisions.T) @ variances
        inverse = reciprocal((ratios * ratios.T - 1) * ~same)
        curvature = Curvature(ratios.T * inverse, inverse)
        gains = (gradient.conj() * curvature.pseudo_solve(gradient)).real
        blur = self.rounding * self.mean(precisions * variances).sum()
        error = xp.sqrt(abs(gains + gains.T).max())
        return Slope(self.loss(rows, same), blur, gradient, curvature, error)

    def moved(self, rows: AnyArray, step: AnyArray) -> AnyArray:
        return rows + step @ rows

    def comparable(self, rows: AnyArray) -> AnyArray:
        """Return the correlation matrices."""
        seen = self.seen_by(rows)
        scales = namespace(rows).linalg.diagonal(seen).real ** -0.5
        return seen * scales[:, None] * scales[:, :, None]

    def whitened(self, rows: AnyArray) -> AnyArray:
        return inverse_cholesky(self.mean(self.seen_by(rows))) @ rows


Criterion = Rotated | Mixed
