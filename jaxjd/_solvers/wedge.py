"""The fixed point of FFDIAG and U-WEDGE, by damped Gauss-Newton steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._criteria.objectives import Criterion
from jaxjd._criteria.sets import MatrixSet
from jaxjd._linalg import adjoint, identity_like, inner
from jaxjd._solvers.batching import Loop
from jaxjd._solvers.stopping import Limits, Outcome, Progress, has_work_left, resolution

#: The longest step, as the largest norm of a row of `E`.
_MAX_STEP = 0.4
#: Steps shrink by the first factor when the gradient reverses, and else grow by the second.
_SHRINK, _GROW, _LEAST_DAMPING = 0.6, 1.1, 0.02


class _State(NamedTuple):
    rows: Array
    best_rows: Array
    gradient: Array
    step: Array
    damping: Array
    progress: Progress


def multiply(step: Array, rows: Array) -> Array:
    """Return FFDIAG's update `(I + E) B` (Ziehe, Laskov, Nolte and Müller, 2004)."""
    return rows + step @ rows


def divide(step: Array, rows: Array) -> Array:
    """Return U-WEDGE's update `(I − E)⁻¹ B` (Tichavský and Yeredor, 2009)."""
    return jnp.linalg.solve(identity_like(step) - step, rows)


def iterate(
    criterion: Criterion,
    matrices: MatrixSet,
    limits: Limits,
    move: Callable[[Array, Array], Array] | None = None,
) -> Outcome:
    """Solve `Σ_k w_k d_ik (B C_k B*)_ij = 0` from the identity.

    No objective falls along the way, so the point of least error is the one returned.
    """

    def advance(matrices: MatrixSet, limits: Limits, state: _State) -> _State:
        rows = (move or criterion.move)(state.step, state.rows)
        _, gradient, diagonals = criterion.evaluate(rows, matrices)
        curvature = criterion.curvature(diagonals, matrices.weights)
        error = curvature.error(gradient)
        # Far from the solution the error need not fall, so only a small one can stall.
        idle_steps = jnp.where(error > resolution(error.dtype), 0, state.progress.idle_steps)
        progress = state.progress._replace(idle_steps=idle_steps)
        progress = progress.update(error, jnp.zeros_like(error), limits.tol)
        best_rows = jnp.where(error <= progress.least_error, rows, state.best_rows)

        floor = curvature.floor(error)
        earlier = curvature.solve(state.gradient, floor)
        overshot = inner(gradient, earlier) < -0.5 * inner(state.gradient, earlier)
        damping = jnp.clip(state.damping * jnp.where(overshot, _SHRINK, _GROW), _LEAST_DAMPING, 1)
        # The curvature holds absolute eigenvalues, and the skew ones of this saddle are negative.
        mirrored = adjoint(gradient / curvature.balance) * curvature.balance
        step = -damping * curvature.solve(mirrored, floor)
        step = step * (_MAX_STEP / jnp.maximum(curvature.length(step), _MAX_STEP))
        return _State(rows, best_rows, gradient, step, damping, progress)

    identity = matrices.origin()
    progress = Progress.start(identity)._replace(num_steps=jnp.int32(-1))
    blank = jnp.zeros_like(identity)
    state = _State(identity, identity, blank, blank, jnp.ones_like(progress.error), progress)
    loop = Loop(has_work_left, advance, lambda state: (state.best_rows, state.progress))
    rows, progress = loop.run(matrices, limits, state)
    return progress.outcome(rows)
