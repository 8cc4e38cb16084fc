"""One step for a Bingham-von Mises-Fisher distribution that changes before the next."""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.entry import entry_point
from jaxjd._numerics.linalg import ORTHONORMAL_TOLERANCE, gram_schmidt
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.sharding import on_any_mesh
from jaxjd.mcmc import _auxiliary, _matrix_fisher
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._matrix_bmf import StiefelTarget, bmf_potential
from jaxjd.mcmc._uniform_pool import UniformPool, with_pool
from jaxjd.random._no_derivative import without_derivative

#: With a quadratic term, the randomness of unused tries is a good part of a step's time. Three
#: tries leave at most 4% of the angles as they are.
_QUADRATIC_TRIES = 3


def _is_valid(X: Array, A: Array | None, b: Array | None, C: Array | None) -> Array:
    """Return whether traced arguments would have passed the checks of concrete ones."""
    passed = [jnp.isfinite(array) for array in (b, C) if array is not None]
    passed.append(abs(X.T @ X - np.eye(X.shape[1], dtype=X.dtype)) <= ORTHONORMAL_TOLERANCE)
    if A is not None:
        passed.append(checks.symmetric_entries(A))
    # One reduction, since each compiles to several kernels.
    return jnp.all(jnp.concatenate([array.ravel() for array in passed]))


@on_any_mesh
@functools.partial(jax.jit, static_argnums=0)
@own_settings
def _update(
    auxiliary: bool, key: Array, X: Array, A: Array | None, b: Array | None, C: Array | None
) -> Array:
    valid = _is_valid(X, A, b, C)
    # LAPACK's SVD may never return from an infinite entry.
    linear = None if C is None else jnp.where(valid, C, 0)
    potential = None if A is None else bmf_potential(A, b, linear)

    def move(pool: UniformPool) -> Array:
        if potential is not None and auxiliary:
            return _auxiliary.sweep(pool, potential, X.T, Scheme().max_tries).T
        if potential is not None:
            return StiefelTarget.of(potential).move(pool, X, Scheme(max_tries=_QUADRATIC_TRIES))[0]
        if linear is not None:
            return _matrix_fisher.sweep(pool, linear.T, X.T, Scheme().max_tries).T
        return gram_schmidt(pool.normal(*X.shape))

    return jnp.where(valid, with_pool(key, X.dtype, move), jnp.nan)


@entry_point
def update_matrix_bmf(
    key: Array,
    X: ArrayLike,
    A: ArrayLike | None = None,
    b: ArrayLike | None = None,
    C: ArrayLike | None = None,
    *,
    scheme: Literal["rotation", "auxiliary"] = "rotation",
) -> Array:
    """Take one Markov step from `X` under the density `etr(Cᵀ X + diag(b) Xᵀ A X)`.

    This is the step of `matrix_bmf` for Gibbs samplers whose parameters change at every step. It
    leaves the same distribution exactly invariant, but skips what pays only over many steps, so one
    key does not give the same draw in both. Without `A` it costs O(p² N).

    Parameters
    ----------
    key : PRNG key
        The source of randomness.
    X : (N, p)
        The current point, with p ≤ N orthonormal columns. For a batch use `jax.vmap`.
    A : (N, N) or (p, N, N), optional
        Symmetric, of any rank and sign: one matrix for all columns, or one for each. By default
        zero, which gives the matrix von Mises-Fisher distribution, or the uniform distribution
        without `C`.
    b : (p,), optional
        By default ones.
    C : (N, p), optional
        The linear term, by default zero.
    scheme : {"rotation", "auxiliary"}
        How a step deals with `A`. Both are exact. `"rotation"` rotates planes of its eigenvectors,
        and mixes well however widely the eigenvalues spread. `"auxiliary"` needs only Cholesky
        factors, and is quicker for a few columns. It mixes as well if the eigenvalues that the
        columns seek stand clear of the others. The steps that it needs grow with the width of the
        spectrum over that gap.

    Returns
    -------
    (N, p)
        The next point. It has no derivative. Input that raises a `ValueError` for its values in
        an eager call gives NaN under `jit`.

    See Also
    --------
    matrix_bmf : A kernel for fixed parameters, which prepares them once.
    jaxjd.random.uniform_stiefel : A start at random.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.mcmc import update_matrix_bmf
    >>> X = np.eye(3)[:, 1:]
    >>> for step, key in enumerate(jax.random.split(jax.random.key(0), 10)):
    ...     X = update_matrix_bmf(key, X, C=100 * step * np.eye(3, 2))
    >>> np.abs(X).round().tolist()
    [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]
    """
    checks.require_choice("scheme", scheme, "rotation", "auxiliary")
    key = arrays.as_key(key)
    if key.ndim:
        raise ValueError(f"key must be one key, but has shape {key.shape}; use jax.vmap")
    point, matrices, weights, linear = arrays.real_arrays(X=X, A=A, b=b, C=C)
    checks.require_axes("X", point, "N", "p")
    size, count = point.shape
    if count > size:
        raise ValueError(f"X must have shape (N, p) with p ≤ N, not {point.shape}; transpose it")
    checks.require_orthonormal("X", point)
    if matrices is not None:
        checks.require_shape("A", matrices, (size, size), (count, size, size))
        checks.require_symmetric("A", matrices)
    if weights is not None:
        checks.read_array("b", weights, point.dtype, (count,))
    if linear is not None:
        checks.read_array("C", linear, point.dtype, point.shape)
    # A square matrix can only rotate its own columns, which needs no decomposition anyway.
    update = functools.partial(_update, scheme == "auxiliary" and count < size)
    arguments = key, point, matrices, weights, linear
    return without_derivative("a Markov chain", update, *arguments)  # type: ignore[no-any-return]
