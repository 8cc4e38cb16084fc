"""Hamiltonian moves that rotate all common axes at once.

Real covariances are far from diagonal in any common axes. That ties the angles of the pairs
together, so the posterior has valleys tens of times longer than one pair alone can move. A Gibbs
sweep crosses them by a random walk, and a trajectory goes along them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import loops
from jaxjd._numerics.exponential import polynomial_rotation
from jaxjd._numerics.linalg import identity_like, reorthonormalize
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._common_components import Position, WishartModel
from jaxjd.mcmc._uniform_pool import UniformPool

#: Up to this many axes, sweeps alone mix well, and a trajectory is not worth compiling.
MOST_AXES_BY_SWEEPS = 8
#: Even an angle that the data leave free is not wider than about half a radian.
_LEAST_MASS = 4
#: The longest leapfrog step, times the fourth root of the number of angles.
_STEP = 1.4


class JointlyTurned(NamedTuple):
    """A `Target`: a trajectory of the axes with the eigenvalues integrated out, and then a sweep.

    The matrices of the `model` are in the axes of its mode. A step rotates those coordinates, so
    its masses hold whatever the order and the signs of the rows.
    """

    model: WishartModel

    def logdensity(self, position: Position) -> Array:
        return self.model.logdensity(position)

    def masses(self) -> Array:
        """Return the curvature that each angle would have if the matrices were diagonal."""
        shapes, scales = self.model.conditional(identity_like(self.model.matrices))
        ratios = scales[:, :, None] / scales[:, None]
        return _LEAST_MASS + 2 * jnp.sum(shapes[:, :, None] * (ratios + ratios.mT - 2), 0)

    def _force(self, rows: Array) -> Array:
        """Return the slope of the log density in each angle of `B ← B exp(E)`."""
        model, images = self.model, self.model.images(rows)
        shapes, scales = model.conditional(rows)
        pulls = rows.T @ jnp.sum((model.freedom[:, None] * shapes / scales)[..., None] * images, 0)
        return pulls.T - pulls

    def _glide(self, pool: UniformPool, start: Array) -> Array:
        size, masses = len(start), self.masses()
        noise, (jitter, test) = pool.normal(size, size), pool.uniform(2)
        first = (noise - noise.T) * jnp.sqrt(masses / 2)
        step = _STEP * (size * (size - 1) / 2) ** -0.25 * (0.4 + 0.6 * jitter)

        def leap(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, momenta = state
            # The first and the last kick are halves, and the rows rest after the last.
            momenta += jnp.where(index % size == 0, 0.5, 1) * step * self._force(rows)
            return rows @ polynomial_rotation(step * (index < size) * momenta / masses), momenta

        rows, last = loops.fori_loop(0, size + 1, leap, (start, first))
        # A trajectory that has run wild ends in NaN, and is refused.
        rows = reorthonormalize(rows)
        (shapes, before), (_, after) = map(self.model.conditional, (start, rows))
        gain = (
            jnp.sum(shapes * jnp.log(before / after)) + jnp.sum((first**2 - last**2) / masses) / 4
        )
        return jnp.where(test < jnp.exp(gain), rows, start)

    def move(self, pool: UniformPool, position: Position, scheme: Scheme) -> tuple[Position, Array]:
        rows = self._glide(pool, reorthonormalize(position["diagonalizer"]))
        return self.model.move(pool, position | {"diagonalizer": rows}, scheme)
