"""The fixed point of FFDIAG and U-WEDGE, by damped Gauss-Newton steps."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import adjoint, identity_like, inner, is_single
from jaxjd._solvers.contracts import Criterion, Limits, MatrixSet, Outcome
from jaxjd._solvers.iterations.loop import Loop
from jaxjd._solvers.iterations.stopping import Progress, has_work_left, resolution

#: The longest step, as the largest norm of a row of `E`.
_MAX_STEP = 0.4
#: Steps shrink by the first factor when the gradient reverses, and else grow by the second.
_SHRINK, _GROW, _LEAST_DAMPING = 0.6, 1.1, 0.02
#: While the gradient keeps its direction, up to this share of the last step is taken again.
_MOST_MOMENTUM = 0.7
#: A rough run ends after this many steps, since rounding may keep its error from ever being small.
_MOST_ROUGH_STEPS = 500
#: With no memory of the curvature, a run stops about three times further out than one of L-BFGS.
_BRISK_STEPS = 3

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


def iterate(
    criterion: Criterion, matrices: MatrixSet, limits: Limits, move: Move | None = None
) -> Outcome:
    """Solve `Σ_k w_k d_ik (B C_k B*)_ij = 0` from the identity, by default with `criterion.move`.

    No objective falls along the way, so the point of least error is the one returned.
    """
    # A cheaper move errs by the square of its step, which would drown two close components.
    if move is None or (is_single(matrices.weights.dtype) and not criterion.rough):
        move = criterion.move

    def advance(matrices: MatrixSet, limits: Limits, state: _State) -> _State:
        rows = move(state.step, state.rows)
        _, gradient, curvature = criterion.evaluate(rows, matrices)
        error = curvature.error(gradient)
        # Far from the solution the error need not fall, so only a small one can stall.
        idle_steps = jnp.where(error > resolution(error.dtype), 0, state.progress.idle_steps)
        progress = state.progress._replace(idle_steps=idle_steps)
        progress = progress.update(
            error, jnp.zeros_like(error), limits.tol, criterion.rough, brisk_steps=_BRISK_STEPS
        )
        best_rows = jnp.where(error <= progress.least_error, rows, state.best_rows)

        floor = curvature.floor(gradient)
        earlier = curvature.solve(state.gradient, floor)
        agreement = inner(gradient, earlier) / inner(state.gradient, earlier)
        damping = jnp.clip(
            state.damping * jnp.where(agreement < -0.5, _SHRINK, _GROW), _LEAST_DAMPING, 1
        )
        # The curvature holds absolute eigenvalues, and the skew ones of this saddle are negative.
        mirrored = adjoint(gradient) * curvature.balance
        momentum = jnp.where(agreement > 0, jnp.minimum(agreement**2, _MOST_MOMENTUM), 0)
        step = state.step * momentum - curvature.solve(mirrored, floor) * damping
        step = step * (_MAX_STEP / jnp.maximum(curvature.length(step), _MAX_STEP))
        return _State(rows, best_rows, gradient, step, damping, progress)

    rows, blank = matrices.origin(), jnp.zeros_like(matrices.origin())
    if criterion.rough:
        matrices = matrices.for_loop()
        limits = limits._replace(max_steps=jnp.minimum(limits.max_steps, _MOST_ROUGH_STEPS))
    state = _State(rows, rows, blank, blank, jnp.ones_like(limits.tol), Progress.start(limits))
    loop = Loop(
        has_work_left, advance, lambda end: end.progress.outcome(end.best_rows, criterion.rough)
    )
    return loop.run(matrices, limits, state)


ffdiag = functools.partial(iterate, move=multiply)
uwedge = functools.partial(iterate, move=divide)
