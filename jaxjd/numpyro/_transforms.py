"""Maps from unconstrained space onto spheres and orthonormal matrices, for latent sites.

No such map can be one to one, so these drop some coordinates, such as the radius. In place of a
Jacobian each gives the log density of what it drops. The unconstrained variable then has a proper
distribution, and its image has exactly the distribution of the site.
"""

import math

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ParameterFreeTransform, biject_to

from jaxjd._numerics.linalg import gram_schmidt, unit_rows
from jaxjd._numerics.settings import own_settings
from jaxjd.numpyro._constraints import sphere, stiefel

#: The radius has a chi distribution with N degrees of freedom and this many more. That holds it
#: within about a sixth of its mean, so that one step size suits a concentrated direction at every
#: radius.
_EXTRA_DEGREES = 16


def _log_chi_integral(degrees: int) -> float:
    """Return the logarithm of `∫ r^(degrees − 1) exp(−r² / 2) dr` over the positive radii."""
    return (degrees / 2 - 1) * math.log(2) + math.lgamma(degrees / 2)


def _log_triangle_integral(size: int, count: int) -> float:
    """Return the logarithm of `∫ exp(−|Q R|² / 2)` over the `R` of a QR factorization."""
    above_diagonal = count * (count - 1) / 4 * math.log(2 * math.pi)
    return above_diagonal + sum(_log_chi_integral(size - column) for column in range(count))


def log_stiefel_volume(size: int, count: int) -> float:
    """Return the logarithm of the product of the areas of the spheres that the columns lie on."""
    return size * count / 2 * math.log(2 * math.pi) - _log_triangle_integral(size, count)


def _extra_degrees(size: int) -> int:
    # In one dimension the only way between the two points leads through the origin.
    return _EXTRA_DEGREES if size > 1 else 0


class Normalize(ParameterFreeTransform):
    """Divide a vector by its norm."""

    domain, codomain = constraints.real_vector, sphere

    @own_settings
    def __call__(self, x: Array) -> Array:
        return unit_rows(x)

    def _inverse(self, y: Array) -> Array:
        y, size = jnp.asarray(y), jnp.shape(y)[-1]
        # A start at the mean of a distribution can be zero, which has no direction.
        y = jnp.where(jnp.any(y != 0, -1, keepdims=True), y, sphere.feasible_like(y))
        return self(y) * math.sqrt(size + _extra_degrees(size))

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: None = None) -> Array:
        size, square = x.shape[-1], jnp.sum(x**2, -1)
        extra = _extra_degrees(size)
        return (extra * jnp.log(square) - square) / 2 - _log_chi_integral(size + extra)


class Orthonormalize(ParameterFreeTransform):
    """Take the Gram-Schmidt basis of a matrix, which is uniform if the matrix is normal."""

    domain, codomain = constraints.real_matrix, stiefel

    @own_settings
    def __call__(self, x: Array) -> Array:
        return gram_schmidt(x)

    def _inverse(self, y: Array) -> Array:
        return self(jnp.asarray(y)) * math.sqrt(jnp.shape(y)[-2])

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: None = None) -> Array:
        return -jnp.sum(x**2, (-2, -1)) / 2 - _log_triangle_integral(*x.shape[-2:])


biject_to.register(sphere, lambda _: Normalize())
biject_to.register(stiefel, lambda _: Orthonormalize())
