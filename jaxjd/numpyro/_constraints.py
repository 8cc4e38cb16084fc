"""The sets that values and parameters lie in, with the tolerances of the rest of jaxjd.

NumPyro's own `sphere` has no map from unconstrained space, and refuses float64 data that were once
rounded to float32.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions.constraints import ParameterFreeConstraint

from jaxjd._arguments import arrays
from jaxjd._numerics.linalg import ORTHONORMAL_TOLERANCE, orthonormality_error
from jaxjd._numerics.settings import own_settings
from jaxjd.stats._input import is_symmetric, is_unit


class _Sphere(ParameterFreeConstraint):
    """Unit vectors."""

    event_dim = 1

    def __call__(self, x: ArrayLike) -> Array:
        return is_unit(arrays.real_array("value", x))  # type: ignore[no-any-return]

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype).at[..., 0].set(1)


class _Stiefel(ParameterFreeConstraint):
    """Matrices with orthonormal columns."""

    event_dim = 2

    @own_settings
    def __call__(self, x: ArrayLike) -> Array:
        return orthonormality_error(arrays.real_array("value", x).mT) <= ORTHONORMAL_TOLERANCE

    def feasible_like(self, prototype: Array) -> Array:
        *_, size, count = prototype.shape
        return jnp.broadcast_to(jnp.eye(size, count, dtype=prototype.dtype), prototype.shape)


class _Symmetric(ParameterFreeConstraint):
    """Finite symmetric matrices."""

    event_dim = 2

    @own_settings
    def __call__(self, x: ArrayLike) -> Array:
        return is_symmetric(arrays.real_array("A", x))  # type: ignore[no-any-return]

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)


sphere, stiefel, symmetric = _Sphere(), _Stiefel(), _Symmetric()
