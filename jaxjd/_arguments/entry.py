"""What every public function does about the modes that JAX runs in, and about devices."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import NamedSharding

_Params = ParamSpec("_Params")
_Result = TypeVar("_Result")

#: JAX's checks of a user's own code, and the values that turn them off.
_CHECKS: dict[Any, Any] = {
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.transfer_guard_host_to_device: "allow",
    jax.transfer_guard_device_to_host: "allow",
    jax.transfer_guard_device_to_device: "allow",
}


def unchecked(function: Callable[_Params, _Result]) -> Callable[_Params, _Result]:
    """Run `function` without JAX's checks for NaN, for infinity and for transfers.

    The code here masks values that are not finite, and marks bad input by NaN before it names the
    cause. An eager call also sends its defaults to the device, and reads its status back.
    """

    @functools.wraps(function)
    def wrapped(*args: _Params.args, **kwargs: _Params.kwargs) -> _Result:
        active = [check for check in _CHECKS if check.value]
        if not active:
            return function(*args, **kwargs)
        with contextlib.ExitStack() as stack:
            for check in active:
                stack.enter_context(check(_CHECKS[check]))
            return function(*args, **kwargs)

    return wrapped


def _committed_device(values: Iterable[Any]) -> Any | None:
    """Return the one device that an argument, or the first run in a list, is committed to."""
    for value in values:
        array = value[0] if isinstance(value, list | tuple) and value else value
        concrete = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
        if concrete and array.committed and not isinstance(array.sharding, NamedSharding):
            device, *others = array.devices()
            return None if others else device
    return None


def entry_point(function: Callable[_Params, _Result]) -> Callable[_Params, _Result]:
    """Run a public function `unchecked`, and keep it on the device that its input is committed to.

    `jit` would see to the device, but an eager call may compute in NumPy or in several programs.
    """

    @functools.wraps(function)
    def wrapped(*args: _Params.args, **kwargs: _Params.kwargs) -> _Result:
        device = _committed_device((*args, *kwargs.values()))
        if device is None:
            return function(*args, **kwargs)
        with jax.default_device(device):
            result = function(*args, **kwargs)
        placed = jax.tree.map(
            lambda leaf: jax.device_put(leaf, device) if isinstance(leaf, jax.Array) else leaf,
            result,
        )
        # A named tuple may have attributes beside its fields, which are no part of the tree.
        if isinstance(result, tuple) and hasattr(result, "__dict__"):
            vars(placed).update(vars(result) | vars(placed))
        return placed  # type: ignore[no-any-return]

    return unchecked(wrapped)
