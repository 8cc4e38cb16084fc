"""Sets of matrices, the solvers under test, and plain NumPy measures of a result."""

import functools

import numpy as np
import pytest

import jaxjd

COUNT, SIZE = 6, 5


def _full_rank_jadoc(matrices, **options):
    rank = options.get("n_components") or np.shape(matrices)[-1]
    return jaxjd.jadoc(matrices, **{"rank": rank} | options)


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


def each(names, thorough=("acdc",)):
    """Run a test for each of `names`. AC-DC is not in the engine, so it has to compile."""
    marks = {name: pytest.mark.thorough if name in thorough else () for name in names}
    return pytest.mark.parametrize("name", [pytest.param(one, marks=marks[one]) for one in names])


every_solver = each(SOLVERS)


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


def nearly_exact_set(seed, count, size, noise, *, orthogonal, complex_=False, definite=True):
    """Return a set whose components are coupled by about `noise`, and its mixing matrix."""
    rng = np.random.default_rng(seed)
    left, right = np.linalg.qr(normal(rng, (2, size, size), complex_))[0]
    mixing = left if orthogonal else left * np.geomspace(1, 10, size) @ right
    powers = rng.uniform(0.1 if definite else -2, 2, (count, 1, size))
    errors = normal(rng, (count, size, size), complex_)
    sources = powers * np.eye(size) + noise * (errors + adjoint(errors))
    return mixing @ sources @ adjoint(mixing), mixing


def hard_set(seed, orthogonal, *, log_fall=0, log_gap=0, log_common=None, noise=0.1):
    """Return a set in float32 with what makes real ones hard.

    Its spectrum falls by `10**log_fall`, its two weakest components have profiles that differ by
    `10**log_gap`, and `10**log_common` times the identity is added to its components.
    """
    rng = np.random.default_rng(seed)
    spectrum, powers = np.logspace(0, -log_fall, SIZE), rng.uniform(0.1, 2, (COUNT, SIZE))
    powers[:, -1] = powers[:, -2] * (1 + 0.3 * 10.0**log_gap * rng.uniform(-1, 1, COUNT))
    spectrum[-1] = spectrum[-2]
    factors = rng.normal(size=(COUNT, SIZE, SIZE))
    sources = powers[:, None] * np.eye(SIZE) + noise * 10.0**log_gap * factors @ factors.mT / SIZE
    common = (0 if log_common is None else 10.0**log_common) * np.eye(SIZE)
    mixing = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0] * np.sqrt(spectrum)
    matrices = mixing @ sources @ mixing.T + (common if orthogonal else mixing @ common @ mixing.T)
    return (0.5 * (matrices + matrices.mT)).astype("f4")


def degrees_off(rows, reference, matrices=None):
    """Return the largest angle between one of the `rows` and the nearest of `reference`.

    With `matrices`, angles between the components count too, if they are larger.
    """
    rows, reference = np.asarray(rows, complex), np.asarray(reference, complex)
    metrics = [np.eye(rows.shape[-1])]
    metrics += [] if matrices is None else [np.mean(np.asarray(matrices, complex), -3)]

    def least_cosine(metric):
        ours, theirs = (np.abs(np.sum(one @ metric * one.conj(), -1)) for one in (rows, reference))
        cosines = np.abs(rows @ metric @ adjoint(reference))
        return (cosines / np.sqrt(ours[..., None] * theirs[..., None, :])).max(-1).min(-1)

    return np.degrees(np.arccos(np.min([least_cosine(one) for one in metrics], 0).clip(0, 1)))


def transformed(rows, matrices):
    rows = np.asarray(rows)
    return rows @ matrices @ adjoint(rows)


def off_rms(matrices):
    return np.sqrt(np.mean(np.abs(matrices[:, ~np.eye(matrices.shape[-1], dtype=bool)]) ** 2))


def logdet_loss(matrices, weights=None):
    gaps = np.log(np.einsum("kii->ki", matrices).real).sum(1) - np.linalg.slogdet(matrices)[1]
    return 0.5 * np.average(gaps, weights=weights)
