"""Preconditioned MINRES (Paige and Saunders, 1975), for symmetric systems of any sign.

Eigenvalues are those of `H P`, for the operator `H` and the preconditioner `P`. MINRES would divide
by the least of them, however small. So a run stops once it meets one that counts as zero, and two
more runs find the solution of the pseudo-inverse. The first solves `H P u = H P b`, which gives the
part `u` of the target `b` that lies in the range of `H`. The second solves `H x = u`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import inner, magnitude

_Operator = Callable[[Array], Array]
#: The three runs are numbered from zero.
_PLAIN, _PROJECT, _DONE = 0, 1, 3


class _State(NamedTuple):
    num_steps: Array
    solution: Array
    residual_norm: Array
    singular: Array
    #: The image of the first Lanczos vector.
    first_image: Array
    #: The last two Lanczos vectors, the preconditioned last one, and its coupling β.
    older: Array
    vector: Array
    preconditioned: Array
    coupling: Array
    #: The last two search directions, their squared norms, and their inner product.
    directions: tuple[Array, Array]
    squares: tuple[Array, Array]
    overlap: Array
    #: Those of the last two rotations.
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]


def _normalize(precondition: _Operator, vector: Array) -> tuple[Array, Array, Array]:
    preconditioned = precondition(vector)
    norm = jnp.sqrt(jnp.maximum(inner(vector, preconditioned), 0))
    shrink = jnp.where(norm > 0, 1 / norm, 0)
    return vector * shrink, preconditioned * shrink, norm


def _start(vector: Array, preconditioned: Array, norm: Array) -> _State:
    blank, zero = jnp.zeros_like(vector), jnp.zeros_like(norm)
    return _State(
        jnp.int32(0),
        blank,
        norm,
        jnp.bool_(False),
        blank,
        blank,
        vector,
        preconditioned,
        zero,
        directions=(blank, blank),
        squares=(zero, zero),
        overlap=zero,
        cosines=(zero + 1, zero + 1),
        sines=(zero, zero),
    )


def _advance(
    operator: _Operator, precondition: _Operator, flat: Array, projects: Array, state: _State
) -> _State:
    image = operator(state.preconditioned)
    rayleigh = inner(state.preconditioned, image)
    vector, preconditioned, coupling = _normalize(
        precondition, image - rayleigh * state.vector - state.coupling * state.older
    )
    # Bring the new column of the Lanczos matrix to triangular form by Givens rotations.
    (older_cosine, cosine), (older_sine, sine) = state.cosines, state.sines
    lead = cosine * rayleigh - older_cosine * sine * state.coupling
    above = sine * rayleigh + older_cosine * cosine * state.coupling
    top, pivot = older_sine * state.coupling, jnp.hypot(lead, coupling)

    # The image of a direction has unit norm, so a long direction shows a small eigenvalue.
    older_square, square = state.squares
    length = 1 + above**2 * square + top**2 * older_square + 2 * above * top * state.overlap
    singular = pivot**2 < flat**2 * length
    shrink = jnp.where(singular, 0, 1 / pivot)
    newest = jnp.where(projects, state.vector, state.preconditioned)
    direction = (newest - above * state.directions[1] - top * state.directions[0]) * shrink
    return _State(
        state.num_steps + 1,
        state.solution + lead * shrink * state.residual_norm * direction,
        -coupling * shrink * state.residual_norm,
        singular,
        jnp.where(state.num_steps == 0, image, state.first_image),
        state.vector,
        vector,
        preconditioned,
        coupling,
        (state.directions[1], direction),
        (square, length * shrink**2),
        -(above * square + top * state.overlap) * shrink,
        (cosine, lead * shrink),
        (sine, coupling * shrink),
    )


def minres(
    operator: _Operator,
    target: Array,
    precondition: _Operator,
    tol: Array,
    flat: Array,
    max_steps: int,
) -> Array:
    """Solve `operator(x) = target` until the residual has shrunk by the factor `tol`.

    `precondition` must be positive semidefinite, and the solution stays in its range. Eigenvalues
    below `flat` count as zero. If there is one, the residual shrinks only by the factor `flat`. It
    never grows, so stopping a run at `max_steps` leaves the best point so far.
    """
    Carry = tuple[Array, Array, Array]

    def run(carry: Carry) -> Carry:
        stage, right_side, target_norm = carry
        start, plain = _start(*_normalize(precondition, right_side)), stage == _PLAIN
        target_norm = jnp.where(plain, start.residual_norm, target_norm)
        # Under `vmap`, an element that is done goes through the runs of the others.
        enough = jnp.where(stage == _DONE, jnp.inf, jnp.where(plain, tol, flat) * target_norm)
        end = loops.while_loop(
            lambda state: (jnp.abs(state.residual_norm) > enough) & (state.num_steps < max_steps),
            lambda state: _advance(operator, precondition, flat, stage == _PROJECT, state),
            start,
        )
        result = jnp.where(plain & end.singular, end.first_image * target_norm, end.solution)
        return jnp.where(plain & ~end.singular, _DONE, stage + 1), result, target_norm

    scale = magnitude(target)
    start = jnp.int32(_PLAIN), target / scale, scale
    _, solution, norm = loops.while_loop(lambda carry: carry[0] < _DONE, run, start)
    return jnp.where(jnp.isfinite(norm), solution * scale, jnp.nan)
