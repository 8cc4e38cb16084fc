"""Registering the rules of a primitive, through names of JAX that are only half public."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxjd._numerics.linalg import is_single


def define_batching(primitive: Primitive, batched: Callable[..., Any]) -> None:
    """Make `batched(operands, axes, **choices)` the rule for `vmap`. It puts that axis first."""

    def rule(_: Any, operands: Sequence[Any], axes: Sequence[int | None], **choices: Any) -> Any:
        mapped = any(axis is not None for axis in axes)
        results = (
            batched(operands, axes, **choices) if mapped else primitive.bind(*operands, **choices)
        )
        axis = 0 if mapped else None
        return results, [axis] * len(results) if primitive.multiple_results else axis

    batching.fancy_primitive_batchers[primitive] = rule


def lowering_of(function: Callable[..., Any], multiple_results: bool) -> Callable[..., Any]:
    """Return the rule that lowers a primitive as `function`.

    That is traced only now, when a `jax.enable_x64` around the call may have ended.
    """
    lower = mlir.lower_fun(function, multiple_results)

    @functools.wraps(lower)
    def rule(context: Any, *operands: Any, **choices: Any) -> Any:
        double = any(a.dtype.kind in "fc" and not is_single(a.dtype) for a in context.avals_in)
        with jax.enable_x64(double or jax.enable_x64.value):
            return lower(context, *operands, **choices)

    return rule
