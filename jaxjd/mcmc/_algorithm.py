"""What the kernels share: their state, their info, and the protocol of their targets."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._arguments import arrays, checks
from jaxjd.mcmc._uniform_pool import UniformPool, with_pool
from jaxjd.random._no_derivative import without_derivative
from jaxjd.random._rejection import first_number

COORDINATE_SCHEMES = ("rejection", "slice", "grid")
#: A rotation is drawn in five tries more than 99.5% of the time. A slice halves its interval
#: about every other try.
_DEFAULT_TRIES = {"rotation": 5, "rejection": 12, "slice": 100, "grid": 1}


class State(NamedTuple):
    """A point of a chain.

    Attributes
    ----------
    position : array or dict
        The values of the variables.
    logdensity : ()
        The log of the target density there, at the kernel's inverse temperature. It lacks a
        constant, which may depend on that temperature.

    See Also
    --------
    Info : The other result of a step.
    """

    position: Any
    logdensity: Array


class Info(NamedTuple):
    """What happened in a step.

    Attributes
    ----------
    num_capped : ()
        The number of updates whose rejection loop reached its cap. Each left its variable
        unchanged, which keeps the target distribution intact.

    See Also
    --------
    State : The other result of a step.
    """

    num_capped: Array


class Scheme(NamedTuple):
    """How orthonormal columns are updated, and the cap of each rejection loop."""

    name: str = "rotation"
    max_tries: int = _DEFAULT_TRIES["rotation"]

    @classmethod
    def read(cls, name: str, max_tries: int | None, rotation: bool = True) -> "Scheme":
        """Check a user's choice."""
        checks.require_choice("scheme", name, *("rotation",) * rotation, *COORDINATE_SCHEMES)
        tries = _DEFAULT_TRIES[name] if max_tries is None else max_tries
        return cls(name, arrays.as_count("max_tries", tries))


class Target(Protocol):
    """A distribution, as a pytree, with its Markov transition."""

    def logdensity(self, position: Any) -> Array:
        """Return the log density up to a constant."""

    def move(self, pool: UniformPool, position: Any, scheme: Scheme) -> tuple[Any, Array]:
        """Return the next position, and the number of updates that reached their cap."""


def advance(target: Target, scheme: Scheme, key: Array, position: Any) -> tuple[Any, Array]:
    """Return `target.move` with the randomness of `key`."""

    def move(target: Target, key: Array, position: Any) -> tuple[Any, Array]:
        dtype = jax.tree.leaves(position)[0].dtype
        return with_pool(key, dtype, lambda pool: target.move(pool, position, scheme))

    return without_derivative("a Markov chain", move, target, key, position)  # type: ignore[no-any-return]


def read_entries(position: Any, *names: str) -> dict[str, Any]:
    """Return a start as a dict. It needs only the first name, and an array stands for that."""
    entries = dict(position) if isinstance(position, Mapping) else {names[0]: position}
    if names[0] not in entries or not set(entries) <= set(names):
        raise ValueError(
            f"position must have the key {names[0]!r} and no keys but {names}, not {tuple(entries)}"
        )
    return entries


def keep_unless_accepted(
    proposals: Array, ratios: Array, uniforms: Array, current: Array
) -> tuple[Array, Array]:
    """Return the first accepted proposal along axis 0 or else `current`, and where none was.

    That is a valid update as long as the chance of acceptance does not depend on `current`.
    """
    chosen = first_number(jnp.where(uniforms < jnp.exp(ratios), proposals, jnp.nan))
    return jnp.where(jnp.isnan(chosen), current, chosen), jnp.isnan(chosen)
