"""The pure pieces of the solvers, for people who write their own loops.

They take leading batch axes and check shapes. They do not check values, rescale their
input or report a status: that is what the solvers add.

Examples
--------
Twenty steps of JADOC:

>>> import jax, jax.numpy as jnp, jaxjd
>>> from jaxjd.kernels import jadoc_factors, jadoc_loss, jadoc_update
>>> matrices = jaxjd.simulate.rotated(jax.random.key(0), 4, 8, 0.9).matrices
>>> factors = jadoc_factors(matrices)
>>> rows = jax.lax.fori_loop(0, 20, lambda _, rows: jadoc_update(rows, factors), jnp.eye(8))
>>> bool(jadoc_loss(rows, factors) < jadoc_loss(jnp.eye(8), factors))
True
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.entry import entry_point
from jaxjd._numerics import exponential, linalg
from jaxjd._numerics.settings import own_settings
from jaxjd._numerics.units import shares_or_nan
from jaxjd._parallel.sharding import on_any_mesh
from jaxjd._solvers.contracts import Problem
from jaxjd._solvers.iterations import jadoc_paper as jadoc
from jaxjd._solvers.iterations import pham, sweeps
from jaxjd._solvers.problems.criteria import LogDet
from jaxjd._solvers.problems.semidefinite import Semidefinite
from jaxjd._solvers.problems.sets import FactoredSet

__all__ = [
    "JadocFactors",
    "expm_skew",
    "jadoc_factors",
    "jadoc_gradient",
    "jadoc_hessian_diagonal",
    "jadoc_loss",
    "jadoc_update",
    "pham_pair_transform",
    "pham_sweep",
]


class JadocFactors(NamedTuple):
    """The matrices `L_k L_k* + λ I` that JADOC diagonalizes.

    Attributes
    ----------
    factors : (..., N, K, S)
        `L_k` is `factors[:, k]`, so that `B L` for all k is one matmul.
    ridge : (...)
        `λ`.
    weights : (..., K)
        They sum to 1.

    See Also
    --------
    jadoc_factors : The function that returns it.
    """

    factors: Array
    ridge: Array
    weights: Array


def _batched(signature: str) -> Callable[[Callable], Callable]:
    """Compile a function of single problems, for any batch axes."""
    return lambda function: on_any_mesh(
        jax.jit(own_settings(jnp.vectorize(function, signature=signature)))
    )


def _read_set(matrices: ArrayLike, weights: ArrayLike | None) -> tuple[Array, Array]:
    stack = arrays.float_array("matrices", matrices)
    arrays.require_stack(stack)
    shares = checks.read_weights(weights, stack.shape[-3], stack.dtype)
    checks.require_broadcast(matrices=stack.shape[:-3], weights=shares.shape[:-1])
    return stack, shares


@on_any_mesh
@functools.partial(jax.jit, static_argnums=0)
@own_settings
def _factors(rank: int, *given: Array) -> JadocFactors:
    kind = Semidefinite(LogDet(orthogonal=True), rank)

    @functools.partial(jnp.vectorize, signature="(k,n,n),(k),()->(n,k,s),(),(k)")
    def factorize(matrices: Array, weights: Array, regularization: Array) -> tuple[Array, ...]:
        weights = shares_or_nan(weights)
        problem = Problem(linalg.hermitian_part(matrices), weights, regularization, matrices)
        findings = kind.examine(problem, None)
        factors = kind.search_set(problem, findings)
        usable = findings.usable | (weights == 0)
        return jnp.where(usable[None, :, None], factors.left, jnp.nan), factors.ridge, weights

    return JadocFactors(*factorize(*jax.lax.stop_gradient(given)))


@entry_point
def jadoc_factors(
    matrices: ArrayLike,
    *,
    rank: int | None = None,
    regularization: ArrayLike = 1.0,
    weights: ArrayLike | None = None,
) -> JadocFactors:
    """Truncate each matrix to its leading eigenvalues, and find JADOC's ridge (equations 4 and 6).

    Parameters
    ----------
    matrices : (..., K, N, N)
        Positive semidefinite. An indefinite matrix gets NaN factors.
    rank : int, optional
        The number S of eigenvalues to keep, by default `ceil(N / K)`.
    regularization : float
        The ridge `λ_0`, in units of the mean eigenvalue.
    weights : (..., K), optional
        The weight of each matrix.

    Returns
    -------
    JadocFactors
        No derivative passes through the factors.

    See Also
    --------
    jadoc_update : A step on these factors.
    jaxjd.jadoc : The whole solver, and the paper that the equations are from.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.kernels import jadoc_factors
    >>> factors = jadoc_factors([np.diag([4.0, 1]), np.diag([1.0, 4])])
    >>> factors.factors.shape
    (2, 2, 1)
    """
    stack, shares = _read_set(matrices, weights)
    count, size, _ = stack.shape[-3:]
    rank = arrays.as_count("rank", math.ceil(size / count) if rank is None else rank, most=size)
    return _factors(
        rank, stack, shares, arrays.real_array("regularization", regularization, shares.dtype)
    )


def _at(function: Callable[[Array, FactoredSet], Array], result: str) -> Callable[..., Array]:
    """Compile a function of `B` and the transformed factors `B L`."""

    @_batched(f"(n,n),(n,k,s),(),(k)->{result}")
    def evaluate(rows: Array, factors: Array, ridge: Array, weights: Array) -> Array:
        return function(rows, FactoredSet(factors, None, ridge, weights).transform(rows))

    return lambda rows, factors: evaluate(jnp.asarray(rows), *factors)


_loss = _at(lambda _, factors: jadoc.loss(factors), "()")
_gradient = _at(lambda _, factors: jnp.tril(jadoc.gradient(factors), -1), "(n,n)")
_hessian_diagonal = _at(lambda _, factors: jadoc.hessian_diagonal(factors), "(n,n)")
_update = _at(
    lambda rows, factors: jadoc.rotation(factors, jadoc.gradient(factors)) @ rows, "(n,n)"
)


@entry_point
def jadoc_loss(diagonalizer: ArrayLike, factors: JadocFactors) -> Array:
    """Return `½ Σ_k w_k Σ_i log d_ik`, with `d_ik = λ + Σ_j |B L_k|²_ij` (equation 7).

    Parameters
    ----------
    diagonalizer : (..., N, N)
        `B`, with orthonormal rows.
    factors : JadocFactors
        The result of `jadoc_factors`.

    Returns
    -------
    (...)
        The loss, which differs from `Solution.loss` by a constant.

    See Also
    --------
    jadoc_gradient : Its gradient.
    jaxjd.jadoc : The whole solver, and the paper that the equations are from.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.kernels import jadoc_factors, jadoc_loss
    >>> factors = jadoc_factors([np.diag([4.0, 1]), np.diag([1.0, 4])])
    >>> turned = np.array([[0.6, 0.8], [-0.8, 0.6]])
    >>> bool(jadoc_loss(np.eye(2), factors) < jadoc_loss(turned, factors))
    True
    """
    return _loss(diagonalizer, factors)


@entry_point
def jadoc_gradient(diagonalizer: ArrayLike, factors: JadocFactors) -> Array:
    """Return the gradient at `E = 0` of the loss of `exp(E − E*) B` (equation 18).

    Parameters
    ----------
    diagonalizer : (..., N, N)
        `B`, with orthonormal rows.
    factors : JadocFactors
        The result of `jadoc_factors`.

    Returns
    -------
    (..., N, N)
        Strictly lower triangular, like `E`. On complex input it is the direction of steepest
        ascent, which is the conjugate of what `jax.grad` returns.

    See Also
    --------
    jadoc_loss : The loss.
    jaxjd.jadoc : The whole solver, and the paper that the equations are from.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.kernels import jadoc_factors, jadoc_gradient
    >>> factors = jadoc_factors([np.diag([4.0, 1]), np.diag([1.0, 4])])
    >>> float(abs(jadoc_gradient(np.eye(2), factors)).max())
    0.0
    """
    return _gradient(diagonalizer, factors)


@entry_point
def jadoc_hessian_diagonal(diagonalizer: ArrayLike, factors: JadocFactors) -> Array:
    """Return `H_lm = Σ_k w_k (d_mk / d_lk + d_lk / d_mk − 2)` (equation 29).

    Parameters
    ----------
    diagonalizer : (..., N, N)
        `B`, with orthonormal rows.
    factors : JadocFactors
        The result of `jadoc_factors`.

    Returns
    -------
    (..., N, N)
        The curvature in each plane of rotation, before a floor is applied.

    See Also
    --------
    jadoc_gradient : The gradient that a step divides by this.
    jaxjd.jadoc : The whole solver, and the paper that the equations are from.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.kernels import jadoc_factors, jadoc_hessian_diagonal
    >>> factors = jadoc_factors([np.diag([4.0, 1]), np.diag([1.0, 4])])
    >>> round(float(jadoc_hessian_diagonal(np.eye(2), factors)[1, 0]), 2)
    0.76
    """
    return _hessian_diagonal(diagonalizer, factors)


@entry_point
def jadoc_update(diagonalizer: ArrayLike, factors: JadocFactors) -> Array:
    """Take one step of JADOC's Algorithm 1, line search included (equations 30 to 35).

    Parameters
    ----------
    diagonalizer : (..., N, N)
        `B`, with orthonormal rows.
    factors : JadocFactors
        The result of `jadoc_factors`.

    Returns
    -------
    (..., N, N)
        The rotated `B`.

    See Also
    --------
    jadoc_factors : The factors that it takes.
    jaxjd.jadoc : The whole solver, and the paper that the equations are from.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.kernels import jadoc_factors, jadoc_loss, jadoc_update
    >>> factors = jadoc_factors([np.diag([4.0, 1]), np.diag([1.0, 4])])
    >>> turned = np.array([[0.96, 0.28], [-0.28, 0.96]])
    >>> bool(jadoc_loss(jadoc_update(turned, factors), factors) < jadoc_loss(turned, factors))
    True
    """
    return _update(diagonalizer, factors)


@_batched("(k,2,2),(k)->(2,2)")
def _pair_transform(blocks: Array, weights: Array) -> Array:
    weights = shares_or_nan(weights)
    pair = pham.pair_transform(blocks[:, 0, 0].real, blocks[:, 1, 1].real, blocks[:, 0, 1], weights)
    return jnp.stack(pair).reshape(2, 2)


@entry_point
def pham_pair_transform(blocks: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
    """Return the transform that Pham's algorithm applies to one pair of rows.

    It diagonalizes `P = Σ w_k U_k / U_k[0, 0]` and `Q = Σ w_k U_k / U_k[1, 1]`.

    Parameters
    ----------
    blocks : (..., K, 2, 2)
        The positive definite blocks `U_k` of that pair.
    weights : (..., K), optional
        The weight of each matrix.

    Returns
    -------
    (..., 2, 2)
        A matrix of determinant 1, whose first row has the smaller ratio of `P` to `Q`.

    See Also
    --------
    pham_sweep : This transform, applied to every pair.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.kernels import pham_pair_transform
    >>> blocks = np.array([[[2.0, 1], [1, 2]], [[5, 1], [1, 1]]])
    >>> rows = pham_pair_transform(blocks)
    >>> bool(abs(rows @ blocks @ rows.T)[:, 0, 1].max() < 1e-5)
    True
    """
    stack, shares = _read_set(blocks, weights)
    checks.require_shape("blocks", stack, (*stack.shape[:-2], 2, 2))
    return _pair_transform(stack, shares)  # type: ignore[no-any-return]


@_batched("(m,n),(k,m,m),(k)->(m,n),(k,m,m)")
def _sweep(rows: Array, transformed: Array, weights: Array) -> tuple[Array, Array]:
    dtype = jnp.result_type(rows, transformed)
    stack = jnp.moveaxis(transformed, 0, -1).astype(dtype)
    stack, rows = sweeps.sweep(
        pham.pair_transform, stack, rows.astype(dtype), shares_or_nan(weights)
    )
    return rows, jnp.moveaxis(stack, -1, 0)


@entry_point
def pham_sweep(
    diagonalizer: ArrayLike, transformed: ArrayLike, *, weights: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Apply Pham's transform once to every pair of rows, in round-robin order.

    Parameters
    ----------
    diagonalizer : (..., M, N)
        `B`.
    transformed : (..., K, M, M)
        The matrices `B C_k B*`.
    weights : (..., K), optional
        The weight of each matrix.

    Returns
    -------
    diagonalizer : (..., M, N)
        `B` after the sweep.
    transformed : (..., K, M, M)
        The matrices after the sweep.

    See Also
    --------
    jaxjd.pham : The whole solver, which repeats this sweep.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.kernels import pham_sweep
    >>> rows, transformed = pham_sweep(np.eye(2), [[[2.0, 1], [1, 2]], [[5, 1], [1, 1]]])
    >>> bool(abs(transformed[:, 0, 1]).max() < 1e-5)
    True
    """
    rows = arrays.float_array("diagonalizer", diagonalizer)
    return _sweep(rows, *_read_set(transformed, weights))  # type: ignore[no-any-return]


_expm_skew = _batched("(n,n)->(n,n)")(exponential.expm_skew)


@entry_point
def expm_skew(generator: ArrayLike) -> Array:
    """Return the exponential of skew-Hermitian matrices, by matrix products alone.

    Parameters
    ----------
    generator : (..., N, N)
        `E`, with `E* = −E`.

    Returns
    -------
    (..., N, N)
        The unitary matrix `exp(E)`.

    See Also
    --------
    jadoc_update : The step that rotates a basis by such an exponential.

    Examples
    --------
    >>> from jaxjd.kernels import expm_skew
    >>> round(float(expm_skew([[0, 1.0], [-1.0, 0]])[0, 0]), 4)  # the cosine of 1
    0.5403
    """
    array = arrays.float_array("generator", generator)
    checks.require_axes("generator", array, "N", "N", batch=True)
    return _expm_skew(array)  # type: ignore[no-any-return]
