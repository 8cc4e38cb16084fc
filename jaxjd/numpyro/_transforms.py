"""Maps from unconstrained space onto spheres and orthonormal matrices, for latent sites.

No such map can be one to one, so these drop some coordinates, such as the radius. In place of a
Jacobian each gives the log density of what it drops. The unconstrained variable then has a proper
distribution, and its image has exactly the distribution of the site.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ParameterFreeTransform, biject_to

from jaxjd._arguments.arrays import AnyArray
from jaxjd._numerics.linalg import gram_schmidt, identity_like, unit_rows
from jaxjd._numerics.settings import own_settings
from jaxjd.numpyro._constraints import sphere, stiefel

#: The radius has a chi distribution with N degrees of freedom and this many more. That holds it
#: within about a sixth of its mean, so that one step size suits a concentrated direction at every
#: radius.
_EXTRA_DEGREES = 16
#: A free matrix `Q R` has its mode where `R` is this multiple of the identity. That is the scale
#: of NumPyro's random starts, and large beside the steps of an optimizer.
_PEAK = 2.0
#: The density of each entry of `R` has a tip of this width. Laplace's approximation sees only the
#: tip, and so keeps `R` within a sixth of `_PEAK`, where the map to `Q` is nearly linear. Samplers
#: and variational guides see the broad rest, in which a diffuse `Q` stays within their reach.
_TIP = 0.1
#: The determinant of a square matrix changes sign where the last pivot of `R` is zero. With this
#: share of the penalty, the density there is a quarter of that at the tip, so that NUTS crosses.
_LAST_SHARE = 0.5
#: The trapezoid rule errs by about `exp(−2π _TIP / _STEP)`, which is below rounding.
_STEP = _TIP / 6


def _log_chi_integral(degrees: int) -> float:
    """Return the logarithm of `∫ r^(degrees − 1) exp(−r² / 2) dr` over the positive radii."""
    return (degrees / 2 - 1) * math.log(2) + math.lgamma(degrees / 2)


def log_stiefel_volume(size: int, count: int) -> float:
    """Return the logarithm of the product of the areas of the spheres that the columns lie on."""
    sizes = range(size - count + 1, size + 1)
    return sum(own / 2 * math.log(2 * math.pi) - _log_chi_integral(own) for own in sizes)


def _penalty(offsets: AnyArray) -> AnyArray:
    """Return minus the log density of an entry of `R`, at these offsets from its mode."""
    return (_TIP**2 + offsets**2) ** 0.5 + (offsets / _PEAK) ** 2


@functools.cache
def _log_radial_integral(degrees: int, mode: float, share: float) -> float:
    """Return the logarithm of `∫ r^(degrees − 1) exp(−share penalty(r − mode)) dr` over r > 0."""
    # In the variable `t` of `r = log(1 + eᵗ)`, the integrand has vanished at both of these ends.
    grid = np.arange(-40, mode + _PEAK * (math.sqrt(degrees) + 10), _STEP)
    radii = np.logaddexp(0, grid)
    logs = (degrees - 1) * np.log(radii) - share * _penalty(radii - mode) + grid - radii
    return float(np.logaddexp.reduce(logs)) + math.log(_STEP)


@own_settings
def _log_triangle_density(free: Array, basis: Array) -> Array:
    """Return the log density of the `R` in `free = basis R`, less the log Jacobian of that product.

    The Jacobian has the factor `R_ii^(N − 1 − i)` for each column `i`, counted from zero.
    """
    *_, size, count = free.shape
    shares = np.triu(np.ones((count, count)))
    shares[-1, -1] = _LAST_SHARE if count == size else 1
    total = math.comb(count, 2) * (math.log(2) + _log_radial_integral(1, 0, 1))
    total += sum(_log_radial_integral(size - i, _PEAK, shares[i, i]) for i in range(count))
    triangle = basis.mT @ free
    penalties = _penalty(triangle - _PEAK * identity_like(triangle))
    return -jnp.sum(shares.astype(penalties.dtype) * penalties, (-2, -1)) - total


@jax.jit
@own_settings
def direction_of(vector: Array) -> Array:
    """Return the vector with unit norm. Zero has no direction, and gives the first axis."""
    is_zero = jnp.all(vector == 0, -1, keepdims=True)
    return unit_rows(jnp.where(is_zero, sphere.feasible_like(vector), vector))


class Normalize(ParameterFreeTransform):
    """Divide a vector by its norm."""

    domain, codomain = constraints.real_vector, sphere

    @own_settings
    def __call__(self, x: Array) -> Array:
        return unit_rows(x)

    def _inverse(self, y: Array) -> Array:
        # A start at the mean of a distribution can be zero.
        return direction_of(jnp.asarray(y)) * math.sqrt(jnp.shape(y)[-1] + _EXTRA_DEGREES)  # type: ignore[no-any-return]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: None = None) -> Array:
        size, square = x.shape[-1], jnp.sum(x**2, -1)
        if size == 1:
            # The way between the two points leads through the origin, as for a square matrix.
            return _log_triangle_density(x[..., None], y[..., None])
        log_kernel = (_EXTRA_DEGREES * jnp.log(square) - square) / 2
        return log_kernel - _log_chi_integral(size + _EXTRA_DEGREES)


class Orthonormalize(ParameterFreeTransform):
    """Take the Gram-Schmidt basis `Q` of a matrix `Q R`."""

    domain, codomain = constraints.real_matrix, stiefel

    @own_settings
    def __call__(self, x: Array) -> Array:
        return gram_schmidt(x)

    def _inverse(self, y: Array) -> Array:
        return self(jnp.asarray(y)) * math.sqrt(jnp.shape(y)[-2])

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: None = None) -> Array:
        return _log_triangle_density(x, y)


biject_to.register(sphere, lambda _: Normalize())
biject_to.register(stiefel, lambda _: Orthonormalize())
