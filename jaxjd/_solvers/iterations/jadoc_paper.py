"""Algorithm 1 of de Vlaming and Slob (2021), on factors `A_k = B L_k` stored as (N, K, S).

Only `jadoc(accelerate=False)` and `jaxjd.kernels` run this. The default runs `lbfgs` on the same
criterion.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import loops
from jaxjd._numerics.exponential import expm1_skew, expm_skew
from jaxjd._numerics.linalg import adjoint, squared
from jaxjd._solvers.contracts import Criterion, Iteration, Reading, Start
from jaxjd._solvers.problems.criteria import LogDet
from jaxjd._solvers.problems.sets import FactoredSet
from jaxjd._solvers.stopping_rule import StoppingRule

#: The paper's `τ_H`.
HESSIAN_FLOOR = 0.01
#: The paper stops when the RMS of the gradient is below `tol`, after at least `T_min` steps.
_RULE = StoppingRule(
    brisk_steps=math.inf, quadratic_gain=0, patience=math.inf, least_steps=10, most_nudges=0
)
#: Each golden section keeps 0.618 of the interval; these leave less than 1e-8 of it.
_NUM_SECTIONS = 39
_GOLDEN = (math.sqrt(5) - 1) / 2
_CRITERION = LogDet(orthogonal=True)


def loss(factors: FactoredSet) -> Array:
    """Return `½ Σ_k w_k Σ_i log d_ik` (equation 7)."""
    return _CRITERION.terms(factors.read()[0], factors.weights)[0]


def gradient(factors: FactoredSet) -> Array:
    """Return `F − F*`, whose strict lower triangle is the paper's `G` (equation 18)."""
    diagonals, contract = factors.read()
    return 2 * _CRITERION.tangent(contract(factors.weights / diagonals))


def hessian_diagonal(factors: FactoredSet) -> Array:
    """Return `H_lm = Σ_k w_k (d_mk / d_lk + d_lk / d_mk − 2)` (equation 29)."""
    return 2 * _CRITERION.rough_curvature(factors.read()[0], factors.weights).skew


def _line_search(factors: FactoredSet, direction: Array) -> Array:
    """Minimize the loss of `A + α (exp(E) A − A)` over α in [0, 1] by golden sections.

    Each diagonal is `d (1 + α (linear + α quadratic))`, so a trial costs O(KN).
    """
    diagonals = factors.read()[0]
    change = jnp.tensordot(expm1_skew(direction), factors.left, 1)
    linear = 2 * jnp.sum((change * factors.left.conj()).real, -1) / diagonals
    quadratic = jnp.sum(squared(change), -1) / diagonals

    def rise(alpha: Array) -> Array:
        return jnp.sum(factors.weights * jnp.log1p(alpha * (linear + alpha * quadratic)))

    Bracket = tuple[Array, Array, Array, Array]

    def section(_: Array, bracket: Bracket) -> Bracket:
        # `inside` lies 0.618 of the way from `far` to `near`; the probe mirrors it.
        near, far, inside, inside_rise = bracket
        probe = near + _GOLDEN * (far - near)
        probe_rise = rise(probe)
        better = probe_rise < inside_rise
        return (
            jnp.where(better, inside, probe),
            jnp.where(better, far, near),
            jnp.where(better, probe, inside),
            jnp.minimum(probe_rise, inside_rise),
        )

    zero = jnp.zeros((), diagonals.dtype)
    start = zero, zero + 1, zero + (1 - _GOLDEN), rise(zero + (1 - _GOLDEN))
    near, far, _, _ = loops.fori_loop(0, _NUM_SECTIONS, section, start)
    return 0.5 * (near + far)


def rotation(factors: FactoredSet, skew_gradient: Array) -> Array:
    """Return the rotation of one step (equations 30 to 34)."""
    direction = skew_gradient * (-1 / jnp.maximum(hessian_diagonal(factors), HESSIAN_FLOOR))
    direction = 0.5 * (direction - adjoint(direction))
    alpha = _line_search(factors, direction)
    return expm_skew(direction * jnp.log1p(alpha * (math.e - 1)))


class _State(NamedTuple):
    rows: Array
    factors: FactoredSet
    gradient: Array


def _read(state: _State) -> Reading:
    size = len(state.rows)
    error = jnp.sqrt(jnp.sum(squared(state.gradient)) / max(size * (size - 1), 1))
    return Reading(jnp.zeros_like(error), error)


def _start(_: Criterion, factors: FactoredSet) -> Start:
    state = _State(factors.origin(), factors, gradient(factors))
    return Start(None, state, _read(state))


def _step(criterion: Criterion, constants: None, state: _State, _: Array) -> tuple[_State, Reading]:
    transform = rotation(state.factors, state.gradient)
    factors = state.factors.transform(transform)
    state = _State(transform @ state.rows, factors, gradient(factors))
    return state, _read(state)


ITERATION = Iteration(_start, _step, _RULE)
