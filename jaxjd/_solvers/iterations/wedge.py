"""The fixed point of FFDIAG and U-WEDGE, by damped Gauss-Newton steps.

They solve `Σ_k w_k d_ik (B C_k B*)_ij = 0`. No objective falls along the way, so the result is the
last point that meets `tol`, or else the point of least error.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.linalg import adjoint, identity_like, inner, is_single
from jaxjd._solvers.contracts import Criterion, Iteration, MatrixSet, Reading, Start
from jaxjd._solvers.stopping_rule import StoppingRule

#: The longest step, as the largest norm of a row of `E`.
_MAX_STEP = 0.4
#: Steps shrink by the first factor when the gradient reverses, and else grow by the second.
_SHRINK, _GROW, _LEAST_DAMPING = 0.6, 1.1, 0.02
#: While the gradient keeps its direction, up to this share of the last step is taken again.
_MOST_MOMENTUM = 0.7
#: With no memory of the curvature, a run stops about three times further out than one of L-BFGS.
#: A rough run needs a bound of its own, since rounding may keep its error from ever being small.
_RULE = StoppingRule(brisk_steps=3, descends=False, most_rough_steps=500)

Move = Callable[[Array, Array], Array]


class _State(NamedTuple):
    """`rows` are the best so far, and `latest` those from which the `step` goes on."""

    rows: Array
    error: Array
    latest: Array
    gradient: Array
    step: Array
    damping: Array


def multiply(step: Array, rows: Array) -> Array:
    """Return FFDIAG's update `(I + E) B` (Ziehe, Laskov, Nolte and Müller, 2004)."""
    return rows + step @ rows


def divide(step: Array, rows: Array) -> Array:
    """Return U-WEDGE's update `(I − E)⁻¹ B` (Tichavský and Yeredor, 2009)."""
    return jnp.linalg.solve(identity_like(step) - step, rows)


def _start(criterion: Criterion, matrices: MatrixSet) -> Start:
    rows = matrices.origin()
    blank, one = jnp.zeros_like(rows), jnp.ones((), matrices.weights.dtype)
    state = _State(rows, one * jnp.inf, rows, blank, blank, one)
    return Start(matrices.for_loop() if criterion.rough else matrices, state)


def _step(
    move: Move | None, criterion: Criterion, matrices: MatrixSet, state: _State, target: Array
) -> tuple[_State, Reading]:
    # A cheaper move errs by the square of its step, which would drown two close components.
    if move is None or (is_single(matrices.weights.dtype) and not criterion.rough):
        move = criterion.move
    latest = move(state.step, state.latest)
    gradient, curvature = criterion.evaluate(latest, matrices)[1:]
    error = curvature.error(gradient)
    best = error <= jnp.maximum(state.error, target)
    rows, least_error = jnp.where(best, latest, state.rows), jnp.where(best, error, state.error)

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
    state = _State(rows, least_error, latest, gradient, step, damping)
    return state, Reading(jnp.zeros_like(error), error)


#: The first moves as its criterion does.
ITERATION, FFDIAG, UWEDGE = (
    Iteration(_start, functools.partial(_step, move), _RULE) for move in (None, multiply, divide)
)
