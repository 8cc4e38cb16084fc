"""The three ways to update one coordinate `±cos φ` of a unit vector, the rest being `±sin φ u`.

With both signs summed out, the angle in [0, π/2] has the density

    sin^(N − 2) φ · exp(a cos² φ) · cosh(c cos φ) · cosh(d sin φ).

That is log-concave in `cos² φ`, so it has one mode, and any staircase through the mode that
takes its heights from the inner edges lies above it. Angles are measured from the mode,
which keeps the digits that matter at high concentration.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._numerics import loops
from jaxjd.mcmc._algorithm import Scheme, keep_unless_accepted

#: The edges of the grid, as shares of the way from the mode to either end. Cells shrink
#: toward the mode, so that some of them fit the peak however narrow it is.
_SHARES = 2.0 ** (-0.5 * np.arange(52))


class CoordinateAngle(NamedTuple):
    """The exponent N − 2, then `a`, `|c|` and `|d|`."""

    power: int
    a: Array
    c: Array
    d: Array

    def mode(self) -> Array:
        """Find the mode by bisection on the slope in `cos² φ`."""

        def halve(_: Array, bracket: Array) -> Array:
            angle, step = bracket
            cosine, sine = jnp.cos(angle), jnp.sin(angle)
            rising = 2 * self.a + self.c * jnp.tanh(self.c * cosine) / cosine
            falling = self.d * jnp.tanh(self.d * sine) / sine + self.power / sine**2
            return jnp.stack([jnp.where(rising > falling, angle - step, angle + step), step / 2])

        start = jnp.array([np.pi / 4, np.pi / 8], self.a.dtype)
        return loops.fori_loop(0, min(jnp.finfo(start.dtype).nmant - 2, 36), halve, start)[0]

    def log_ratio(self, mode: Array, offset: Array) -> Array:
        """Return the log density at `mode + offset`, less that at `mode`."""

        def log_cosh_change(value: Array, change: Array) -> Array:
            tails = jnp.exp(-2 * jnp.abs(value + change)), jnp.exp(-2 * value)
            return change + jnp.log((1 + tails[0]) / (1 + tails[1]))

        chord, middle = 2 * jnp.sin(offset / 2), mode + offset / 2
        cosine, cosine_change = jnp.cos(mode), -chord * jnp.sin(middle)
        sine, sine_change = jnp.sin(mode), chord * jnp.cos(middle)
        ratio = -self.a * jnp.sin(offset) * jnp.sin(2 * middle)
        ratio += log_cosh_change(self.c * cosine, self.c * cosine_change)
        ratio += log_cosh_change(self.d * sine, self.d * sine_change)
        if self.power == 0:
            return ratio
        return ratio + self.power * jnp.log1p(jnp.maximum(sine_change / sine, -1))


def _on_grid(
    angle_law: CoordinateAngle, mode: Array, current: Array, uniforms: Array, scheme: Scheme
) -> tuple[Array, Array]:
    """Propose from the staircase, and correct that by rejection or by a Metropolis step."""
    shares = jnp.asarray(_SHARES, mode.dtype)
    edges = jnp.concatenate([-mode * shares, 0 * shares[:1], (np.pi / 2 - mode) * shares[::-1]])
    at_edges = angle_law.log_ratio(mode, edges)
    heights = jnp.concatenate([at_edges[1 : len(shares) + 1], at_edges[len(shares) : -1]])
    masses = jnp.cumsum(jnp.exp(heights) * jnp.diff(edges))

    choices, places, tests = uniforms
    cells = jnp.sum(masses[:-1] <= choices[:, None] * masses[-1], -1)
    proposals = edges[cells] + places * (edges[cells + 1] - edges[cells])
    ratios = angle_law.log_ratio(mode, proposals) - heights[cells]
    if scheme.name == "rejection":
        return keep_unless_accepted(proposals, ratios, tests, current)
    own_ratio = angle_law.log_ratio(mode, current) - heights[jnp.sum(edges[1:-1] <= current)]
    offset, _ = keep_unless_accepted(proposals[:1], ratios[:1] - own_ratio, tests[:1], current)
    return offset, jnp.bool_(False)


def _by_slice(
    angle_law: CoordinateAngle, mode: Array, current: Array, uniforms: Array
) -> tuple[Array, Array]:
    """Shrink the whole interval toward the current point until a draw lies in the slice."""
    level = angle_law.log_ratio(mode, current) + jnp.log(uniforms[1, 0])
    Carry = tuple[Array, Array, Array, Array, Array]

    def shrink(carry: Carry) -> Carry:
        tries, low, high, _, _ = carry
        offset = low + uniforms[0, tries] * (high - low)
        low, high = (
            jnp.where(offset < current, offset, low),
            jnp.where(offset < current, high, offset),
        )
        return tries + 1, low, high, offset, angle_law.log_ratio(mode, offset) >= level

    start = jnp.int32(0), -mode, np.pi / 2 - mode, current, jnp.bool_(False)
    *_, offset, found = loops.while_loop(
        lambda c: (c[0] < uniforms.shape[1]) & ~c[4], shrink, start
    )
    return jnp.where(found, offset, current), ~found


def update_angle(
    angle_law: CoordinateAngle, angle: Array, uniforms: Array, scheme: Scheme
) -> tuple[Array, Array]:
    """Return the new angle, from uniforms (3, tries), and whether the tries ran out."""
    mode = angle_law.mode()
    if scheme.name == "slice":
        offset, capped = _by_slice(angle_law, mode, angle - mode, uniforms)
    else:
        offset, capped = _on_grid(angle_law, mode, angle - mode, uniforms, scheme)
    return mode + offset, capped
