"""The Hessian that a criterion would have if the set were exactly diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import adjoint, off_diagonal, squared
from jaxjd._solvers.iterations.stopping import default_tol

#: Eigenvalues below this multiple of their rounding error count as flat.
_FLAT = 32
_MAX_FLOOR = 0.01
#: Two components that are hard to tell apart are resolved to an angle of this many `tol`.
_ANGLE_PER_TOL = 10


def split_pairs(matrix: Array, balance: Array) -> tuple[Array, Array]:
    """Return the parts of a gradient that are skew and Hermitian once it is balanced."""
    mirrored = adjoint(matrix) * balance
    return 0.5 * (matrix - mirrored), 0.5 * (matrix + mirrored)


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
        flat = _FLAT * self.noise
        steps = (
            part * jnp.where(values > flat, 1 / (jnp.maximum(values, flat) * self.balance), 0)
            for part, values in self._parts(self.allowed(gradient))
        )
        return off_diagonal(sum(steps))  # type: ignore[arg-type]

    def _mean_square(self, gradient: Array, strict: bool) -> Array:
        """Return the mean of `G·H⁻¹G` over the pairs, with close pairs magnified if `strict`."""
        total = jnp.zeros((), self.skew.dtype)
        resolvable = self.noise / default_tol(total.dtype) ** 2
        for part, values in self._parts(gradient):
            divisor = jnp.maximum(values, _FLAT * self.noise) * self.balance
            if strict:
                divisor *= jnp.minimum(jnp.maximum(_ANGLE_PER_TOL**2 * values, resolvable), 1)
            total += jnp.sum(squared(part) / divisor)
        return total / max(len(gradient) * (len(gradient) - 1), 1)

    def error(self, gradient: Array) -> Array:
        """Return the RMS of the relative off-diagonal entries that further steps could remove.

        Between two components with nearly the same profile those entries are small at any angle.
        Such a pair counts by its angle instead, as far as rounding lets that be known.
        """
        return jnp.sqrt(self._mean_square(gradient, strict=True))

    def floor(self, gradient: Array) -> Array:
        """Return the floor for a step: the approximation is only trusted near a solution.

        Rounding errors drive steps along flat directions, and the lower limit keeps the
        third-order error of those steps at the level of rounding.
        """
        distrust = (0.1 * len(gradient)) ** 2 * self._mean_square(gradient, strict=False)
        return jnp.maximum(jnp.minimum(distrust, _MAX_FLOOR), self.noise ** (2 / 3))

    def length(self, step: Array) -> Array:
        """Return the largest norm of a row of the balanced step."""
        return jnp.sqrt(jnp.max(jnp.sum(squared(step) * self.balance, 1)))
