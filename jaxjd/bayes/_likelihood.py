"""The log-likelihood of each observation under one draw, for ArviZ's model comparison."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import multigammaln

Arrays = dict[str, NDArray]


def _equal_noise(draw: Arrays, observed: Arrays) -> NDArray:
    """An observation is a matrix."""
    rows, noise = draw["diagonalizer"], draw["noise_variance"]
    errors = observed["matrices"] - (rows.T * draw["diagonals"][:, None]) @ rows
    return -0.5 * (
        np.sum(errors**2, (1, 2)) / noise + observed["num_entries"] * np.log(2 * np.pi * noise)
    )


def _wishart(draw: Arrays, observed: Arrays) -> NDArray:
    """An observation is a sample covariance."""
    rows, values, matrices = draw["diagonalizer"], draw["diagonals"], observed["matrices"]
    half, size = observed["freedom"] / 2, len(rows)
    misfit = np.sum(np.log(values) + np.sum(rows @ matrices * rows, -1) / values, -1)
    volume = (half - (size + 1) / 2) * np.linalg.slogdet(matrices)[1]
    return volume + half * (size * np.log(half) - misfit) - multigammaln(half, size)


def _subspace(draw: Arrays, observed: Arrays) -> NDArray:
    """An observation is a snapshot. The linear model counts only its part outside the span."""
    data, noise, basis = observed["data"], observed["noise_variance"], draw["basis"]
    inside = data @ basis
    outside = np.sum((data - inside @ basis.T) ** 2, 1)
    total = outside / noise + (len(basis) - basis.shape[1]) * np.log(2 * np.pi * noise)
    if "gamma" in draw:
        variances = noise / draw["gamma"]
        total += np.sum(inside**2 / variances + np.log(2 * np.pi * variances), 1)
    return -0.5 * total


def _separation(draw: Arrays, observed: Arrays) -> NDArray:
    """An observation is a sample, with its sources integrated out."""
    mixing = draw["mixing"]
    root = np.linalg.cholesky(
        mixing @ draw["source_covariance"] @ mixing.T + draw["noise_covariance"]
    )
    errors = observed["data"] - draw["offset"] - observed["source_mean"] @ mixing.T
    white = errors @ np.linalg.inv(root).T
    return -0.5 * np.sum(white**2 + np.log(2 * np.pi), 1) - np.log(np.diagonal(root)).sum()


POINTWISE: dict[str, Callable[[Arrays, Arrays], NDArray]] = {
    "equal noise": _equal_noise,
    "wishart": _wishart,
    "subspace": _subspace,
    "separation": _separation,
}
