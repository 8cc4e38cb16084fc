"""The fixed point of FFDIAG and U-WEDGE, by damped Gauss-Newton steps."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import adjoint, identity_like, inner, to_precision
from jaxjd._solvers.iterations.loop import Loop
from jaxjd._solvers.iterations.stopping import (
    Limits,
    Outcome,
    Progress,
    has_work_left,
    resolution,
    starts_in_single_precision,
)
from jaxjd._solvers.problems.criteria import Criterion
from jaxjd._solvers.problems.sets import MatrixSet, Projectable

#: The longest step, as the largest norm of a row of `E`.
_MAX_STEP = 0.4
#: Steps shrink by the first factor when the gradient reverses, and else grow by the second.
_SHRINK, _GROW, _LEAST_DAMPING = 0.6, 1.1, 0.02
#: While the gradient keeps its direction, up to this share of the last step is taken again.
_MOST_MOMENTUM = 0.7
#: Double precision takes over at this error, or after these steps if rounding keeps it higher.
_SINGLE_PRECISION_TOL, _SINGLE_PRECISION_STEPS = 4e-7, 500

Move = Callable[[Array, Array], Array]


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


def _step_on(
    criterion: Criterion,
    move: Move,
    matrices: Projectable,
    limits: Limits,
    rows: Array,
    num_steps: Array,
    rough: bool,
) -> tuple[Array, Progress]:
    """Step from `rows`, counting on from `num_steps`. Return the point of least error."""

    def advance(matrices: Projectable, limits: Limits, state: _State) -> _State:
        rows = move(state.step, state.rows)
        _, gradient, diagonals = criterion.evaluate(rows, matrices)
        curvature = criterion.curvature(diagonals, matrices.weights)
        error = curvature.error(gradient)
        # Far from the solution the error need not fall, so only a small one can stall.
        idle_steps = jnp.where(error > resolution(error.dtype), 0, state.progress.idle_steps)
        progress = state.progress._replace(idle_steps=idle_steps)
        progress = progress.update(error, jnp.zeros_like(error), limits.tol, rough)
        best_rows = jnp.where(error <= progress.least_error, rows, state.best_rows)

        floor = curvature.floor(error)
        earlier = curvature.solve(state.gradient, floor)
        agreement = inner(gradient, earlier) / inner(state.gradient, earlier)
        damping = jnp.clip(
            state.damping * jnp.where(agreement < -0.5, _SHRINK, _GROW), _LEAST_DAMPING, 1
        )
        # The curvature holds absolute eigenvalues, and the skew ones of this saddle are negative.
        mirrored = adjoint(gradient) * curvature.balance
        momentum = jnp.where(agreement > 0, jnp.minimum(agreement**2, _MOST_MOMENTUM), 0)
        step = momentum * state.step - damping * curvature.solve(mirrored, floor)
        step = step * (_MAX_STEP / jnp.maximum(curvature.length(step), _MAX_STEP))
        return _State(rows, best_rows, gradient, step, damping, progress)

    progress = Progress.start(rows)._replace(num_steps=num_steps - 1)
    blank = jnp.zeros_like(rows)
    state = _State(rows, rows, blank, blank, jnp.ones_like(progress.error), progress)
    loop = Loop(has_work_left, advance, lambda state: (state.best_rows, state.progress))
    return loop.run(matrices, limits, state)


def iterate(
    criterion: Criterion, matrices: MatrixSet, limits: Limits, move: Move | None = None
) -> Outcome:
    """Solve `Σ_k w_k d_ik (B C_k B*)_ij = 0` from the identity.

    No objective falls along the way, so the point of least error is the one returned. A large
    problem takes its early steps in single precision.
    """
    run = functools.partial(_step_on, criterion, move or criterion.move)
    rows, laid_out, num_steps = matrices.origin(), matrices.for_loop(), jnp.int32(0)
    if starts_in_single_precision(matrices[0], len(rows)):
        loose = limits._replace(
            tol=jnp.maximum(limits.tol, _SINGLE_PRECISION_TOL),
            max_steps=jnp.minimum(limits.max_steps, _SINGLE_PRECISION_STEPS),
        )
        early_rows, early = run(
            *to_precision((laid_out, loose, rows), jnp.float32), num_steps, True
        )
        rows, num_steps = early_rows.astype(rows.dtype), early.num_steps
    rows, progress = run(laid_out, limits, rows, num_steps, False)
    return progress.outcome(rows)
