"""The log-likelihood of each observation under one draw, for ArviZ's model comparison.

Leaving an observation out must change the posterior little, so what belongs to that observation
alone is integrated out. Under an improper prior that leaves an arbitrary constant, which depends on
the unit of the data. Models with such a prior are not here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from jaxjd.bayes._matrix_fit import Fit
from jaxjd.mcmc._joint_diagonalization import DiagonalizationPrior, DiagonalizationTarget

Arrays = dict[str, NDArray]


def _matrix(draw: Arrays, observed: Arrays) -> NDArray:
    """An observation is a matrix, whose eigenvalues and two variances are integrated out."""
    prior = DiagonalizationPrior(*(observed[name] for name in DiagonalizationPrior._fields))
    entries, unit = observed["num_entries"], observed["unit"]
    # The residuals of matrices that are not symmetric include their skew parts.
    target: Any = observed["matrices"] / unit, 0, entries, prior, 1
    fit = Fit.of(DiagonalizationTarget(*target), draw["diagonalizer"])
    a, b, shape, scale = map(np.asarray, prior)
    constant = gammaln(a + entries / 2) - gammaln(a) - gammaln(shape) + a * np.log(b)
    constant += shape * np.log(scale) - entries / 2 * (np.log(2 * np.pi) + 2 * np.log(unit))
    return constant + fit.integrated()[0]  # type: ignore[no-any-return]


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
