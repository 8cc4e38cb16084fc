"""The Hessian that a criterion would have if the set were exactly diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import adjoint, epsilon, inner, off_diagonal, squared

#: Relative curvatures below this many machine epsilons are rounding noise.
_FLAT_EPSILONS = 32
_MAX_FLOOR = 0.01


class Curvature(NamedTuple):
    """A Hessian that couples each entry `E_ij` of a relative step only with `E_ji`.

    In the balanced entries `r_ij E_ij` its eigenvectors are the Hermitian and the skew
    part of each pair. All fields broadcast to (N, N).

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
    """

    skew: Array
    hermitian: Array | None = None
    balance: Array | float = 1.0
    unit: Array | float = 1.0

    def solve(self, gradient: Array, floor: Array | float) -> Array:
        """Apply the inverse Hessian to an allowed step, with its eigenvalues raised to `floor`."""
        skew = jnp.maximum(self.skew, floor)
        if self.hermitian is None:
            return gradient / (skew * self.unit)
        hermitian = jnp.maximum(self.hermitian, floor)
        mirrored = self.balance * adjoint(gradient)
        scaled = (skew + hermitian) * gradient + (skew - hermitian) * mirrored
        return scaled / (2 * skew * hermitian * self.balance * self.unit)

    def floor(self, error: Array) -> Array:
        """Return the floor for a step: the approximation is only trusted near a solution.

        Rounding noise drives steps of `eps / floor` along flat directions, and the lower
        limit keeps their third-order error at the level of rounding.
        """
        least = epsilon(error.dtype) ** (2 / 3)
        return jnp.clip((0.1 * len(self.skew) * error) ** 2, least, _MAX_FLOOR)

    def pseudo_solve(self, gradient: Array) -> Array:
        """Apply the pseudo-inverse, which ignores directions that rounding leaves flat."""

        def gain(eigenvalues: Array) -> Array:
            return 0.5 * (eigenvalues > self.flat) / jnp.maximum(eigenvalues, self.flat) / self.unit

        skew, hermitian = gain(self.skew), 0 if self.hermitian is None else gain(self.hermitian)
        direct = (hermitian + skew) / self.balance
        return off_diagonal(direct * gradient + (hermitian - skew) * adjoint(gradient))

    def error(self, gradient: Array) -> Array:
        """Return the quantity that `tol` bounds: `sqrt(G·H⁻¹G / (N (N − 1)))`, free of units.

        It estimates the RMS of the relative off-diagonal entries that further steps could
        still remove. Unlike `|G|` it does not vanish when the matrices are nearly proportional.
        """
        size = len(gradient)
        decrement = inner(gradient / self.unit, self.solve(gradient, self.flat))
        return jnp.sqrt(jnp.abs(decrement) / max(size * (size - 1), 1))

    def length(self, step: Array) -> Array:
        """Return the largest norm of a row of the balanced step."""
        return jnp.sqrt(jnp.max(jnp.sum(squared(step) * self.balance, 1)))

    @property
    def flat(self) -> float:
        """The eigenvalue below which a direction counts as flat."""
        return _FLAT_EPSILONS * epsilon(self.skew.dtype)
