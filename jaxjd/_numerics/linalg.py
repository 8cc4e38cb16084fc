"""Small dense linear algebra shared by the solvers and the samplers."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from jaxjd._numerics.settings import own_settings

_Result = TypeVar("_Result")

#: How far the inner products of a basis that a user calls orthonormal may be off.
ORTHONORMAL_TOLERANCE = 1e-3
#: Three passes reach a condition number of one over the machine epsilon.
_BASIS_PASSES = 3
#: OpenBLAS factors smaller matrices on the calling thread.
_LEAST_THREADED_CHOLESKY = 64


def epsilon(dtype: DTypeLike) -> float:
    """Return the machine epsilon of a real or complex dtype."""
    return float(jnp.finfo(dtype).eps)


def is_single(dtype: DTypeLike) -> bool:
    """Return whether a real or complex dtype has single precision."""
    return bool(jnp.finfo(dtype).bits == 32)


def asymmetry_level(dtype: DTypeLike) -> float:
    """Return the relative asymmetry put down to rounding, which may have been in float32."""
    return float(max(epsilon(dtype) ** 0.5, 1e-5))


def singular_level(size: int, eps: float) -> float:
    """Return the eigenvalue below which a matrix with unit diagonal counts as singular.

    The lower limit catches null spaces that were blurred in single precision, as by an
    average reference, before the covariances were computed in double precision.
    """
    return max((size + 4) * eps, 1e-12)


def negative_level(size: int, eps: float) -> float:
    """Return how far below zero rounding may push an eigenvalue, relative to the largest."""
    return max(4 * size * eps, 1e-6)


def generic_matrix(rows: int, columns: int, dtype: DTypeLike) -> np.ndarray:
    """Return a fixed matrix that lines up with no structure that data are likely to have."""
    return np.sin(np.arange(1, rows * columns + 1) ** 1.5).reshape(rows, columns).astype(dtype)


def to_precision(tree: _Result, real: DTypeLike) -> _Result:
    """Cast the real and complex arrays of a pytree to the precision of the dtype `real`."""

    def convert(array: Array) -> Array:
        if jnp.iscomplexobj(array):
            return array.astype(jnp.promote_types(real, jnp.complex64))
        return array.astype(real) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)  # type: ignore[no-any-return]


def adjoint(matrix: Array) -> Array:
    """Return the conjugate transpose over the last two axes."""
    return matrix.swapaxes(-1, -2).conj()


def hermitian_part(matrix: Array) -> Array:
    """Return `(A + A*) / 2`."""
    return 0.5 * (matrix + adjoint(matrix))


def diagonal(matrix: Array) -> Array:
    """Return the diagonal of square matrices, as a slice, which XLA fuses better than a gather."""
    *batch, size, _ = matrix.shape
    return lax.slice_in_dim(matrix.reshape(*batch, size * size), 0, None, size + 1, -1)


def off_diagonal(matrix: Array) -> Array:
    """Return `matrix` with zeros on its diagonal."""
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), 0, matrix)


def identity_like(matrix: Array) -> Array:
    """Return the identity with as many rows as `matrix` and its dtype."""
    return jnp.eye(matrix.shape[-2], dtype=matrix.dtype)


def squared(values: Array) -> Array:
    """Return `|x|²`, with a derivative that is finite at zero."""
    if jnp.iscomplexobj(values):
        return values.real**2 + values.imag**2
    return values**2


def inner(left: Array, right: Array) -> Array:
    """Return the real inner product of two real or complex arrays."""
    return jnp.sum((left.conj() * right).real)


def magnitude(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Return the largest absolute value, or 1 where all are zero, as a constant.

    Dividing by it brings data in any unit into a range where squares are safe.
    """
    largest = jnp.max(jnp.abs(lax.stop_gradient(values)), axis, keepdims=axis is not None)
    return jnp.where(largest > 0, largest, 1)


@own_settings
def nan_unless(good: Array, values: Array) -> Array:
    """Return `values` where they are `good`, and NaN with NaN derivatives elsewhere."""
    return values * jnp.where(good, 1, jnp.nan).astype(values.dtype)


