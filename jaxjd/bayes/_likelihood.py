"""The log-likelihood of each observation under one draw, for ArviZ's model comparison.

Leaving an observation out must change the posterior little, so what belongs to that observation
alone is integrated out. Under an improper prior that leaves an arbitrary constant, which depends on
the unit of the data. Models with such a prior are not here.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp

Arrays = dict[str, NDArray]

#: The trapezoid rule in `log v²` then has steps below the width of the integrand, up to M = 50.
_NODES = np.linspace(0, 1, 256)[:, None]
#: The integrand is truncated where its logarithm has fallen by about this much.
_DEPTH = 20


def _matrix(draw: Arrays, observed: Arrays) -> NDArray:
    """An observation is a matrix, whose eigenvalues and two variances are integrated out.

    With the energy `P` of its M fitted eigenvalues and the residual energy `R`, its n entries are
    left with a density in proportion to `(1 + v²)^(−M/2) (b + R/2 + P / 2(1 + v²))^(−a − n/2)`.
    """
    rows, matrices = draw["diagonalizer"], observed["matrices"] / observed["unit"]
    values = np.sum(rows @ matrices * rows, -1)
    power = np.sum(values**2, 1)
    residual = np.sum((matrices - (rows.T * values[:, None]) @ rows) ** 2, (1, 2))
    a, b, half = observed["noise_shape"], observed["noise_scale"], observed["num_entries"] / 2
    shape, scale = observed["variance_shape"], observed["variance_scale"]

    least = np.log(scale / (shape + len(rows) / 2 + _DEPTH))
    most = np.log(1 + scale / shape + half * power / (2 * b + residual))
    span = most + _DEPTH / np.minimum(shape + len(rows) / 2, _DEPTH**0.5) - least
    spreads = np.exp(least + _NODES * span)
    heights = shape * np.log(scale / spreads) - scale / spreads - len(rows) / 2 * np.log1p(spreads)
    heights -= (a + half) * np.log(b + 0.5 * (residual + power / (1 + spreads)))
    constant = gammaln(a + half) - gammaln(a) - gammaln(shape) + a * np.log(b)
    constant -= half * (np.log(2 * np.pi) + 2 * np.log(observed["unit"]))
    return constant + logsumexp(heights, 0) + np.log(span * _NODES[1])  # type: ignore[no-any-return]


def _snapshot(draw: Arrays, observed: Arrays) -> NDArray:
    """An observation is a snapshot of the covariance model."""
    data, noise, basis = observed["data"], observed["noise_variance"], draw["basis"]
    inside, variances = data @ basis, noise / draw["gamma"]
    outside = np.sum((data - inside @ basis.T) ** 2, 1)
    total = outside / noise + (len(basis) - basis.shape[1]) * np.log(2 * np.pi * noise)
    return -0.5 * (total + np.sum(inside**2 / variances + np.log(2 * np.pi * variances), 1))


def _sample(draw: Arrays, observed: Arrays) -> NDArray:
    """An observation is a sample, with its sources integrated out."""
    mixing = draw["mixing"]
    root = np.linalg.cholesky(
        mixing @ draw["source_covariance"] @ mixing.T + draw["noise_covariance"]
    )
    errors = observed["data"] - draw["offset"] - observed["source_mean"] @ mixing.T
    white = errors @ np.linalg.inv(root).T
    return -0.5 * np.sum(white**2 + np.log(2 * np.pi), 1) - np.log(np.diagonal(root)).sum()


_POINTWISE = {"matrices": _matrix, "subspace": _snapshot, "separation": _sample}


def pointwise_of(model: str | None, draws: Arrays) -> Callable[[Arrays, Arrays], NDArray] | None:
    """Return the function for a posterior's `model`, if there is a valid one."""
    return None if model == "subspace" and "gamma" not in draws else _POINTWISE.get(model or "")
