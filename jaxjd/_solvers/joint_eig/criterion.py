"""The criterion of joint eigenvalues: `½ Σ w_k ‖off B C_k B⁻¹‖²`, for `B` with rows of unit norm.

With `D = B C B⁻¹` and `O = off D`, a relative step `E` changes `D` by `E D − D E`. Scaling the
rows back to unit norm adds the last term of the gradient

    G = Σ_k w_k (O_k D_k* − D_k* O_k) − diag(r − c) B B*,

where `r` and `c` are the row and column sums of `Σ_k w_k |O_k|²`.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import (
    adjoint,
    diagonal,
    identity_like,
    magnitude,
    off_diagonal,
    squared,
    weighted_sum,
)
from jaxjd._solvers.contracts import Evaluation
from jaxjd._solvers.problems.curvature import (
    ANGLE_PER_TOL,
    FLAT,
    balanced_length,
    floor_of_rounding,
    mean_over_pairs,
    split_pairs,
    trusted_floor,
)
from jaxjd._solvers.problems.derivative import linearized_gradient
from jaxjd._solvers.stopping_rule import default_tol

#: The share of the set's rounding error, margin included, that evaluating it near its frame adds.
_SETTLING = 0.05
#: Where noise couples two components as much as their eigenvalues differ, the loss can have a
#: valley or a saddle whose curvature is this many times less than their gap suggests.
_VALLEY = 30


def transformed(matrices: Array, rows: Array, columns: Array) -> Array:
    """Return `B C_k A` for a stack (K, N, N). For a similarity, `A` is `B⁻¹`."""
    return rows @ jnp.tensordot(matrices, columns, 1)


def without_trace(stack: Array) -> Array:
    """Subtract from each matrix its mean eigenvalue, which no similarity changes."""
    return stack - jnp.mean(diagonal(stack), 1)[:, None, None] * identity_like(stack)


def off_diagonal_loss(stack: Array, weights: Array) -> Array:
    """Return `Σ w_k ‖off D_k‖²`."""
    return jnp.sum(weighted_sum(weights, squared(off_diagonal(stack))))


def squared_gaps(stack: Array) -> Array:
    """Return `|λ_ik − λ_jk|²` (K, N, N), for the diagonals `λ` of a stack."""
    values = diagonal(stack)
    return squared(values[:, :, None] - values[:, None])


class SimilarSet(NamedTuple):
    """Matrices `F C_k F⁻¹` (K, N, N), in the coordinates of rows `F` that nearly solve them.

    `gram` is `F F*`, and `noise` the variance of the rounding errors in the matrices.
    """

    matrices: Array
    weights: Array
    gram: Array
    noise: Array

    def origin(self) -> Array:
        """Return the point that stands for no change: the identity."""
        return identity_like(self.matrices)

    def norms(self, rows: Array) -> Array:
        """Return the norms (N, 1) that the rows have in the user's coordinates."""
        return jnp.sqrt(jnp.sum((rows @ self.gram * rows.conj()).real, 1, keepdims=True))


