"""Multiset CCA: the leading principal components of whitened sets are what those share."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import gram_schmidt, leading_basis, namespace, on_host, repeat_while, spectrum_of
from jaxjd._numerics.linalg import epsilon, generic_matrix
from jaxjd._numerics.long_sums import cross_products
from jaxjd._numerics.settings import own_settings

#: Up to this many channels in all, or this many sets, the covariance of all channels costs less
#: than an iteration. Its cost grows with the square of the sets, and a step's only in proportion.
_FEW_CHANNELS, _FEW_SETS = 256, 4
#: The iteration carries this many more vectors, so that a near tie at the cut does not slow it.
_SPARE = 5
#: A gap of a thousandth of the spectrum is resolved in these steps, and no sample tells less apart.
_MOST_STEPS = 200


def is_small(ranks: tuple[int, ...]) -> bool:
    """Return whether to form the covariance of all channels of sets with these ranks."""
    return sum(ranks) <= max(_FEW_CHANNELS, _FEW_SETS * max(ranks))


def _iterate(count: int, tol: float, samples: AnyArray) -> AnyArray:
    """Return the leading principal axes by LOBPCG, to a residual of `tol` times their variance."""
    xp, width = namespace(samples), count + _SPARE

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, candidates, _ = state
        space = gram_schmidt(candidates)
        images = samples @ space
        values, vectors, _ = spectrum_of(cross_products(images, images))
        turn, values = vectors[:, :width], values[None, :width]
        basis = space @ turn
        residual = cross_products(samples, images @ turn) - basis * values
        error = (xp.linalg.norm(residual, axis=0) / values[0])[:count].max()
        move = space[:, width:] @ turn[width:]
        return number + 1, xp.concatenate([basis, residual, move], 1), error

    def running(state: tuple[Any, ...]) -> Any:
        return (state[0] < _MOST_STEPS) & (state[2] > tol)

    start = generic_matrix(samples.shape[1], 3 * width, samples.dtype)
    state = np.int32(0), start, xp.asarray(np.inf, samples.dtype)
    return repeat_while(running, step, state)[1][:, :count]


_differentiable = jax.custom_jvp(_iterate, nondiff_argnums=(0, 1))


@_differentiable.defjvp
@own_settings
def _iterate_jvp(count: int, tol: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Solve the equation of `leading_basis` for the change of the span, by conjugate gradients."""
    (samples,), basis = primals, _differentiable(count, tol, *primals)

    def gram(samples: Array, columns: Array) -> Array:
        return cross_products(samples, samples @ columns) / len(samples)  # type: ignore[no-any-return]

    def outside(columns: Array) -> Array:
        return columns - basis @ (basis.T @ columns)

    product, change = jax.jvp(functools.partial(gram, columns=basis), primals, tangents)
    within = basis.T @ product

    def sylvester(columns: Array) -> Array:
        across = outside(columns)
        return across @ within - outside(gram(samples, across)) + columns - across

    def solve(operator: Callable[[Array], Array], target: Array) -> Array:
        return jax.scipy.sparse.linalg.cg(operator, target, tol=tol, maxiter=_MOST_STEPS)[0]  # type: ignore[no-any-return]

    # On its own, `cg` starts from an array that depends on the target, which cannot be transposed.
    return basis, jax.lax.custom_linear_solve(sylvester, outside(change), solve, symmetric=True)


def shared_span(count: int, ranks: tuple[int, ...], white: AnyArray, tol: float = 0) -> AnyArray:
    """Return an orthonormal basis (ΣN_i, M) of the leading principal axes of joined white sets.

    `tol` is the error that will do, if that is more than rounding. Only the span has a derivative.
    """
    if is_small(ranks):
        covariance = cross_products(white, white) / len(white)
        return leading_basis(count, covariance, spectrum_of(covariance))
    tol = max(tol, epsilon(white.dtype) ** 0.75)
    return (_iterate if on_host(white) else _differentiable)(count, tol, white)
