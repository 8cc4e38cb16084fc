"""The matrices `B C_k B*` at one point, held so that close components can be told apart."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import diagonal, epsilon, off_diagonal, power_of_two, squared

#: Input in double precision has been through many roundings, and no data resolve gaps this small.
_LEAST_ROUNDING = 1e-13


def input_error(rows: Array, matrices: Array) -> Array:
    """Return what the rounding of the matrices does to the diagonals (K, M) of `B C_k B*`."""
    rows, variances = lax.stop_gradient((rows, jnp.abs(diagonal(matrices))))
    return max(epsilon(rows.dtype), _LEAST_ROUNDING) * (variances @ squared(rows).T)  # type: ignore[no-any-return]


class Frame(NamedTuple):
    """Matrices whose diagonal entries are `d_ki = g_i (a_ki + r_ki)`.

    The `anchors` `a` (K, N) are constants that hold the leading digits. The difference of two is
    exact, so it does not drown the `remainders` `r`. The `gains` `g` (N,) are common to all
    matrices, and their rounding only rescales a row of `B`. Plain matrices have neither.

    Attributes
    ----------
    couplings : (K, N, N)
        The entries off the diagonal. Only their Hermitian part counts.
    churn : (K, N)
        The size of the terms that were rounded in moving each component to this point.
    error : (K, N)
        The error that each diagonal entry has at every point.
    """

    anchors: Array | None
    remainders: Array
    gains: Array | None
    couplings: Array
    churn: Array
    error: Array

    @classmethod
    def of(cls, stack: Array, error: Array) -> "Frame":
        """Return the frame of plain matrices (K, N, N)."""
        diagonals = diagonal(stack).real
        return cls(None, diagonals, None, off_diagonal(stack), jnp.abs(diagonals), error)

    def diagonals(self) -> Array:
        """Return `d` as (K, N)."""
        diagonals = self.remainders if self.anchors is None else self.anchors + self.remainders
        return diagonals if self.gains is None else self.gains * diagonals

    def contrasts(self, factors: Array | float) -> Array:
        """Return `d_kj + f_ij d_ki` as (K, N, N), for `f = ±1` or for any factors (N, N).

        Any rounding that is not small beside the result is a multiple of the profile `d_·i`.
        """

        def sums(profiles: Array, factors: Array | float) -> Array:
            return profiles[:, None] + factors * profiles[:, :, None]

        if self.anchors is None:
            return sums(self.remainders, factors)
        if isinstance(factors, float):
            return sums(self.anchors, factors) + sums(self.remainders, factors)
        gains = jnp.ones_like(self.anchors[0]) if self.gains is None else self.gains
        factors = factors * (gains[:, None] / gains)
        exact = jnp.sign(lax.stop_gradient(factors)) * power_of_two(2**0.5 * jnp.abs(factors))
        rest = (factors - exact) * (self.anchors + self.remainders)[:, :, None]
        return gains * (sums(self.anchors, exact) + sums(self.remainders, exact) + rest)
