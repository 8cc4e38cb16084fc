"""From a problem to its posterior, in two halves: running the chains, and summarizing them.

An eager call on a CPU compiles only the first half, and summarizes in NumPy. That takes far less
time than compiling the summary would, and far less memory than XLA plans for it.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxjd._arguments.memory import bytes_of
from jaxjd._arrays import belongs_on_host, deliver, for_each
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import batch_shape
from jaxjd._parallel.sharding import sharding_of
from jaxjd.bayes._chains import Keys, over_problems, require_room_for_draws


class Sampler(NamedTuple):
    """Two functions of one problem, and their `settings`, which are fixed at compile time.

    Attributes
    ----------
    run
        `run(settings, keys, problem, shared, earlier)` returns a pytree of JAX's arrays.
    summarize
        `summarize(record)` makes the posterior of that, in JAX or in NumPy. Without it, the record
        is the result.
    """

    run: Callable[..., Any]
    summarize: Callable[[Any], Any] | None
    settings: Any

    def __call__(self, keys: Keys, problem: Any, own_axes: Any, shared: Any, earlier: Any) -> Any:
        """Sample a batch of problems. `shared` has no batch axes, and `earlier` has them all."""
        arguments = (
            keys.num_chains,
            tuple(jax.tree.leaves(own_axes)),
            keys.key,
            problem,
            shared,
            earlier,
        )
        arrays = jax.tree.leaves(arguments[2:])
        if not all(belongs_on_host(one) and sharding_of(one) is None for one in arrays):
            return _compiled(self, *arguments)
        record = _compiled_quickly(self._replace(summarize=None), *arguments)
        if self.summarize is None:
            return record
        depth = len(batch_shape(problem, own_axes))
        axes = jax.tree.map(lambda array: array.ndim - depth, record)
        posterior = for_each(operator.call, self.summarize, jax.device_get(record), axes)
        return deliver(posterior, jax.device_get(jax.tree.leaves(problem)[0]))


@own_settings
def _sample(
    sampler: Sampler,
    num_chains: int,
    own_axes: tuple[int, ...],
    key: Array,
    problem: Any,
    shared: Any,
    earlier: Any,
) -> Any:
    def sample(keys: Array, problem: Any, earlier: Any) -> Any:
        record = sampler.run(sampler.settings, keys, problem, shared, earlier)
        return record if sampler.summarize is None else sampler.summarize(record)

    axes = jax.tree.unflatten(jax.tree.structure(problem), own_axes)
    result = over_problems(sample, Keys(key, num_chains).split(), problem, axes, earlier)
    require_room_for_draws(bytes_of(result))
    return result


_compiled = jax.jit(_sample, static_argnums=(0, 1, 2))
# The steps of a chain are too small to gain from LLVM's further passes, which take a third of the
# compile. Only an outermost `jit` may say so.
_compiled_quickly = jax.jit(
    _sample, static_argnums=(0, 1, 2), compiler_options={"xla_backend_optimization_level": 1}
)
