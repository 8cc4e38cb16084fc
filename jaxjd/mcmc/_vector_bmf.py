"""The Bingham-von Mises-Fisher distribution on the sphere, one coordinate at a time."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._numerics import loops
from jaxjd._numerics.linalg import falling_eigh, hermitian_part, unit_rows
from jaxjd._numerics.settings import own_settings
from jaxjd.mcmc import _blackjax
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._coordinate_angle import CoordinateAngle, update_angle
from jaxjd.mcmc._interface import as_algorithm, top_level
from jaxjd.mcmc._potential import flip_signs
from jaxjd.mcmc._tempering import read_inverse_temperature
from jaxjd.mcmc._uniform_pool import UniformPool, to_normal


def noise_shape(size: int, scheme: Scheme) -> tuple[int, int]:
    """Return the shape of the uniforms of one sweep on a sphere in `size` dimensions."""
    return size, 3 + 3 * scheme.max_tries


class SphereTarget(NamedTuple):
    """`exp(xᵀ A x + cᵀ x)`: the spectrum of `A`, and `c` in its eigenbasis."""

    values: Array
    vectors: Array
    linear: Array

    @staticmethod
    @jax.jit
    @own_settings
    def of(matrix: Array, linear: Array) -> "SphereTarget":
        values, vectors = falling_eigh(hermitian_part(matrix))
        return SphereTarget(values, vectors, linear @ vectors)

    def logdensity(self, position: Array) -> Array:
        point = position @ self.vectors
        return point @ (self.values * point + self.linear)

    def loglikelihood(self, position: Array) -> Array:
        return self.logdensity(position)

    def tempered(self, beta: Array | None) -> "SphereTarget":
        if beta is None:
            return self
        return self._replace(values=beta * self.values, linear=beta * self.linear)

    def move(self, pool: UniformPool, position: Array, scheme: Scheme) -> tuple[Array, Array]:
        return self.sweep(pool.uniform(*noise_shape(len(position), scheme)), position, scheme)

    def sweep(self, noise: Array, position: Array, scheme: Scheme) -> tuple[Array, Array]:
        """Update each coordinate in the eigenbasis, given the direction of the others."""
        size = len(position)
        signs, spare = noise[:, :2], to_normal(noise[:, 2])
        if size == 1:
            linear = self.vectors @ self.linear
            return flip_signs(signs[0, 0], jnp.sign(position), linear), jnp.int32(0)

        def update(point: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            index, uniforms, signs = given
            here = jnp.arange(size) == index
            rest = jnp.where(here, 0, point)
            length = jnp.linalg.norm(rest)
            # On an axis the others have no direction, and any will do.
            direction = unit_rows(jnp.where(here | (length > 0), rest, spare))
            angle_law = CoordinateAngle(
                size - 2,
                (self.values[index] - self.values) @ direction**2,
                jnp.abs(self.linear[index]),
                jnp.abs(self.linear @ direction),
            )
            angle = jnp.arctan2(length, jnp.abs(point[index]))
            angle, capped = update_angle(angle_law, angle, uniforms, scheme)
            parts = jnp.stack([here * jnp.cos(angle), direction * jnp.sin(angle)])
            return jnp.sum(flip_signs(signs, parts, self.linear), 0), capped

        uniforms = noise[:, 3:].reshape(size, 3, -1)
        point, capped = loops.scan(
            update, position @ self.vectors, (jnp.arange(size), uniforms, signs)
        )
        return self.vectors @ point, jnp.sum(capped, dtype=jnp.int32)


@top_level
def vector_bmf(
    A: ArrayLike,
    c: ArrayLike | None = None,
    *,
    scheme: Literal["rejection", "slice", "grid"] = "rejection",
    max_tries: int | None = None,
    inverse_temperature: ArrayLike = 1.0,
) -> "_blackjax.SamplingAlgorithm":
    """Sample unit vectors (N,) with density proportional to `exp(xᵀ A x + cᵀ x)`.

    A step updates each coordinate in the eigenbasis of `A`, and costs O(N²).

    Parameters
    ----------
    A : (N, N)
        Symmetric, of any rank and sign.
    c : (N,), optional
        The linear term, by default zero.
    scheme : {"rejection", "slice", "grid"}
        How a coordinate is drawn. The grid is corrected by a Metropolis step, so all are exact.
    max_tries : int, optional
        The cap on the proposals for one coordinate.
    inverse_temperature : float
        The power `β ≥ 0` of the density, which may be traced. Zero gives the uniform distribution.

    Returns
    -------
    blackjax.base.SamplingAlgorithm
        Its position is a unit vector (N,).

    See Also
    --------
    jaxjd.random.bingham : Independent draws of the Bingham distribution.
    jaxjd.random.von_mises_fisher : Independent draws of the von Mises-Fisher distribution.
    jaxjd.mcmc.matrix_bmf : A kernel for matrices with orthonormal columns.

    References
    ----------
    P. D. Hoff (2009). Simulation of the matrix Bingham-von Mises-Fisher distribution.
    https://doi.org/10.1198/jcgs.2009.07177

    Section 3.1 of M. Zhong and M. Girolami (2012).
    https://doi.org/10.48550/arXiv.1206.4666

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.mcmc import vector_bmf
    >>> kernel = vector_bmf(np.diag([5.0, 1, 0]))
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(np.eye(3)[0]))
    >>> round(float(np.linalg.norm(state.position)), 4)
    1.0
    """
    matrix, linear = arrays.real_arrays(A=A, c=c)
    checks.require_axes("A", matrix, "N", "N")
    checks.require_symmetric("A", matrix)
    size, dtype = len(matrix), matrix.dtype
    linear = checks.read_array("c", jnp.zeros(size) if c is None else linear, dtype, (size,))

    def read_position(position: ArrayLike) -> AnyArray:
        point = checks.read_array("position", position, dtype, (size,))
        checks.require_unit_norm("position", point)
        return point

    chosen = Scheme.read(scheme, max_tries, rotation=False)
    beta = read_inverse_temperature(inverse_temperature, dtype)
    return as_algorithm(SphereTarget.of(matrix, linear), beta, chosen, read_position)
