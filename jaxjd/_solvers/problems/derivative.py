"""The linear system of a derivative, and its parts by automatic differentiation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import epsilon
from jaxjd._numerics.minres import minres
from jaxjd._solvers.contracts import Criterion, Linearization, MatrixSet, Problem, Solved

_MAX_LINEAR_STEPS = 2000
#: The linear solve is as accurate as `tol` asks, but at least this accurate.
_LOOSEST_LINEAR_TOL = 1e-4
#: A solution that is off by `tol` gives a flat direction about that much curvature, relative to
#: what the profiles of the components suggest. Up to this multiple, a direction is held still.
_FLAT_PER_TOL = 10


def along(function: Callable[[Any], Any], point: Any, change: Any) -> tuple[Any, Any]:
    """Return `jax.jvp` of a function of one pytree. A leaf of `change` is None for no change."""
    leaves: list[Array]
    tree: Any
    leaves, tree = jax.tree.flatten(point)
    changes = {
        place: one for place, one in enumerate(tree.flatten_up_to(change)) if one is not None
    }

    def of_changing(changing: dict[int, Array]) -> Any:
        return function(tree.unflatten([changing.get(*own) for own in enumerate(leaves)]))

    return jax.jvp(of_changing, ({place: leaves[place] for place in changes},), (changes,))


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
        minres,
        precondition=precondition,
        tol=tol,
        flat=_FLAT_PER_TOL * tol,
        max_steps=_MAX_LINEAR_STEPS,
    )
    return _from_real(lax.custom_linear_solve(product, -_as_real(gradient), solve, symmetric=True))


def linearize_criterion(
    criterion: Any,
    set_of: Callable[[Problem], MatrixSet],
    solved: Solved,
    change: Problem,
) -> Linearization:
    """Linearize a `Criterion` on the set that `set_of` makes of a problem, whose origin solves it.

    The steps are taken to be relative: a step `E` changes the rows `B` by `E B`.
    """

    def evaluate(problem: Problem) -> tuple[Array, tuple[Any, MatrixSet]]:
        matrices = set_of(problem)
        _, gradient, curvature = criterion.evaluate(matrices.origin(), matrices)
        return gradient, (curvature, matrices)

    (_, (curvature, matrices)), (drift, _) = along(evaluate, solved.problem, change)
    hessian = criterion.hessian(matrices.origin(), matrices)
    return Linearization(
        hessian,
        curvature,
        drift,
        lambda step: relative_motion(solved, criterion.velocity(step, matrices.origin())),
    )


def relative_motion(solved: Solved, step: Array) -> tuple[Array, Array]:
    """Return the changes of the rows and of the columns along a relative step."""
    return step @ solved.rows, -solved.columns @ step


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