def divide_by_real(values: Array, divisor: Array) -> Array:
    """Divide without the squares of a complex division, which can overflow."""
    if jnp.iscomplexobj(values):
        return lax.complex(values.real / divisor, values.imag / divisor)
    return values / divisor


def unit_rows(matrix: Array) -> Array:
    """Scale the last axis to unit norm without overflow or underflow."""
    matrix = matrix * (1 / magnitude(matrix, -1))
    return matrix * lax.rsqrt(jnp.sum(squared(matrix), -1, keepdims=True))


def first_largest(values: Array, axis: int) -> Array:
    """Return `argmax` with its axis kept, in NumPy or in JAX. With NaN it is the last index.

    JAX cannot lower its own `argmax` of float64 once a `jax.enable_x64` around it has ended.
    """
    xp, count = values.__array_namespace__(), values.shape[axis]
    places = xp.moveaxis(
        xp.arange(count, dtype=np.int32).reshape(-1, *(1,) * (values.ndim - 1)), 0, axis
    )
    return xp.where(values == values.max(axis, keepdims=True), places, count - 1).min(
        axis, keepdims=True
    )


def largest_entries(rows: Array) -> Array:
    """Return ones where the largest entry of each row is, and zeros elsewhere."""
    largest = jnp.argmax(squared(lax.stop_gradient(rows)), -1)
    return jax.nn.one_hot(largest, rows.shape[-1], dtype=rows.dtype)


def leading_signs(rows: Array) -> Array:
    """Return the sign (..., 1) of the largest entry of each real row, in NumPy or in JAX."""
    xp = rows.__array_namespace__()
    return xp.sign(xp.take_along_axis(rows, abs(rows).argmax(-1)[..., None], -1))


def fixed_rotations(count: int, size: int, dtype: DTypeLike) -> np.ndarray:
    """Return the identity, and then the first of one fixed sequence of uniform rotations."""
    # NumPy promises that only this generator gives the same numbers in every version.
    draws = np.random.RandomState(0).standard_normal((count - 1, size, size, 2))
    is_complex = np.dtype(dtype).kind == "c"
    bases, triangles = np.linalg.qr(draws @ [1, 1j] if is_complex else draws[..., 0])
    signs = np.sign(np.diagonal(triangles, 0, 1, 2).real)
    return np.concatenate([np.eye(size)[None], bases * signs[:, None]]).astype(dtype)


def fix_phases(rows: Array, references: Array | None = None) -> Array:
    """Make the largest entry of each row real and positive, or its product with a reference."""
    references = largest_entries(rows) if references is None else references
    pivot = jnp.sum(rows * references.conj(), -1, keepdims=True)
    pivot = jnp.where(squared(pivot) == 0, 1, pivot)
    return rows * (pivot.conj() * lax.rsqrt(squared(pivot)))


def weighted_sum(weights: Array, matrices: Array) -> Array:
    """Return `Σ w_k C_k`."""
    return jnp.tensordot(weights.astype(matrices.dtype), matrices, 1)


def congruence(rows: Array, matrices: Array) -> Array:
    """Return `B C_k B*` for a stack (K, N, N)."""
    images = jnp.tensordot(matrices, adjoint(rows), 1)
    return jnp.broadcast_to(rows, (len(matrices), *rows.shape)) @ images


def power_of_two(values: Array) -> Array:
    """Round positive values down to powers of two, by which scaling is exact."""
    layout = jnp.finfo(values.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), f"int{layout.bits}")
    return lax.bitcast_convert_type(bits >> layout.nmant << layout.nmant, values.dtype)


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor, NaN where `matrix` is not positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def inverse_cholesky(matrix: Array) -> Array:
    """Return the lower triangular `W` with `W A W* = I`."""
    return solve_triangular(
        cholesky(matrix), jnp.broadcast_to(identity_like(matrix), matrix.shape), lower=True
    )


