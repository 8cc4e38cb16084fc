"""The Bingham distribution whose scatter is that of a sample, which is the most likely one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import deliver, namespace, stop_gradient
from jaxjd._numerics import loops
from jaxjd._numerics.linalg import (
    diagonal,
    epsilon,
    hermitian_part,
    identity_like,
    magnitude,
    nan_unless,
    off_diagonal,
    svd,
    unit_rows,
)
from jaxjd._numerics.long_sums import cross_products
from jaxjd._numerics.settings import own_settings
from jaxjd.stats._bingham_derivatives import scatter_in_axes
from jaxjd.stats._bingham_integral import Mixture, diagonal_matrix
from jaxjd.stats._input import LEAST_MEAN_SQUARE, sample_or_nan
from jaxjd.stats._placement import over_points

#: Newton's method takes fewer than half as many steps from its start.
_MOST_STEPS = 20
#: A mean square of `k` epsilons makes entries of `A` so large that their rounding changes the log
#: density by about `1 / (2 k)`. Below this `k` the result would describe another distribution.
_LEAST_EPSILONS = 4
#: The scaled Hessian has a condition number of about 2, so each step gains more than half a digit.
_CONJUGATE_STEPS = 24


def _solve(matrix: Array, target: Array) -> Array:
    """Solve well-conditioned positive definite systems by conjugate gradients.

    A batch of solves by Cholesky factors can hang jaxlib 0.9.2 on a single core.
    """
    Carry = tuple[Array, Array, Array]

    def ratio(above: Array, below: Array) -> Array:
        above, below = above.sum(-1, keepdims=True), below.sum(-1, keepdims=True)
        return jnp.where(below == 0, 0, above / below)

    def step(_: Array, carry: Carry) -> Carry:
        solution, residual, direction = carry
        image = (matrix * direction[..., None, :]).sum(-1)
        length = ratio(residual**2, direction * image)
        rest = residual - length * image
        return solution + length * direction, rest, rest + ratio(rest**2, residual**2) * direction

    unit = magnitude(target, -1)
    start = jnp.zeros_like(target), target / unit, target / unit
    return unit * loops.fori_loop(0, _CONJUGATE_STEPS, step, start)[0]


def _change_for(mixture: Mixture, excess: Array) -> Array:
    """Return a change of `A` that adds `excess` to the scatter, to first order."""
    entrywise, coupling = mixture.covariance()
    squares = mixture.squares()
    # In units of the squares the Hessian is well conditioned, but for the direction of the
    # identity, which changes nothing and is given a curvature of 1.
    hessian = coupling + diagonal_matrix(diagonal(entrywise))
    flat = unit_rows(squares)[..., None]
    hessian = hessian / squares[..., None] / squares[..., None, :] + flat * flat.mT
    scaled = _solve(hessian, diagonal(excess) / squares)
    across = off_diagonal(hermitian_part(excess)) / entrywise
    return across + diagonal_matrix(scaled / squares)


def _gaps_for(squares: Array) -> Array:
    """Return the gaps for which `E[x_i²]` are the `squares`, or NaN if they were not found."""
    # Newton's step squares the error, so the step from an error below this ends at rounding.
    tolerance = epsilon(squares.dtype) ** 0.5
    Carry = tuple[Array, Array, Array]

    def newton_step(carry: Carry) -> Carry:
        count, gaps, _ = carry
        mixture = Mixture.of(gaps)
        excess = squares - mixture.squares()
        gaps = gaps - diagonal(_change_for(mixture, diagonal_matrix(excess)))
        error = jnp.max(abs(excess) / squares, -1, keepdims=True)
        return count + 1, gaps - gaps.min(-1, keepdims=True), error

    # The start solves the equations of the saddle point approximation.
    start = jnp.int32(0), 0.5 / squares, jnp.ones_like(squares[..., :1])
    _, gaps, error = loops.while_loop(
        lambda carry: (carry[0] < _MOST_STEPS) & jnp.any(carry[2] > tolerance), newton_step, start
    )
    return nan_unless(error <= tolerance, gaps)


@jax.custom_jvp
def _matching_change(gaps: Array, excess: Array) -> Array:
    """Return the change of `A` that matches an `excess` of scatter at the level of rounding."""
    return _change_for(Mixture.of(gaps), excess)


@_matching_change.defjvp
@own_settings
def _matching_change_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    gaps, change = primals[0], _matching_change(*primals)
    mixture = Mixture.of(gaps)
    return change, lax.custom_linear_solve(
        lambda direction: scatter_in_axes(gaps, change, direction),
        tangents[1],
        lambda _, excess: _change_for(mixture, excess),
        symmetric=True,
    )


@jax.jit
@own_settings
def _matching_matrix(axes: Array, scatter: Array) -> tuple[Array, Array]:
    """Return the `A` of a scatter that is given in its own axes, and whether that is singular."""
    squares = diagonal(lax.stop_gradient(scatter))
    least = max(_LEAST_EPSILONS * epsilon(scatter.dtype), LEAST_MEAN_SQUARE)
    degenerate = squares.min(-1) < least
    total = squares.sum(-1, keepdims=True)
    gaps = _gaps_for(nan_unless(~degenerate[..., None], squares / total))
    change = _matching_change(gaps, scatter - diagonal_matrix(squares))
    matrix = hermitian_part(axes @ (change - diagonal_matrix(gaps)) @ axes.mT)
    return matrix - diagonal(matrix).mean(-1)[..., None, None] * identity_like(matrix), degenerate


@over_points(own_axes=0)
def most_likely_matrix(points: AnyArray, weights: AnyArray) -> tuple[Array, Array]:
    """Return the fitted `A` with trace zero, and whether the points lie in a subspace."""
    xp, (units, shares) = namespace(points), sample_or_nan(points, weights)
    # The eigenvectors of the scatter itself would resolve its small eigenvalues half as well.
    rows = xp.nan_to_num(xp.sqrt(stop_gradient(shares)) * stop_gradient(units))
    axes = svd(rows)[2].mT
    coordinates = units @ axes
    scatter = cross_products(shares * coordinates, coordinates)
    return _matching_matrix(*deliver((axes, scatter), points))  # type: ignore[no-any-return]