class EntryCurvature(NamedTuple):
    """A `Curvature` that couples each entry `E_ij` of a step only with `E_ji`.

    A diagonal set has the curvature `gaps` in every direction. Otherwise, a step of two weak
    components also moves their entries towards the strong ones, which may be far larger than their
    gap. A rotation of orthogonal rows keeps the energy of those entries, and any other step does
    not. So the skew and the Hermitian part of a step each have their own curvature.

    Attributes
    ----------
    gaps
        `Σ w_k |λ_ik − λ_jk|²`, relative to the size of the set.
    skew, hermitian
        The curvatures for unit rows.
    coupling
        The geometric mean of `Σ w_k |D_ijk|²` and its transpose, on the scale of `gaps`.
    balance
        The squared ratios of the norms of the rows.
    noise
        The rounding error of a gap that should be zero.
    """

    gaps: Array
    skew: Array
    hermitian: Array
    coupling: Array
    balance: Array
    noise: Array

    def _parts(self, gradient: Array) -> Iterable[tuple[Array, Array]]:
        return zip(split_pairs(gradient, self.balance), (self.skew, self.hermitian), strict=True)

    def solve(self, gradient: Array, floor: Array) -> Array:
        return sum(  # type: ignore[return-value]
            part * (1 / (jnp.maximum(values, floor) * self.balance))
            for part, values in self._parts(gradient)
        )

    def pseudo_solve(self, gradient: Array) -> Array:
        flat = FLAT * self.noise
        return jnp.where(self.gaps > flat, self.solve(gradient, flat), 0)

    def doubt(self) -> Array:
        """Return how many times the squared step to the solution may exceed that of `solve`."""
        return (
            1 + _VALLEY * jnp.where(self.coupling < self.gaps, self.coupling / self.gaps, 1)
        ) ** 2

    def _mean_removable(self, gradient: Array, scale: Array | float) -> Array:
        """Return the mean square of the entries that further steps could remove, over `scale`."""
        removable = sum(
            squared(part) / jnp.maximum(values, FLAT * self.noise)
            for part, values in self._parts(gradient)
        )
        return mean_over_pairs(removable / (self.balance * scale))

    def error(self, gradient: Array) -> Array:
        """Return the RMS of the relative off-diagonal entries that further steps could remove.

        Between close eigenvalues those entries are small at any angle. Such a pair counts by its
        angle instead, as far as rounding lets that be known.
        """
        resolvable = self.noise / default_tol(self.gaps.dtype) ** 2
        # A pair that steps can rotate freely settles on the rounded set, well below its noise.
        resolvable *= jnp.where(self.gaps > floor_of_rounding(self.noise), _SETTLING**2, 1)
        by_angle = ANGLE_PER_TOL**2 * self.gaps / self.doubt()
        scale = jnp.minimum(jnp.maximum(by_angle, resolvable), 1)
        return jnp.sqrt(self._mean_removable(gradient, scale))

    def floor(self, gradient: Array) -> Array:
        mean_square = self._mean_removable(gradient, 1)
        return trusted_floor(len(gradient), mean_square, floor_of_rounding(self.noise))

    def length(self, step: Array) -> Array:
        return balanced_length(step, self.balance)


class OffDiagonalSimilarity(NamedTuple):
    """The `Criterion`, which does not depend on the norms of the rows."""

    orthogonal: bool = False
    rough: bool = False

    def evaluate(self, rows: Array, matrices: SimilarSet) -> Evaluation:
        """Return the criterion, relative to the size of the set.

        The gradient is for a step `B ← (I + E) B` of the rows as they are, at any norms.
        """
        norms, weights = matrices.norms(rows), matrices.weights
        rows = rows / norms
        stack = transformed(matrices.matrices, rows, jnp.linalg.inv(rows))
        off = off_diagonal(stack)
        energies = weighted_sum(weights, squared(off))
        weighted, conjugate = weights[:, None, None] * off, stack.conj()
        gradient = jnp.tensordot(weighted, conjugate, ((0, 2), (0, 2)))
        gradient = gradient - jnp.tensordot(conjugate, weighted, ((0, 1), (0, 1)))
        excess = jnp.sum(energies, 1) - jnp.sum(energies, 0)
        cosines = rows @ matrices.gram @ adjoint(rows)
        gradient = gradient - excess[:, None] * cosines

        stack, given, weights, ratios = lax.stop_gradient(
            (stack, matrices.matrices, weights, norms.T / norms)
        )
        unit = magnitude(jnp.sum(weighted_sum(weights, squared(given))) / len(rows))
        gaps = weighted_sum(weights, squared_gaps(stack)) / unit
        shares, cosines = lax.stop_gradient((energies / unit, cosines))
        outward = jnp.sum(shares + shares.T, 1)
        outward = outward[:, None] + outward
        curvature = EntryCurvature(
            gaps,
            gaps + squared(cosines) * outward,
            gaps + outward,
            jnp.sqrt(shares) * jnp.sqrt(shares.T),
            ratios**2,
            matrices.noise / unit,
        )
        gradient = off_diagonal(gradient) * (norms.T / norms) / unit
        return Evaluation(0.5 * jnp.sum(energies) / unit, gradient, curvature)

    def velocity(self, step: Array, rows: Array) -> Array:
        return off_diagonal(step) @ rows

    def move(self, step: Array, rows: Array) -> Array:
        """Return `exp(E) B` to second order. `(I + E) B` would leave the valley of rotations."""
        change = step @ rows
        return rows + change + 0.5 * step @ change

    def hessian(self, rows: Array, matrices: SimilarSet) -> Callable[[Array], Array]:
        return linearized_gradient(self, rows, matrices)
