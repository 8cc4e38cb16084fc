"""The contour integral behind both normalizers.

If `F(s)` is the integral of `exp(xᵀ A x + cᵀ x − s |x|²)` over all of space, then the integral of
`exp(xᵀ A x + cᵀ x)` over the sphere is `∫ eˢ F(s) ds / (π i)`, along any path that passes to the
right of the singularities of `F` (Kume and Wood, 2005). On a hyperbola through the saddle point
the integrand hardly oscillates, and the trapezoid rule converges geometrically.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxjd._numerics.linalg import is_single

#: The angle between the asymptotes and the imaginary axis. The integrand decays for all angles
#: between 0 and π/4, and the rule converges fastest in the middle of that range.
_TILT = math.pi / 8
#: The hyperbola's size, in widths of the saddle. A singularity is at least 1/√2 widths away, and
#: above a size of 2.18 it would narrow that range of angles.
_SIZE = 2
#: The rule errs by about `exp(−2π _TILT / step)`, which is 3e-9 and 7e-18 for these steps.
_SINGLE_STEP, _DOUBLE_STEP = 1 / 8, 1 / 16
#: With so many nodes, the integrand that decays most slowly has fallen as far at the last one.
_SINGLE_NODES, _DOUBLE_NODES = 36, 84


def hyperbola(dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights for which `Re Σ w f(z)` is `∫ f(z) dz / (π i)`.

    The saddle of `f` must be at zero and have the width 1. Only the upper half of the path is
    needed, since `f` is real on the real axis.
    """
    single = is_single(dtype)
    step, count = (_SINGLE_STEP, _SINGLE_NODES) if single else (_DOUBLE_STEP, _DOUBLE_NODES)
    angles = 1j * step * np.arange(count) - _TILT
    nodes = _SIZE * (np.sin(angles) + math.sin(_TILT))
    weights = 2 * _SIZE * step / math.pi * np.cos(angles)
    weights[0] /= 2
    complex_dtype = np.complex64 if single else np.complex128
    return nodes.astype(complex_dtype), weights.astype(complex_dtype)


def complex_log1p(values: Array) -> Array:
    """Return `log(1 + z)`, with a small relative error near zero."""
    real, imaginary = values.real, values.imag
    log_modulus = 0.5 * jnp.log1p(real * (2 + real) + imaginary**2)
    return lax.complex(log_modulus, jnp.arctan2(imaginary, 1 + real))
