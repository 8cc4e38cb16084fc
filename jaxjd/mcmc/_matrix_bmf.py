"""The Bingham-von Mises-Fisher distribution on matrices with orthonormal columns."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._numerics.linalg import hermitian_part, svd
from jaxjd._numerics.settings import own_settings
from jaxjd.mcmc import _blackjax, _columnwise
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._interface import as_algorithm, top_level
from jaxjd.mcmc._potential import Potential, flip_signs
from jaxjd.mcmc._rotations import Axes, turn_coordinates, turn_vectors
from jaxjd.mcmc._tempering import read_inverse_temperature
from jaxjd.mcmc._uniform_pool import UniformPool

SchemeName = Literal["rotation", "rejection", "slice", "grid"]


class StiefelTarget(NamedTuple):
    """A potential on the columns of (N, p) matrices, and what its sweeps need prepared.

    `axes` exist where all columns share a matrix. `mirror` is the unit combination of the
    columns that the linear term holds least firmly.
    """

    potential: Potential
    axes: Axes | None = None
    mirror: Array | None = None

    @staticmethod
    @jax.jit
    @own_settings
    def of(potential: Potential) -> "StiefelTarget":
        potential = potential._replace(matrices=hermitian_part(potential.matrices))
        axes = Axes.of(potential) if len(potential.matrices) == 1 else None
        linear = potential.linear
        if linear is None or len(linear) < linear.shape[1]:
            return StiefelTarget(potential, axes)
        return StiefelTarget(potential, axes, svd(linear, full_matrices=True)[0][:, -1])

    def logdensity(self, position: Array) -> Array:
        return self.potential.with_rows(position.shape[1])(position.T)

    def loglikelihood(self, position: Array) -> Array:
        return self.logdensity(position)

    def tempered(self, beta: Array | None) -> "StiefelTarget":
        if beta is None:
            return self
        matrices, weights, linear = self.potential
        linear = None if linear is None else beta * linear
        return self._replace(potential=Potential(matrices, beta * weights, linear))

    def move(self, pool: UniformPool, position: Array, scheme: Scheme) -> tuple[Array, Array]:
        potential, rows = self.potential.with_rows(position.shape[1]), position.T
        if scheme.name != "rotation":
            rows, num_capped = _columnwise.sweep(pool, potential, rows, scheme)
        elif self.axes is None or len(rows) == len(position):
            rows, num_capped = turn_vectors(pool, potential, rows, scheme.max_tries)
        else:
            rows, first = turn_coordinates(pool, potential, self.axes, rows, scheme.max_tries)
            rows, second = turn_vectors(pool, potential, rows, scheme.max_tries, len(rows))
            num_capped = first + second

        uniforms = pool.uniform(len(rows) + 1)
        rows = flip_signs(uniforms[1:], rows, potential.linear)
        if self.mirror is not None:
            # No rotation changes the sign of the determinant, and under a strong linear term
            # no single column may want to.
            mirrored = rows - 2 * jnp.outer(self.mirror, self.mirror @ rows)
            chance = jax.nn.sigmoid(potential(mirrored) - potential(rows))
            rows = jnp.where(uniforms[0] < chance, mirrored, rows)
        return rows.T, num_capped


def bmf_potential(A: AnyArray, b: AnyArray | None, C: AnyArray | None) -> Potential:
    """Return the potential of checked parameters of `matrix_bmf`."""
    weights: AnyArray = np.ones((1, 1), A.dtype) if b is None else b[:, None]
    if A.ndim == 3:
        weights = weights * np.eye(len(A), dtype=A.dtype)
    return Potential(A.reshape(-1, *A.shape[-2:]), weights, None if C is None else C.T)


@top_level
def matrix_bmf(
    A: ArrayLike | None,
    b: ArrayLike | None = None,
    C: ArrayLike | None = None,
    *,
    scheme: SchemeName = "rotation",
    max_tries: int | None = None,
    inverse_temperature: ArrayLike = 1.0,
) -> "_blackjax.SamplingAlgorithm":
    """Sample (N, p) matrices with orthonormal columns from `etr(Cᵀ X + diag(b) Xᵀ A X)`.

    Parameters
    ----------
    A : (N, N), (p, N, N) or None
        Symmetric, of any rank and sign: one matrix for all columns, or one for each. None gives
        the matrix von Mises-Fisher distribution.
    b : (p,), optional
        By default ones. If no argument fixes p ≤ N, the starting position does.
    C : (N, p), optional
        The linear term, by default zero.
    scheme : {"rotation", "rejection", "slice", "grid"}
        `"rotation"` draws plane rotations, at O(p N²) a step with one `A`. The others are the
        column-wise sweeps of Hoff (2009) with that scheme of `vector_bmf`, at O(p N³).
    max_tries : int, optional
        The cap on the proposals for one angle.
    inverse_temperature : float
        The power `β ≥ 0` of the density, which may be traced. Zero gives the uniform distribution.

    Returns
    -------
    blackjax.base.SamplingAlgorithm
        Its position is an (N, p) matrix with orthonormal columns.

    See Also
    --------
    update_matrix_bmf : One step, for parameters that change before the next.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.mcmc import matrix_bmf
    >>> kernel = matrix_bmf(np.diag([900.0, 500.0, 0.0]), b=[2.0, 1.0])
    >>> state = kernel.init(np.eye(3)[:, 1:])
    >>> for key in jax.random.split(jax.random.key(0), 10):
    ...     state, info = kernel.step(key, state)
    >>> np.abs(state.position).round().tolist()
    [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]
    """
    if A is None and C is None:
        raise ValueError(
            "A and C are both None; for the uniform distribution use random.uniform_stiefel"
        )
    matrices, weights, linear = arrays.real_arrays(A=A, b=b, C=C)
    if matrices is None:
        checks.require_axes("C", linear, "N", "p")
        matrices = np.zeros((len(linear),) * 2, linear.dtype)
    checks.require_axes("A", matrices, *("p", "N", "N")[-max(matrices.ndim, 2) :])
    checks.require_symmetric("A", matrices)
    size, dtype = matrices.shape[-1], matrices.dtype
    counts = {"A": len(matrices)} if matrices.ndim == 3 else {}
    if weights is not None:
        checks.require_axes("b", weights, "p")
        checks.require_finite("b", weights)
        counts["b"] = len(weights)
    if linear is not None:
        checks.require_axes("C", linear, "N", "p")
        counts["C"] = checks.read_array("C", linear, dtype, (size, linear.shape[1])).shape[1]
    if len(set(counts.values())) > 1 or max(counts.values(), default=0) > size:
        found = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"the number of columns must be one p ≤ N = {size}, but {found}")

    def read_position(position: ArrayLike) -> AnyArray:
        start = arrays.real_array("position", position, dtype)
        checks.require_axes("position", start, "N", "p")
        count = max(counts.values(), default=min(start.shape[1], size))
        checks.require_shape("position", start, (size, count))
        checks.require_orthonormal("position", start)
        return start

    target = StiefelTarget.of(bmf_potential(matrices, weights, linear))
    beta = read_inverse_temperature(inverse_temperature, dtype)
    return as_algorithm(target, beta, Scheme.read(scheme, max_tries), read_position)
