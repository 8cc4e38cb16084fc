"""Sets of matrices, the solvers under test, and plain NumPy measures of a result."""

import functools

import numpy as np
import pytest

import jaxjd

COUNT, SIZE = 6, 5


def _full_rank_jadoc(matrices, **options):
    return jaxjd.jadoc(
        matrices, rank=options.get("n_components") or np.shape(matrices)[-1], **options
    )


SOLVERS = {
    "logdet": jaxjd.diagonalize,
    "flury": functools.partial(jaxjd.diagonalize, orthogonal=True),
    "wedge": functools.partial(jaxjd.diagonalize, criterion="least_squares"),
    "jade": functools.partial(jaxjd.diagonalize, criterion="least_squares", orthogonal=True),
    "pham": jaxjd.pham,
    "jacobi": jaxjd.jacobi,
    "jadoc": _full_rank_jadoc,
    "ffdiag": jaxjd.ffdiag,
    "uwedge": jaxjd.uwedge,
    "acdc": jaxjd.acdc,
}
ORTHOGONAL = {"flury", "jade", "jacobi", "jadoc"}
every_solver = pytest.mark.parametrize("name", SOLVERS)


def adjoint(matrix):
    return np.conj(np.swapaxes(matrix, -1, -2))


def normal(rng, shape, complex_=False):
    return (
        rng.normal(size=shape) + 1j * rng.normal(size=shape) if complex_ else rng.normal(size=shape)
    )


def exact_set(seed, count=COUNT, size=SIZE, *, orthogonal=True, complex_=False):
    rng = np.random.default_rng(seed)
    mixing = normal(rng, (size, size), complex_)
    if orthogonal:
        mixing = np.linalg.qr(mixing)[0]
    return (mixing * rng.uniform(0.1, 2, (count, 1, size))) @ adjoint(mixing), mixing


def noisy_set(seed, count=COUNT, size=SIZE, *, noise=0.1, complex_=False):
    factors = normal(np.random.default_rng(seed + 1), (count, size, size), complex_)
    return (
        exact_set(seed, count, size, complex_=complex_)[0]
        + noise * factors @ adjoint(factors) / size
    )


def transformed(rows, matrices):
    rows = np.asarray(rows)
    return rows @ matrices @ adjoint(rows)


def off_rms(matrices):
    return np.sqrt(np.mean(np.abs(matrices[:, ~np.eye(matrices.shape[-1], dtype=bool)]) ** 2))


def logdet_loss(matrices, weights=None):
    gaps = np.log(np.einsum("kii->ki", matrices).real).sum(1) - np.linalg.slogdet(matrices)[1]
    return 0.5 * np.average(gaps, weights=weights)
