"""Functions that have no derivative, and say so when one is used."""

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


def _refuse(*_: Any, reason: str) -> NoReturn:
    raise NotImplementedError(reason)


def _transpose(cotangent: Any, _: Any, *, reason: str) -> list[None]:
    return [None] if isinstance(cotangent, ad.Zero) else _refuse(reason=reason)


# The refusal is part of the tangent, so a derivative that is never used does no harm.
_refusal_p.def_abstract_eval(lambda tangent, *, reason: tangent)
_refusal_p.def_impl(_refuse)
mlir.register_lowering(_refusal_p, _refuse)
ad.deflinear2(_refusal_p, _transpose)
define_batching(_refusal_p, lambda tangents, _, reason: _refusal_p.bind(*tangents, reason=reason))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def refusing_derivative(reason: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, which must close over no traced array."""
    return function(*arguments)


@refusing_derivative.defjvp
def _refusing_derivative_jvp(
    reason: str, function: Callable[..., Any], primals: Any, tangents: Any
) -> Any:
    leaves = [
        leaf for leaf in jax.tree.leaves(tangents) if jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    refused = _refusal_p.bind(
        sum(jnp.sum(leaf).astype(jnp.float32) for leaf in leaves), reason=reason
    )

    def tangent_of(result: Any) -> Any:
        if not jnp.issubdtype(result.dtype, jnp.floating):
            return np.zeros(result.shape, jax.dtypes.float0)
        return jnp.ones_like(result) * refused.astype(result.dtype)

    results = function(*jax.lax.stop_gradient(primals))
    return results, jax.tree.map(tangent_of, results)
