"""Wood's (1994) envelope of the von Mises-Fisher distribution on a sphere in `size` dimensions.

A uniform point at the angle `ψ` from the mode is moved to the angle `φ` with
`tan(φ / 2) = sqrt(b) tan(ψ / 2)`. This form loses no digits at any concentration `κ`.
"""

import jax.numpy as jnp
from jax import Array


def squeeze(kappa: Array, size: int) -> Array:
    """Return the `b` with the fewest rejections, at which more than 60% are accepted."""
    return (size - 1) / (2 * kappa + jnp.hypot(2 * kappa, size - 1))


def log_acceptance(b: Array, near: Array, far: Array, size: int) -> Array:
    """Return the log acceptance ratio, where `near = 1 + cos ψ` and `far = 1 − cos ψ`."""
    s = (1 + b) / (near + b * far)
    return (size - 1) * (1 - s + jnp.log(s))
