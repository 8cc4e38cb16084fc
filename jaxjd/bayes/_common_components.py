"""The posterior of common principal components."""

from typing import Literal

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxjd._arguments import checks
from jaxjd._arguments.arrays import first_index, is_traced, subscript
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.warning import warn_caller
from jaxjd.bayes._chains import Schedule
from jaxjd.bayes._diagnostics import warn_if_unreliable
from jaxjd.bayes._modes import search_each, warn_of_other_modes
from jaxjd.bayes._posterior import Posterior
from jaxjd.bayes._sampler import Sampler
from jaxjd.bayes._wishart_chains import Settings, WishartChains
from jaxjd.bayes._wishart_modes import survey
from jaxjd.mcmc._common_components import OWN_AXES, WishartModel

#: Fewer groups add up too little noise. With three, a 90% interval still covers 83% or more.
_FEWEST_GROUPS = 5
#: If noise makes up this share of the evidence, a 90% interval covers 80%.
_MOST_NOISE = 0.4


def _warn_if_flat_prior_misleads(variances: NDArray, freedom: NDArray) -> None:
    """Warn of two components whose sample variances differ largely by chance.

    Their angle has the posterior precision `Σ_k ν_k (log λ_ki − log λ_kj)²`, for `ν_k` degrees of
    freedom. Noise alone adds 4 to that for each group, which the flat prior takes for evidence.
    """
    logs, (count, size) = np.log(variances), variances.shape[-2:]
    precisions = (freedom[..., None, None] * (logs[..., None] - logs[..., None, :]) ** 2).sum(-3)
    close = (_MOST_NOISE * precisions < 4 * count) & ~np.tri(size, dtype=bool)
    if count >= _FEWEST_GROUPS and close.any():
        *outer, first, second = first_index(close)
        warn_caller(
            f"components {first} and {second} of {subscript('matrices', tuple(outer))} have nearly "
            f"equal variances in all {count} groups, so the default prior makes the intervals of "
            "their axes too narrow; pass prior_shape='learned'"
        )


@entry_point
def common_components(
    key: Array,
    matrices: ArrayLike,
    n_samples: ArrayLike,
    *,
    prior_shape: ArrayLike | Literal["learned"] = 0.0,
    prior_scale: ArrayLike = 0.0,
    init: Posterior | None = None,
    num_chains: int | None = None,
    num_warmup: int = 200,
    num_draws: int = 1000,
    thin: int = 1,
    progress: bool = False,
) -> Posterior:
    """Sample the principal axes that several sample covariances share, with their uncertainty.

    Group k is normal with the covariance `Bᵀ diag(λ_k) B`, so `(n_k − 1) C_k` is Wishart. Unlike in
    `diagonalize`, the noise of an entry grows with its variances, and no variance can be negative.

    Flury's estimator searches for modes from 64 starts. The chains start in the heaviest by
    Laplace's approximation, and jump between the modes by Metropolis's rule.

    Parameters
    ----------
    key : PRNG key
        One key, or one for each chain.
    matrices : (..., K, N, N)
        Unbiased sample covariances, as from `np.cov`. Without a `prior_scale` they must be
        positive definite.
    n_samples : (..., K) or float
        The number of independent samples behind each, which without a `prior_scale` must exceed
        N. For filtered signals that is fewer than their length.
    prior_shape : float or "learned"
        The shape of the inverse gamma prior of each eigenvalue. The default is flat in its
        logarithm, which makes the intervals too narrow for many groups whose eigenvalues lie close.
        `"learned"` fits the prior along with the axes: each eigenvalue lies near a level of its
        group times one of its axis, and the data say how near.
    prior_scale : float
        The scale of that prior, unless it is learned.
    init, num_chains, num_warmup, num_draws, thin, progress : optional
        How the chains run, as in `diagonalize`.

    Returns
    -------
    Posterior
        Of `"diagonalizer"` (N, N) and `"diagonals"` (K, N), aligned across draws and sorted by
        falling mean variance. Under a learned prior, `map` and `modes` are those for the median of
        its shape.

    Warns
    -----
    UserWarning
        If more than one mode matters, or if the default prior would mislead.

    See Also
    --------
    jaxjd.separation.cpc : Orthogonal axes that several groups share.
    jaxjd.bayes.diagonalize : The posterior for matrices with the same noise on every entry.
    jaxjd.mcmc.common_components : The kernel alone, for a loop of your own.

    References
    ----------
    B. Flury (1984). Common principal components in k groups.
    https://doi.org/10.1080/01621459.1984.10477108

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.bayes import common_components
    >>> matrices = [np.diag([9.0, 1]), np.diag([4.0, 2])]
    >>> posterior = common_components(jax.random.key(0), matrices, 200)
    >>> np.abs(posterior.mean["diagonalizer"]).round().tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    if learns := isinstance(prior_shape, str):
        checks.require_choice("prior_shape, unless it is a number,", prior_shape, "learned")
        if is_traced(prior_scale) or np.any(prior_scale):
            raise ValueError("a learned prior fits its own scale, so omit prior_scale")
    model = WishartModel.read(matrices, n_samples, 0.0 if learns else prior_shape, prior_scale)
    count, size, _ = np.shape(model.matrices)[-3:]
    shapes = {"diagonalizer": (size, size), "diagonals": (count, size)}
    schedule = Schedule.read(num_warmup, num_draws, thin, progress)
    found, found_axes = search_each(survey, None, model, OWN_AXES)
    sampler = Sampler(WishartChains, Settings(learns, found.modes.several()), shapes, schedule)
    posterior = sampler(key, num_chains, init, (model, found), (OWN_AXES, found_axes))
    warn_if_unreliable(
        posterior,
        "or expect two components with nearly equal variances; for singular covariances raise "
        "prior_scale",
    )
    warn_of_other_modes(posterior)
    if not (learns or is_traced(posterior) or np.any(model.prior_shape + model.prior_scale)):
        _warn_if_flat_prior_misleads(*jax.device_get((posterior.mean["diagonals"], model.freedom)))
    return posterior  # type: ignore[no-any-return]
