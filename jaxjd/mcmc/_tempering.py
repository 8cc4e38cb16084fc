"""The inverse temperature `β`, which makes a kernel's target `prior × likelihood^β`.

None stands for `β = 1`, so that the posterior itself needs no arithmetic for it.
"""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd.mcmc._algorithm import Target


class Model(Protocol):
    """A prior and a likelihood, as a pytree."""

    def tempered(self, beta: Array | None) -> Target:
        """Return the target at this inverse temperature."""

    def loglikelihood(self, position: Any) -> Array:
        """Return the log-likelihood with its constants, so that SMC can estimate the evidence."""


def refuse_unless(good: AnyArray, beta: AnyArray, message: str) -> AnyArray:
    """Return `β` if all is `good`. Otherwise raise, or under a trace return NaN."""
    if arrays.is_traced(good):
        return jnp.where(jnp.all(good), beta, jnp.nan)
    if not np.all(good):
        raise ValueError(message)
    return beta


def concrete_in_numpy(*values: AnyArray) -> tuple[AnyArray, ...]:
    """Return concrete arrays in NumPy, where `jit` does not turn their comparisons into tracers."""
    return tuple(value if arrays.is_traced(value) else np.asarray(value) for value in values)


def read_inverse_temperature(value: Any, dtype: np.dtype) -> AnyArray | None:
    """Return `β` in `dtype`, or None if it is known to be 1. A bad traced value becomes NaN."""
    beta = checks.read_scalar("inverse_temperature", value, dtype, zero=True)
    if arrays.is_traced(beta):
        return jnp.where((beta >= 0) & (beta < np.inf), beta, jnp.nan)
    return None if np.asarray(beta) == 1 else np.asarray(beta)
