"""The derivative of a solution, by the implicit function theorem on its criterion."""

import functools
from collections.abc import Callable
from typing import Any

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
def track_solution(criterion: Criterion, origin: Array, matrices: MatrixSet, tol: Array) -> Array:
    """Return `origin`, which solves `matrices`, with the derivative of that solution.

    Under `vmap`, `origin` must be batched whenever the other arguments are, because JAX needs a
    custom derivative to be batched like its function.
    """
    return origin


def _as_real(matrix: Array) -> Array:
    return jnp.stack([matrix.real, matrix.imag]) if jnp.iscomplexobj(matrix) else matrix


def _from_real(array: Array) -> Array:
    return lax.complex(array[0], array[1]) if array.ndim == 3 else array


def newton_step(hessian: Any, curvature: Any, gradient: Array, tol: Array) -> Array:
    """Solve `H E = −G`, as a linear function of `G` that can be transposed and differentiated.

    `hessian` is a callable pytree. On complex input it is linear over the reals only, so the
    system is solved in real numbers.
    """
    curvature, tol = lax.stop_gradient((curvature, tol))
    tol = jnp.clip(tol, 8 * epsilon(tol.dtype), _LOOSEST_LINEAR_TOL)
    # In a `shard_map`, a linear solve may close only over arrays that vary like its right side.
    hessian, curvature, tol, gradient = loops.vary_together((hessian, curvature, tol, gradient))

    def product(step: Array) -> Array:
        return _as_real(hessian(_from_real(step)))

    def precondition(gradient: Array) -> Array:
        return _as_real(curvature.pseudo_solve(_from_real(gradient)))

    solve = functools.partial(
        minres, precondition=precondition, tol=tol, max_steps=_MAX_LINEAR_STEPS
    )
    return _from_real(lax.custom_linear_solve(product, -_as_real(gradient), solve, symmetric=True))


@track_solution.defjvp
@own_settings
def _track_solution_jvp(
    criterion: Criterion,
    primals: tuple[Array, MatrixSet, Array],
    tangents: tuple[Array, MatrixSet, Array],
) -> tuple[Array, Array]:
    """Find the step that keeps the gradient at zero while the matrices change.

    The rule calls `track_solution` again, so that it can itself be differentiated.
    """
    _, matrices, tol = primals
    rows = track_solution(criterion, *primals)
    point, drift = jax.jvp(lambda data: criterion.evaluate(rows, data), (matrices,), tangents[1:2])
    step = newton_step(criterion.hessian(rows, matrices), point.curvature, drift.gradient, tol)
    return rows, criterion.velocity(step, rows)


def linearized_gradient(
    criterion: Criterion, rows: Array, matrices: MatrixSet
) -> Callable[[Array], Array]:
    """Return `Criterion.hessian` by automatic differentiation."""

    def linearize(rows: Array, matrices: MatrixSet) -> Any:
        return jax.linearize(lambda rows: criterion.evaluate(rows, matrices).gradient, rows)[1]

    def product(response: Any, rows: Array, matrices: MatrixSet, step: Array) -> Array:
        return (response or linearize(rows, matrices))(criterion.velocity(step, rows))  # type: ignore[no-any-return]

    # In a `shard_map` the residuals of a linearization cannot be marked, so it is redone each time.
    response = None if loops.in_shard_map() else linearize(rows, matrices)
    return jax.tree_util.Partial(product, response, rows, matrices)
