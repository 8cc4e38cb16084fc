"""The way into BlackJAX, for all kernels: the algorithm, and its `init` and `build_kernel`."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._arguments import arrays
from jaxjd._arguments.entry import entry_point
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.sharding import on_any_mesh
from jaxjd.mcmc import _blackjax
from jaxjd.mcmc._algorithm import Info, Scheme, State, Target, advance
from jaxjd.mcmc._tempering import Model

_Params = ParamSpec("_Params")
Kernel = Callable[..., tuple[State, Info]]


@on_any_mesh
@jax.jit
@own_settings
def _state_at(target: Target, position: Any) -> State:
    logdensity = target.logdensity(position)
    # Bad input that no check could see must not pass for a chain that stands still.
    position = jax.tree.map(lambda x: jnp.where(jnp.isnan(logdensity), jnp.nan, x), position)
    return State(position, logdensity)


@on_any_mesh
@functools.partial(jax.jit, static_argnums=1)
@own_settings
def _step(target: Target, scheme: Scheme, key: Array, state: State) -> tuple[State, Info]:
    position, num_capped = advance(target, scheme, arrays.as_key(key), state.position)
    return _state_at(target, position), Info(num_capped.astype(jnp.int32))


@on_any_mesh
@jax.jit
@own_settings
def _logprior(model: Model, position: Any) -> Array:
    return model.tempered(jnp.zeros((), jax.tree.leaves(position)[0].dtype)).logdensity(position)


@on_any_mesh
@jax.jit
@own_settings
def _loglikelihood(model: Model, position: Any) -> Array:
    return model.loglikelihood(position)


@functools.cache
def _algorithm_type() -> type:
    """Return a subclass of BlackJAX's named tuple, which can have attributes beside its fields."""
    return type("SamplingAlgorithm", (_blackjax.SamplingAlgorithm,), {})


def as_algorithm(
    model: Model, beta: Array | None, scheme: Scheme, read_position: Callable[[Any], Any]
) -> "_blackjax.SamplingAlgorithm":
    """Return the BlackJAX algorithm. `read_position` checks and completes a user's start."""
    target = model.tempered(beta)

    @entry_point
    def init(position: Any, rng_key: Array | None = None) -> State:
        return _state_at(target, read_position(position))

    @entry_point
    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        return _step(target, scheme, rng_key, state)

    @entry_point
    def logprior(position: Any) -> Array:
        """Return the log density of the prior, up to a constant."""
        return _logprior(model, read_position(position))

    @entry_point
    def loglikelihood(position: Any) -> Array:
        """Return the log density of the data, which no inverse temperature changes."""
        return _loglikelihood(model, read_position(position))

    algorithm = _algorithm_type()(init, step)
    vars(algorithm).update(logprior=logprior, loglikelihood=loglikelihood)
    return algorithm


class TopLevel(Protocol[_Params]):
    """A function that returns an algorithm, and has the two attributes of those in BlackJAX."""

    init: Callable[..., State]
    build_kernel: Callable[..., Kernel]

    def __call__(
        self, *args: _Params.args, **kwargs: _Params.kwargs
    ) -> "_blackjax.SamplingAlgorithm": ...


def top_level(function: Callable[_Params, "_blackjax.SamplingAlgorithm"]) -> TopLevel[_Params]:
    """Make `function` an entry point, and give it `init` and `build_kernel`."""
    algorithm_of: Callable[..., Any] = entry_point(function)

    def init(position: Any, *args: Any, **kwargs: Any) -> State:
        """Return the state at `position`.

        The other arguments are those of the model, or else a function that gives the log density.
        The position is then taken as it is, and must have all its entries.
        """
        if len(args) == 1 and callable(args[0]) and not kwargs:
            return State(position, args[0](position))
        return algorithm_of(*args, **kwargs).init(position)  # type: ignore[no-any-return]

    def build_kernel(*fixed_args: Any, **fixed_kwargs: Any) -> Kernel:
        """Return `kernel(rng_key, state, ...)`, which takes the model's arguments at each step.

        Arguments that never change may be given here, as to `functools.partial`. BlackJAX's SMC
        passes a log density function after the state. That only fills in `State.logdensity`, so
        `inverse_temperature` must come with it.
        """

        def kernel(rng_key: Array, state: State, *args: Any, **kwargs: Any) -> tuple[State, Info]:
            kwargs = fixed_kwargs | kwargs
            if not args or not callable(args[0]):
                return algorithm_of(*fixed_args, *args, **kwargs).step(rng_key, state)  # type: ignore[no-any-return]
            if "inverse_temperature" not in kwargs:
                raise ValueError(
                    "a Gibbs kernel samples its own model and cannot follow a log density "
                    "function, so it needs inverse_temperature; in tempered SMC pass "
                    "extend_params({'inverse_temperature': state.tempering_param}) as "
                    "mcmc_parameters"
                )
            moved, info = kernel(rng_key, state, *args[1:], **kwargs)
            return init(moved.position, args[0]), info

        return kernel

    vars(algorithm_of).update(init=init, build_kernel=build_kernel)
    return cast(TopLevel[_Params], algorithm_of)
