"""The Hessian that a criterion would have if the set were exactly diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import adjoint, off_diagonal, squared

#: Eigenvalues below this multiple of their rounding error count as flat.
FLAT = 32
#: The highest floor, which leaves pairs that are well apart their Newton step.
_MAX_FLOOR = 0.01
#: Two components that are hard to tell apart are resolved to an angle of this many `tol`.
ANGLE_PER_TOL = 10


def allowed_part(matrix: Array, orthogonal: bool) -> Array:
    """Project onto the allowed steps, leaving out the free row scales and phases."""
    return off_diagonal(0.5 * (matrix - adjoint(matrix)) if orthogonal else matrix)


def split_pairs(matrix: Array, balance: Array) -> tuple[Array, Array]:
    """Return the parts of a gradient that are skew and Hermitian once it is balanced."""
    mirrored = adjoint(matrix) * balance
    return 0.5 * (matrix - mirrored), 0.5 * (matrix + mirrored)


def split_pairs_cleanly(matrix: Array, balance: Array) -> list[Array]:
    """Return `split_pairs`, without the rounding of each part that is left in the other.

    Beside an eigenvalue of the order of that rounding, it would count as much as the part itself.
    """
    parts = enumerate(split_pairs(matrix, balance))
    return [split_pairs(part, balance)[side] for side, part in parts]


def without_noise(part: Array, rounding: Array, noise: Array | float = 0) -> Array:
    """Zero the entries of a gradient that its `rounding` error, or a flat curvature, explains.

    A strong pair that is solved then has no gradient at all. Its rounding errors would otherwise
    outweigh a weak pair in every inner product that an iteration takes. The derivative is kept.
    """
    limit = rounding + FLAT * noise
    return part - lax.stop_gradient(jnp.where(jnp.abs(part) <= limit, part, 0))


def mean_over_pairs(squares: Array) -> Array:
    """Return the mean of the entries of a matrix whose diagonal is zero, over all the others."""
    return jnp.sum(squares) / max(len(squares) * (len(squares) - 1), 1)


def trusted_floor(size: int, mean_square: Array, least: Array) -> Array:
    """Return the floor for a step: an approximate Hessian is only trusted near a solution."""
    return jnp.maximum(jnp.minimum((0.1 * size) ** 2 * mean_square, _MAX_FLOOR), least)


def floor_of_rounding(noise: Array) -> Array:
    """Return the floor at which steps that rounding drives do no more harm than rounding.

    Those steps go along flat directions, where their error is of the third order.
    """
    return noise ** (2 / 3)


def balanced_length(step: Array, balance: Array) -> Array:
    """Return the largest norm of a row of the balanced step."""
    return jnp.sqrt(jnp.max(jnp.sum(squared(step) * balance, 1)))


class PairCurvature(NamedTuple):
    """A Hessian that couples each entry `E_ij` of a relative step only with `E_ji`.

    In the balanced entries `r_ij E_ij` its eigenvectors are the Hermitian and the skew
    part of each pair. All fields are scalars or (N, N).

    Attributes
    ----------
    skew, hermitian
        The absolute eigenvalues, divided by `unit`. `hermitian` is None for an
        orthogonal criterion, whose steps are skew. `skew` is zero for two components
        whose profiles over k cannot be told apart.
    balance
        `r²`, with `r_ij r_ji = 1`.
    unit
        The size of the criterion's terms for the pair.
    noise
        The rounding error of an eigenvalue that should be zero.
    """

    skew: Array
    hermitian: Array | None
    balance: Array
    unit: Array
    noise: Array

    def _parts(self, gradient: Array) -> list[tuple[Array, Array]]:
        """Return the parts of a gradient, in `unit`s, each with its eigenvalues."""
        gradient = gradient * (1 / self.unit)
        if self.hermitian is None:
            return [(gradient, self.skew)]
        skew, hermitian = split_pairs(gradient, self.balance)
        return [(skew, self.skew), (hermitian, self.hermitian)]

    def solve(self, gradient: Array, floor: Array) -> Array:
        """Apply the inverse Hessian to an allowed step, with its eigenvalues raised to `floor`."""
        return sum(  # type: ignore[return-value]
            part * (1 / (jnp.maximum(values, floor) * self.balance))
            for part, values in self._parts(gradient)
        )

    def allowed(self, gradient: Array) -> Array:
        """Remove what rounding has added outside the allowed steps."""
        return split_pairs(gradient, self.balance)[0] if self.hermitian is None else gradient

    def pseudo_solve(self, gradient: Array) -> Array:
        """Apply the pseudo-inverse, which ignores directions that rounding leaves flat."""
        flat = FLAT * self.noise
        steps = (
            part * jnp.where(values > flat, 1 / (jnp.maximum(values, flat) * self.balance), 0)
            for part, values in self._parts(self.allowed(gradient))
        )
        return off_diagonal(sum(steps))  # type: ignore[arg-type]

    def _mean_square(self, gradient: Array, least_weight: float) -> Array:
        """Return the mean of `G·H⁻¹G` over the pairs: each squared angle times its eigenvalue.

        As a weight, the eigenvalue is raised to `least_weight`.
        """
        total = jnp.zeros((), self.skew.dtype)
        for part, values in self._parts(gradient):
            values = jnp.maximum(values, FLAT * self.noise)
            weights = jnp.maximum(values, least_weight) / self.balance
            total += mean_over_pairs(squared(part * (1 / values)) * weights)
        return total

    def error(self, gradient: Array) -> Array:
        """Return the RMS of the relative off-diagonal entries that further steps could remove."""
        return jnp.sqrt(self._mean_square(gradient, 0))

    def _least_floor(self) -> Array:
        return floor_of_rounding(self.noise)

    def floor(self, gradient: Array) -> Array:
        return trusted_floor(len(gradient), self._mean_square(gradient, 0), self._least_floor())

    def length(self, step: Array) -> Array:
        return balanced_length(step, self.balance)


class ResolvedCurvature(PairCurvature):
    """The same for a gradient `without_noise`, in which every pair can be judged by its angle."""

    def _parts(self, gradient: Array) -> list[tuple[Array, Array]]:
        if self.hermitian is None:
            return super()._parts(gradient)
        skew, hermitian = split_pairs_cleanly(gradient * (1 / self.unit), self.balance)
        return [(skew, self.skew), (hermitian, self.hermitian)]

    def error(self, gradient: Array) -> Array:
        """Return the RMS of the relative off-diagonal entries that further steps could remove.

        Between two components with nearly the same profile those entries are small at any angle.
        Such a pair counts by its angle instead.
        """
        return jnp.sqrt(self._mean_square(gradient, ANGLE_PER_TOL**-2))

    def _least_floor(self) -> Array:
        return FLAT * self.noise
