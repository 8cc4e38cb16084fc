"""Linear algebra in NumPy, or by the differentiable functions of `_numerics` of the same names."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays.dispatch import on_host
from jaxjd._numerics import eigenspace, linalg
from jaxjd._numerics.eigenspace import Spectrum


def spectrum_of(matrix: AnyArray) -> Spectrum:
    """Return the eigenvalues and eigenvectors of a Hermitian matrix, from the largest down."""
    if not on_host(matrix):
        return Spectrum.of(matrix)
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    return Spectrum(values[::-1], vectors[:, ::-1], 0)  # type: ignore[arg-type]


def leading_basis(count: int, matrix: AnyArray, spectrum: Spectrum) -> AnyArray:
    if on_host(matrix):
        return spectrum.vectors[:, :count]
    return eigenspace.leading_basis(count, matrix, spectrum)


def leading_bases(count: int, matrices: AnyArray) -> AnyArray:
    """Return `leading_basis` for each of a stack of matrices."""
    if on_host(matrices):
        return np.linalg.eigh(matrices)[1][..., : -count - 1 : -1]
    of_one = functools.partial(eigenspace.leading_basis, count)
    return jax.vmap(of_one)(matrices, Spectrum.of(matrices))


def gram_schmidt(columns: AnyArray) -> AnyArray:
    if not on_host(columns):
        return linalg.gram_schmidt(columns)
    basis, triangle = np.linalg.qr(columns)
    return np.where(np.diagonal(triangle).real < 0, -basis, basis)


def facing(basis: AnyArray, reference: AnyArray) -> AnyArray:
    if not on_host(basis):
        return eigenspace.facing(basis, reference)
    return basis @ gram_schmidt(basis.conj().T @ reference)


def inverse_cholesky(matrix: AnyArray) -> AnyArray:
    """Return the inverse of the Cholesky factor, or NaN if there is none."""
    if not on_host(matrix):
        return linalg.inverse_cholesky(matrix)
    try:
        return np.linalg.inv(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def inner_products(left: AnyArray, right: AnyArray) -> AnyArray:
    """Return `L R*` for stacks of few rows, without a conjugated copy."""
    if on_host(left):
        return np.vecdot(right[..., None, :, :], left[..., None, :])
    return left @ linalg.adjoint(right)


def running_sums(values: AnyArray) -> AnyArray:
    """Return the sums of the first 0, 1, ... n rows. `np.cumsum` is slow on long rows."""
    if not on_host(values):
        return jnp.cumulative_sum(values, axis=0, include_initial=True)
    sums = np.zeros((len(values) + 1, *values.shape[1:]), values.dtype)
    for before, row, after in zip(sums, values, sums[1:], strict=False):
        np.add(before, row, after)
    return sums
