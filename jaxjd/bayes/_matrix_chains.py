"""The chains of Zhong and Girolami's sampler, for its posterior and for the choice of its rank."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxjd.bayes._chains import Schedule, run_chains
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._joint_diagonalization import DiagonalizationTarget
from jaxjd.random import uniform_stiefel


class Settings(NamedTuple):
    """What is fixed at compile time."""

    n_components: int
    symmetric: bool
    scheme: Scheme
    schedule: Schedule


def sample_chains(
    settings: Settings,
    keys: Array,
    target: DiagonalizationTarget,
    record: Callable[[Any], Any],
    earlier: Any = None,
) -> tuple[Any, Array]:
    """Return the records and the caps of chains that go on from `earlier`, or start at random."""

    def start(key: Array) -> dict[str, Array]:
        size, dtype = target.matrices.shape[-1], target.matrices.dtype
        return target.position_at(uniform_stiefel(key, size, settings.n_components, dtype=dtype).T)

    scheme, schedule = settings.scheme, settings.schedule
    return run_chains(keys, target, earlier or start, scheme, schedule, record)[:2]
