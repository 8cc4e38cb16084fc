"""The settings of JAX under which the library's own code is traced."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

_Params = ParamSpec("_Params")
_Result = TypeVar("_Result")


def own_settings(function: Callable[_Params, _Result]) -> Callable[_Params, _Result]:
    """Run `function` with full-precision matmuls, and with NumPy's rules for mixing arrays.

    A GPU would otherwise round matmuls to TF32. Strict promotion is a check that users turn on
    for their own code, while the formulas here broadcast and mix real with complex on purpose.
    """

    @functools.wraps(function)
    def wrapped(*args: _Params.args, **kwargs: _Params.kwargs) -> _Result:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapped
