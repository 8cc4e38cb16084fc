"""All the randomness of a step from one call of the generator.

On a CPU each call is a loop of its own, which costs more to compile and to start than the
rest of a small update.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxjd._numerics.linalg import epsilon, first_largest

_Result = TypeVar("_Result")


class UniformPool:
    """Hands out consecutive pieces of a pool of uniforms. Use it outside of loop bodies only.

    Without a pool it hands out placeholders, and merely counts.
    """

    def __init__(self, dtype: DTypeLike, values: Array | None = None) -> None:
        self.dtype, self.values, self.used = dtype, values, 0

    def uniform(self, *shape: int) -> Array:
        """Return uniforms strictly between 0 and 1."""
        start, self.used = self.used, self.used + math.prod(shape)
        if self.values is None:
            return jnp.zeros(shape, self.dtype)
        return self.values[start : self.used].reshape(shape)

    def normal(self, *shape: int) -> Array:
        """Return standard normals."""
        return to_normal(self.uniform(*shape))

    def categorical(self, logs: Array) -> Array:
        """Return an index with a chance in proportion to `exp(logs)`, by Gumbel's maximum."""
        return first_largest(logs - jnp.log(-jnp.log(self.uniform(len(logs)))), 0)[0]


def to_normal(uniform: Array) -> Array:
    """Return the normal quantiles."""
    return math.sqrt(2) * lax.erf_inv(2 * uniform - 1)


def with_pool(key: Array, dtype: DTypeLike, function: Callable[[UniformPool], _Result]) -> _Result:
    """Call `function` with a pool that holds just what it uses."""
    counter = UniformPool(dtype)
    jax.eval_shape(lambda: function(counter))
    values = jax.random.uniform(key, (counter.used,), dtype) + epsilon(dtype) / 2
    return function(UniformPool(dtype, values))
