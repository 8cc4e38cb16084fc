"""Draws that have no derivative, and say so when one is used.

An accept step makes a draw jump as its parameters change. Differentiating the arithmetic alone
would miss those jumps, and give a biased number without a word.
"""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxjd._numerics.rules import define_batching

_refusal_p = Primitive("jaxjd_no_derivative")


def _refuse(*_: Any, name: str) -> NoReturn:
    raise NotImplementedError(
        f"{name} has no derivative, since its draws jump where an accept step changes; pass its "
        "arguments through jax.lax.stop_gradient, and use the score function to differentiate an "
        "expectation"
    )


def _transpose(cotangent: Any, _: Any, *, name: str) -> list[None]:
    return [None] if isinstance(cotangent, ad.Zero) else _refuse(name=name)


# The refusal is part of the tangent, so a derivative that is never used does no harm.
_refusal_p.def_abstract_eval(lambda tangent, *, name: tangent)
_refusal_p.def_impl(_refuse)
mlir.register_lowering(_refusal_p, _refuse)
ad.deflinear2(_refusal_p, _transpose)
define_batching(_refusal_p, lambda tangents, _, name: _refusal_p.bind(*tangents, name=name))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def without_derivative(name: str, draw: Callable[..., Any], *arguments: Any) -> Any:
    """Return `draw(*arguments)`, which must close over no traced array."""
    return draw(*arguments)


@without_derivative.defjvp
def _without_derivative_jvp(
    name: str, draw: Callable[..., Any], primals: Any, tangents: Any
) -> Any:
    leaves = [
        leaf for leaf in jax.tree.leaves(tangents) if jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    refused = _refusal_p.bind(sum(jnp.sum(leaf).astype(jnp.float32) for leaf in leaves), name=name)

    def tangent_of(result: Any) -> Any:
        if not jnp.issubdtype(result.dtype, jnp.floating):
            return np.zeros(result.shape, jax.dtypes.float0)
        return jnp.ones_like(result) * refused.astype(result.dtype)

    results = draw(*jax.lax.stop_gradient(primals))
    return results, jax.tree.map(tangent_of, results)
