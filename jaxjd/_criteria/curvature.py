"""The Hessian that a criterion would have if the set were exactly diagonal."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._linalg import adjoint, epsilon, inner, off_diagonal, squared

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
        `r`, with `r_ij r_ji = 1`.
    unit
        The size of the criterion's terms for the pair.
    """

    skew: Array
    hermitian: Array | None = None
    balance: Array | float = 1.0
    unit: Array | float = 1.0

    def apply(self, gain: Callable[[Array], Array], gradient: Array) -> Array:
        """Apply the inverse Hessian, with `gain(h)` in place of `1 / h` for each eigenvalue."""
        skew_gain = 0.5 * gain(self.skew) / self.unit
        hermitian_gain = 0 if self.hermitian is None else 0.5 * gain(self.hermitian) / self.unit
        direct = (hermitian_gain + skew_gain) / self.balance**2
        return off_diagonal(direct * gradient + (hermitian_gain - skew_gain) * adjoint(gradient))

    def solve(self, gradient: Array, floor: Array | float) -> Array:
        """Apply the inverse Hessian, with its eigenvalues raised to `floor`."""
        return self.apply(lambda value: 1 / jnp.maximum(value, floor), gradient)

    def floor(self, error: Array) -> Array:
        """Return the floor for a step: the approximation is only trusted near a solution.

        Rounding noise drives steps of `eps / floor` along flat directions, and the lower
        limit keeps their third-order error at the level of rounding.
        """
        least = epsilon(error.dtype) ** (2 / 3)
        return jnp.clip((0.1 * len(self.skew) * error) ** 2, least, _MAX_FLOOR)

    def pseudo_solve(self, gradient: Array) -> Array:
        """Apply the pseudo-inverse, which ignores directions that rounding leaves flat."""
        flat = self.flat
        return self.apply(lambda value: (value > flat) / jnp.maximum(value, flat), gradient)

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
        return jnp.sqrt(jnp.max(jnp.sum(squared(step * self.balance), 1)))

    @property
    def flat(self) -> float:
        """The eigenvalue below which a direction counts as flat."""
        return _FLAT_EPSILONS * epsilon(self.skew.dtype)