def small_inverse_cholesky(matrix: Array) -> Array:
    """Return `inverse_cholesky`, without the triangular solve that wakes OpenBLAS's threads.

    The factor of `[[A, I], [I, c I]]` has `W*` below that of `A`, for any `c` above `‖A⁻¹‖`.
    """
    size, identity = len(matrix), np.eye(len(matrix), dtype=matrix.dtype)
    if 2 * size >= _LEAST_THREADED_CHOLESKY:
        return inverse_cholesky(matrix)
    border = np.kron([[0, 1], [1, jnp.finfo(matrix.dtype).max / 4]], identity).astype(matrix.dtype)
    return adjoint(cholesky(jnp.pad(matrix, (0, size)) + border)[size:, :size])


def cholesky_diagonal(matrix: Array) -> Array:
    """Return the diagonal of `cholesky`. The transpose is the layout that LAPACK reads."""
    return diagonal(cholesky(jnp.swapaxes(matrix, -1, -2))).real


@jax.custom_jvp
def logdet(matrix: Array) -> Array:
    """Return the log determinant of positive definite matrices."""
    return 2 * jnp.sum(jnp.log(cholesky_diagonal(matrix)), -1)


@logdet.defjvp
def _logdet_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = jnp.linalg.inv(primals[0])
    return logdet(primals[0]), jnp.sum((inverse.conj() * tangents[0]).real, (-2, -1))


def falling_eigh(matrix: Array) -> tuple[Array, Array]:
    """Return eigenvalues from the largest down, and their eigenvectors in columns."""
    # Negating sorts without a copy, and the adjoint is the layout that LAPACK reads.
    values, vectors = jnp.linalg.eigh(-adjoint(matrix), symmetrize_input=False)
    return -values, vectors


def _plain_qr(columns: Array) -> tuple[Array, Array]:
    basis, triangle = jnp.linalg.qr(columns)
    return basis, triangle


@own_settings
def _qr_by_matmuls(columns: Array) -> tuple[Array, Array]:
    """Return `_plain_qr` of tall matrices, whose `Q` cuSOLVER would form one matrix at a time.

    The reflectors `I − τ v v*` multiply to `I − V T V*`, where `T⁻¹` has the strict upper triangle
    of `V* V`, and `1 / τ` on its diagonal (Puglisi, 1992). A reflector with `τ = 0` is left out.
    """
    packed, scales = jnp.linalg.qr(columns, "raw")
    packed, count, skipped = packed.mT, scales.shape[-1], (scales == 0)[..., None, :]
    leading = jnp.eye(packed.shape[-2], count, dtype=packed.dtype)
    vectors = jnp.where(skipped, 0, jnp.tril(packed, -1) + leading)
    inverse = jnp.triu(adjoint(vectors) @ vectors, 1)
    inverse += leading[:count] / jnp.where(skipped, 1, scales[..., None, :])
    basis = leading - vectors @ solve_triangular(inverse, adjoint(vectors[..., :count, :]))
    return basis, jnp.triu(packed[..., :count, :])


@jax.custom_jvp
def _qr(columns: Array) -> tuple[Array, Array]:
    return lax.platform_dependent(columns, cuda=_qr_by_matmuls, default=_plain_qr)  # type: ignore[no-any-return]


# JAX's own rule is traced after `own_settings` has ended, and does not ask for it.
@_qr.defjvp
@own_settings
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    return jax.jvp(_plain_qr, primals, tangents)


def row_basis(rows: Array) -> Array:
    """Return orthonormal rows that span those of (..., M, N) matrices of any condition.

    An accelerator runs a batch of Cholesky factorizations at once, but a batch of QR or singular
    value decompositions one by one. A ridge keeps the factor finite, and each pass divides the
    condition number by about the root of one over that ridge (Fukaya and others, 2020). Rows that
    are exactly dependent come out shorter.
    """
    ridge = 4 * rows.shape[-2] * epsilon(rows.dtype) * identity_like(rows)
    for _ in range(_BASIS_PASSES):
        rows = jnp.nan_to_num(unit_rows(rows))
        rows = solve_triangular(cholesky(rows @ adjoint(rows) + ridge), rows, lower=True)
    return reorthonormalize(rows)


