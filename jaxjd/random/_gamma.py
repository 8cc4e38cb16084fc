"""Gamma variables from ready-made normals and uniforms.

`jax.random.gamma` runs nested loops for one element after the other, which is slow to
compile and to run inside a sampler.
"""

import jax.numpy as jnp
from jax import Array

from jaxjd.random._rejection import first_number


def gammas_from(a: Array, normals: Array, uniforms: Array) -> Array:
    """Turn normals (tries, ...) and uniforms (tries + 1, ...) into Gamma(a) draws.

    A draw is Gamma(a + 1), after Marsaglia and Tsang (2000), times `U^(1/a)`. With
    `d = a + 2/3` and `t = x / sqrt(9 d)`, a try proposes `d (1 + t)³` and has the log
    acceptance ratio `3 d (log(1 + t) − t + t²/2 − t³/3)`. More than 95% are accepted.
    Where none is, the draw is NaN.
    """
    d = a + 2 / 3
    t = normals / jnp.sqrt(9 * d)
    ratios = 3 * d * (jnp.log1p(t) - t + t**2 * (0.5 - t / 3))
    chosen = first_number(jnp.where(uniforms[1:] < jnp.exp(ratios), t, jnp.nan))
    return d * (1 + chosen) ** 3 * jnp.exp(jnp.log(uniforms[0]) / a)


def propose_truncated_gamma(
    a: Array, rate: Array, lower: Array, upper: Array, choice: Array, place: Array
) -> tuple[Array, Array]:
    """Turn two uniforms into a proposal for a truncated gamma. About half or more are accepted.

    With `x = m exp(δ)` and `m` at the peak, the log density of `δ` is concave for every `a`:

        h(δ) = g δ − ρ (exp δ − 1 − δ),    ρ = rate · m,    g = a − ρ.

    The envelope is flat until `h` has fallen by about 1, and follows its tangents from there.
    Nothing is measured against the mass of the interval, which may underflow.
    """
    peak = jnp.clip(a / rate, lower, upper)
    rho = rate * peak
    g = jnp.where((peak > lower) & (peak < upper), 0, a - rho)

    def height(delta: Array) -> Array:
        return g * delta - rho * (jnp.expm1(delta) - delta)

    def side(sign: int, reach: Array, room: Array) -> tuple[Array, Array, Array]:
        """Return the end of the flat part, and the decay and the mass of the tail beyond it."""
        reach = jnp.minimum(reach, 1 / jnp.abs(g))
        end = sign * jnp.minimum(reach, room)
        decay = jnp.abs(g - rho * jnp.expm1(end))
        return end, decay, jnp.where(reach < room, jnp.exp(height(end)) / decay, 0)

    reach = jnp.sqrt(2 / rho) + 1 / rho
    left_room, right_room = jnp.log1p((peak - lower) / lower), jnp.log1p((upper - peak) / peak)
    left, left_decay, left_mass = side(-1, reach, left_room)
    right, right_decay, right_mass = side(1, jnp.log1p(reach), right_room)

    choice = choice * (left_mass + right_mass + right - left)
    in_left, in_tail = choice < left_mass, choice < left_mass + right_mass
    drop = -jnp.log1p(-place)
    tail = jnp.where(in_left, left - drop / left_decay, right + drop / right_decay)
    delta = jnp.where(in_tail, tail, left + place * (right - left))
    envelope = jnp.where(in_tail, height(jnp.where(in_left, left, right)) - drop, 0)
    outside = (delta < -left_room) | (delta > right_room)
    ratio = jnp.where(outside, -jnp.inf, height(delta) - envelope)
    return jnp.clip(peak * jnp.exp(delta), lower, upper), ratio
