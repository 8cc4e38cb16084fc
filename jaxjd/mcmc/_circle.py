"""Gibbs updates of angles `θ` that stand at zero, for the log density

    α cos 2θ + β sin 2θ + γ cos θ + δ sin θ.

They have no loop, take their randomness ready-made, and normalize as late as they can,
because XLA gives each root and quotient that is used twice a kernel of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd.mcmc._uniform_pool import UniformPool, to_normal
from jaxjd.random._rejection import first_number

Vector = tuple[Array, Array]

#: Added to a coefficient, so that a flat density has a mode too.
_NUDGE = 1e-15


class Noise(NamedTuple):
    """The randomness of rounds of angles: (rounds, tries, pairs) twice, then (rounds, pairs)."""

    cauchy: Array
    tests: Array
    normal: Array | None
    mirror: Array | None

    @classmethod
    def draw(cls, pool: UniformPool, rounds: int, tries: int, pairs: int, linear: bool) -> "Noise":
        """Draw it, without the last two fields unless there is a `linear` term."""
        cauchy = jnp.tan(jnp.pi * (pool.uniform(rounds, tries, pairs) - 0.5))
        tests = pool.uniform(rounds, tries, pairs)
        if not linear:
            return cls(cauchy, tests, None, None)
        return cls(
            cauchy, tests, to_normal(pool.uniform(rounds, pairs)), pool.uniform(rounds, pairs)
        )


def _unit(vector: Vector) -> Vector:
    scale = lax.rsqrt(vector[0] ** 2 + vector[1] ** 2)
    return vector[0] * scale, vector[1] * scale


def _turn(vector: Vector, tangent: Array) -> Vector:
    return vector[0] - vector[1] * tangent, vector[1] + vector[0] * tangent


def _half_von_mises(kappa: Array, noise: Noise) -> Array:
    """Draw the tangent of half a von Mises angle, or NaN if the tries run out.

    This is Best and Fisher's rejection from a wrapped Cauchy, which accepts at least 65%.
    """
    spread = 2 * kappa + jnp.sqrt(4 * kappa**2 + 1)
    s = 0.5 * (spread + 1) * (1 + noise.cauchy**2) / (spread + noise.cauchy**2)
    accepted = jnp.where(noise.tests < s * jnp.exp(1 - s), noise.cauchy, jnp.nan)
    return first_number(accepted) * lax.rsqrt(spread)


def draw_von_mises(noise: Noise, linear: Vector) -> tuple[Array, Array, Array]:
    """Return what `draw_angle` does, for a density without a quadratic term."""
    mode = linear[0] + _NUDGE, linear[1]
    tangent = _half_von_mises(jnp.sqrt(mode[0] ** 2 + mode[1] ** 2), noise)
    cosine, sine = _unit(_turn(_turn(mode, tangent), tangent))
    capped = jnp.isnan(tangent)
    return jnp.where(capped, 1, cosine), jnp.where(capped, 0, sine), capped


def draw_angle(
    noise: Noise, quadratic: Vector, linear: Vector | None
) -> tuple[Array, Array, Array]:
    """Return the cosine and the sine of the new angle, and where the tries ran out.

    Without a linear term the draw is exact up to a half turn. With one, the quadratic term
    `2κ (e·z)²` in `z = (cos θ, sin θ)` is made linear by a Gaussian auxiliary variable. That
    cannot cross between the two modes that `z` may have, so a reflection along `e` follows.
    """
    alpha, beta = quadratic[0] + _NUDGE, quadratic[1]
    kappa = jnp.sqrt(alpha**2 + beta**2)
    axis = jnp.where(alpha < 0, beta, kappa + alpha), jnp.where(alpha < 0, kappa - alpha, beta)
    if linear is None or noise.normal is None or noise.mirror is None:
        tangent = _half_von_mises(kappa, noise)
        cosine, sine = _unit(_turn(axis, tangent))
        capped = jnp.isnan(tangent)
        return jnp.where(capped, 1, cosine), jnp.where(capped, 0, sine), capped

    axis = _unit(axis)
    pull = 4 * kappa * axis[0] + 2 * jnp.sqrt(kappa) * noise.normal
    mode = linear[0] + pull * axis[0], linear[1] + pull * axis[1]
    cosine, sine, capped = draw_von_mises(noise, mode)

    along = cosine * axis[0] + sine * axis[1]
    gain = -2 * along * (linear[0] * axis[0] + linear[1] * axis[1])
    shift = jnp.where(noise.mirror < jax.nn.sigmoid(gain), 2 * along, 0)
    return cosine - shift * axis[0], sine - shift * axis[1], capped
