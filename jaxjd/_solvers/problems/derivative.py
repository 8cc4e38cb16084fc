"""The derivative of a solution, by the implicit function theorem on its criterion."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import epsilon
from jaxjd._numerics.minres import minres
from jaxjd._numerics.settings import own_settings
from jaxjd._solvers.contracts import Criterion, MatrixSet

_MAX_LINEAR_STEPS = 2000
#: The linear solve is as accurate as `tol` asks, but at least this accurate.
_LOOSEST_LINEAR_TOL = 1e-4


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def track_solution(
    criterion: Criterion, origin: Array, matrices: MatrixSet, tol: Array, noise: Array | None
) -> Array:
    """Return `origin`, which solves `matrices`, with the derivative of that solution.

    `noise` is the curvature that rounding of the input gives to a flat direction, if that may
    exceed what the criterion's own `Curvature` allows for. Under `vmap`, `origin` must be
    batched whenever the other arguments are, because JAX needs a custom derivative to be batched
    like its function.
    """
    return origin


def _as_real(matrix: Array) -> Array:
    return jnp.stack([matrix.real, matrix.imag]) if jnp.iscomplexobj(matrix) else matrix


def _from_real(array: Array) -> Array:
    return lax.complex(array[0], array[1]) if array.ndim == 3 else array


@track_solution.defjvp
@own_settings
def _track_solution_jvp(
    criterion: Criterion,
    primals: tuple[Array, MatrixSet, Array, Array | None],
    tangents: tuple[Array, MatrixSet, Array, Array | None],
) -> tuple[Array, Array]:
    """Solve `H E = −∂G/∂C · dC` for the step `dB = E B` that keeps the gradient `G` at zero.

    `E` has a zero diagonal, which fixes the free scale and phase of each row. The rule
    calls `track_solution` again, so that it can itself be differentiated. On complex
    input `H` is linear over the reals only, so the system is solved in real numbers.
    """
    _, matrices, tol, noise = primals
    rows = track_solution(criterion, *primals)
    point, drift = jax.jvp(lambda data: criterion.evaluate(rows, data), (matrices,), tangents[1:2])
    curvature = lax.stop_gradient(point.curvature)
    if noise is not None:
        curvature = curvature._replace(noise=jnp.maximum(curvature.noise, lax.stop_gradient(noise)))
    linear_tol = jnp.clip(lax.stop_gradient(tol), 8 * epsilon(tol.dtype), _LOOSEST_LINEAR_TOL)
    # In a `shard_map`, a linear solve may close only over arrays that vary like its right side.
    # The residuals of a linearization need not, so there it is redone for each product.
    point_rows, matrices, curvature, linear_tol = loops.vary_together(
        (rows, matrices, curvature, linear_tol)
    )
    prepared = None if loops.in_shard_map() else criterion.hessian(point_rows, matrices)

    def hessian(step: Array) -> Array:
        response = prepared or criterion.hessian(point_rows, matrices)
        return _as_real(response(_from_real(step)))

    def precondition(gradient: Array) -> Array:
        return _as_real(curvature.pseudo_solve(_from_real(gradient)))

    solve = functools.partial(
        minres, precondition=precondition, tol=linear_tol, max_steps=_MAX_LINEAR_STEPS
    )
    step = lax.custom_linear_solve(hessian, -_as_real(drift.gradient), solve, symmetric=True)
    return rows, criterion.velocity(_from_real(step), rows)


def linearized_gradient(
    criterion: Criterion, rows: Array, matrices: MatrixSet
) -> Callable[[Array], Array]:
    """Return `Criterion.hessian` by automatic differentiation."""
    _, response = jax.linearize(lambda rows: criterion.evaluate(rows, matrices).gradient, rows)
    return lambda step: response(criterion.velocity(step, rows))