def right_inverse(rows: Array) -> Array:
    """Return the inverse of a matrix with independent rows, or its pseudo-inverse if it is wide."""
    if rows.shape[0] == rows.shape[1]:
        return jnp.linalg.inv(rows)
    basis = adjoint(row_basis(rows))
    return basis @ jnp.linalg.inv(rows @ basis)


def nearest_orthonormal(rows: Array) -> Array:
    """Return `polar_factor` of a square matrix, or some unitary one if it is nearly singular."""
    vectors = falling_eigh(rows @ adjoint(rows))[1]
    return vectors @ row_basis(adjoint(vectors) @ rows)


def _svd_on_cpu(matrix: Array, **options: Any) -> Any:
    """Call LAPACK in a way that cannot hang. A matrix that is not finite gives NaN.

    jaxlib 0.9.2 hands a batch to XLA's threads, and waits for them on one of those same threads, so
    all of them can end up waiting. Its QR algorithm uses no threads. With either algorithm, LAPACK
    can loop for ever on an infinite entry.
    """
    algorithm = lax.linalg.SvdAlgorithm.QR if jax.__version_info__ < (0, 11) else None
    finite = jnp.isfinite(matrix).all((-2, -1), keepdims=True)
    parts = lax.linalg.svd(jnp.where(finite, matrix, 0), algorithm=algorithm, **options)
    # Unlike a second `where`, this term makes the derivatives NaN too.
    zero_or_nan = (nan_unless(finite, jnp.zeros_like(matrix)) * matrix).real.sum((-2, -1))

    def marked(part: Array) -> Array:
        own_axes = range(zero_or_nan.ndim, part.ndim)
        return part + lax.expand_dims(zero_or_nan, own_axes).astype(part.dtype)

    return jax.tree.map(marked, parts)


def svd(matrix: Any, *, full_matrices: bool = False, compute_uv: bool = True) -> Any:
    """Return the singular value decomposition in NumPy or in JAX, by default the thin one."""
    options: dict[str, Any] = {"full_matrices": full_matrices, "compute_uv": compute_uv}
    if isinstance(matrix, np.ndarray):
        return np.linalg.svd(matrix, **options)
    return lax.platform_dependent(
        matrix,
        cpu=functools.partial(_svd_on_cpu, **options),
        default=functools.partial(lax.linalg.svd, **options),
    )


def pseudo_inverse(matrix: Any) -> Any:
    """Return `pinv` by way of `svd`. Singular values at the level of its rounding count as zero."""
    xp, (left, singular, right) = matrix.__array_namespace__(), svd(matrix)
    rounding = max(matrix.shape[-2:]) * epsilon(matrix.dtype) * singular[..., :1]
    singular = xp.where(singular > rounding, singular, np.inf)
    return adjoint(right) / singular[..., None, :] @ adjoint(left)


def polar_factor(matrix: Array) -> Array:
    """Return the matrix with orthonormal rows or columns that is nearest to `matrix`."""
    xp = matrix.__array_namespace__()
    # NumPy raises an error for NaN.
    left, _, right = svd(xp.nan_to_num(matrix))
    return left @ right + 0 * matrix


def gram_schmidt(columns: Array) -> Array:
    """Return the `Q` of `A = Q R` in which `R` has a positive diagonal."""
    basis, triangle = _qr(columns)
    return jnp.where(diagonal(triangle).real[..., None, :] < 0, -basis, basis)


def reorthonormalize(rows: Array) -> Array:
    """Square the orthonormality error of nearly orthonormal rows (one Newton-Schulz step)."""
    return 1.5 * rows - 0.5 * (rows @ adjoint(rows)) @ rows


def orthonormality_error(rows: Array) -> Array:
    """Return the largest entry of `|B B* − I|`."""
    return jnp.max(jnp.abs(rows @ adjoint(rows) - identity_like(rows)), (-2, -1))


def cholesky_orthonormalize(rows: Array) -> Array:
    """Return the Gram-Schmidt basis of well-conditioned rows, by a Cholesky factor."""
    # Solving from the right on the transpose is the layout that LAPACK reads.
    factor = cholesky((rows @ adjoint(rows)).T)
    return lax.linalg.triangular_solve(
        factor, rows.T, lower=True, transpose_a=True, conjugate_a=True
    ).T
