"""Preconditioned MINRES (Paige and Saunders, 1975), for symmetric systems of any sign."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import inner, magnitude

_Operator = Callable[[Array], Array]


class _State(NamedTuple):
    num_steps: Array
    solution: Array
    residual_norm: Array
    #: The last two Lanczos vectors, the preconditioned last one, and its coupling β.
    older: Array
    vector: Array
    preconditioned: Array
    coupling: Array
    #: The last two search directions, and the cosines and sines of the last two rotations.
    directions: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]


def minres(
    operator: _Operator, target: Array, precondition: _Operator, tol: Array, max_steps: int
) -> Array:
    """Solve `operator(x) = target` until the residual has shrunk by the factor `tol`.

    `precondition` must be positive semidefinite, and the solution stays in its range. The
    residual never grows, so stopping at `max_steps` leaves the best point so far.
    """

    def normalize(vector: Array) -> tuple[Array, Array, Array]:
        preconditioned = precondition(vector)
        norm = jnp.sqrt(jnp.maximum(inner(vector, preconditioned), 0))
        shrink = jnp.where(norm > 0, 1 / norm, 0)
        return vector * shrink, preconditioned * shrink, norm

    def advance(state: _State) -> _State:
        image = operator(state.preconditioned)
        rayleigh = inner(state.preconditioned, image)
        vector, preconditioned, coupling = normalize(
            image - rayleigh * state.vector - state.coupling * state.older
        )
        # Bring the new column of the Lanczos matrix to triangular form by Givens rotations.
        (older_cosine, cosine), (older_sine, sine) = state.cosines, state.sines
        lead = cosine * rayleigh - older_cosine * sine * state.coupling
        above = sine * rayleigh + older_cosine * cosine * state.coupling
        pivot = jnp.hypot(lead, coupling)
        shrink = jnp.where(pivot > 0, 1 / pivot, 0)
        direction = state.preconditioned - above * state.directions[1]
        direction = (direction - older_sine * state.coupling * state.directions[0]) * shrink
        return _State(
            state.num_steps + 1,
            state.solution + lead * shrink * state.residual_norm * direction,
            -coupling * shrink * state.residual_norm,
            state.vector,
            vector,
            preconditioned,
            coupling,
            (state.directions[1], direction),
            (cosine, lead * shrink),
            (sine, coupling * shrink),
        )

    scale = magnitude(target)
    vector, preconditioned, norm = normalize(target / scale)
    blank, zero = jnp.zeros_like(target), jnp.zeros_like(norm)
    rotations = (zero + 1, zero + 1), (zero, zero)
    start = _State(
        jnp.int32(0), blank, norm, blank, vector, preconditioned, zero, (blank, blank), *rotations
    )

    def running(state: _State) -> Array:
        return (jnp.abs(state.residual_norm) > tol * norm) & (state.num_steps < max_steps)

    solution = loops.while_loop(running, advance, start).solution * scale
    return jnp.where(jnp.isfinite(norm), solution, jnp.nan)
