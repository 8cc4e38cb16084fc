"""Derivatives of the Bingham distribution of any order, which never differentiate an eigenvector.

The axes of `A` are held constant. In them `A` is `change − diag(gaps)`, where the `gaps` are
constant too, and `change` is a matrix of zeros that carries all derivatives of `A`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import diagonal, falling_eigh, hermitian_part, identity_like, nan_unless
from jaxjd._numerics.rules import define_batching, lowering_of
from jaxjd._numerics.settings import own_settings
from jaxjd.stats._bingham_integral import Mixture, diagonal_matrix
from jaxjd.stats._input import is_symmetric


def without_shift(matrix: Array) -> tuple[Array, Array]:
    """Return the largest diagonal entry, and what is left without that multiple of the identity.

    The eigenvalues of what is left are as accurate as if there had been no such multiple.
    """
    shift = diagonal(matrix).max(-1)
    return shift, hermitian_part(matrix - shift[..., None, None] * identity_like(matrix))


class Frame(NamedTuple):
    """A matrix as `axes (change − diag(gaps)) axesᵀ + top I`, with NaN if it is bad."""

    top: Array
    gaps: Array
    axes: Array
    change: Array

    @staticmethod
    def of(matrix: Array) -> "Frame":
        constant = lax.stop_gradient(matrix)
        good = is_symmetric(constant)[..., None, None]
        shift, shifted = without_shift(constant)
        values, axes = falling_eigh(jnp.where(good, shifted, 0))
        values = nan_unless(good[..., 0], values)
        change = axes.mT @ hermitian_part(matrix - constant) @ axes
        return Frame(shift + values[..., 0], values[..., :1] - values, axes, change)


class Density(NamedTuple):
    """The log density `yᵀ exponent y − offset` of the coordinates `y = axesᵀ x`.

    The `exponent` has the value `−diag(gaps)`, so its terms have one sign and nothing cancels.
    """

    axes: Array
    exponent: Array
    offset: Array

    @staticmethod
    @jax.jit
    @own_settings
    def of(matrix: Array) -> "Density":
        return Density.in_frame(Frame.of(matrix))

    @staticmethod
    def in_frame(frame: Frame) -> "Density":
        _, gaps, axes, change = frame
        change = Mixture.of(gaps).anchored(change)
        return Density(axes, change - diagonal_matrix(gaps), log_normalizer_in_axes(gaps, change))


# A derivative of the scatter is linear in each direction and is its own transpose, and its
# derivative is the next one. Only a primitive can say all that, so that each order has the
# cheapest formula and none is computed before it is asked for.
_scatter_p = Primitive("jaxjd_bingham_scatter")


def scatter_in_axes(gaps: Array, change: Array, *directions: Array) -> Array:
    """Return `E[x xᵀ]`, differentiated once along each direction. All have the same batch axes."""
    return _scatter_p.bind(*loops.vary_together((gaps, change, *directions)))  # type: ignore[no-any-return]


@own_settings
def _evaluate(gaps: Array, _: Array, *directions: Array) -> Array:
    return Mixture.of(gaps).scatter_derivative(*directions)


def _with_direction(directions: Any, index: int, direction: Array) -> list[Array]:
    return [*directions[:index], direction, *directions[index + 1 :]]


def _scatter_jvp(primals: Any, tangents: Any) -> tuple[Array, Any]:
    gaps, change, *directions = primals
    # The tangent of a direction takes its place, and that of `change` becomes a further one.
    terms = [
        scatter_in_axes(gaps, change, *_with_direction(directions, index, tangent))
        for index, tangent in enumerate([*tangents[2:], tangents[1]])
        if not isinstance(tangent, ad.Zero)
    ]
    result = scatter_in_axes(*primals)
    return result, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(result)


def _scatter_transpose(cotangent: Any, gaps: Array, change: Array, *directions: Any) -> list[Any]:
    return [None, None] + [
        scatter_in_axes(gaps, change, *_with_direction(directions, index, cotangent))
        if ad.is_undefined_primal(direction) and not isinstance(cotangent, ad.Zero)
        else None
        for index, direction in enumerate(directions)
    ]


def _scatter_batch(operands: Any, axes: Any) -> Array:
    # `vmap` of the identity moves every batch axis to the front, and adds those that are missing.
    return scatter_in_axes(*jax.vmap(lambda *all_: all_, tuple(axes))(*operands))


_scatter_p.def_impl(jax.jit(_evaluate))
_scatter_p.def_abstract_eval(lambda gaps, change, *directions: change)
mlir.register_lowering(_scatter_p, lowering_of(_evaluate, multiple_results=False))
ad.primitive_jvps[_scatter_p] = _scatter_jvp
ad.primitive_transposes[_scatter_p] = _scatter_transpose
define_batching(_scatter_p, _scatter_batch)


@jax.custom_jvp
def log_normalizer_in_axes(gaps: Array, change: Array) -> Array:
    """Return the log normalizer of `change − diag(gaps)`."""
    return Mixture.of(gaps).log_normalizer


@log_normalizer_in_axes.defjvp
@own_settings
def _log_normalizer_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope = jnp.sum(scatter_in_axes(*primals) * tangents[1], (-2, -1))
    return log_normalizer_in_axes(*primals), slope
