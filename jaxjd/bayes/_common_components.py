"""The posterior of common principal components."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd._arguments.entry import entry_point
from jaxjd._numerics.compensated import careful_congruence
from jaxjd._numerics.linalg import (
    epsilon,
    hermitian_part,
    identity_like,
    magnitude,
    negative_level,
    power_of_two,
)
from jaxjd._solvers.api import diagonalize
from jaxjd.bayes._alignment import align
from jaxjd.bayes._chains import Keys, Schedule, read_earlier, run_chains
from jaxjd.bayes._diagnostics import diagnose, warn_if_chains_disagree
from jaxjd.bayes._joint_turns import MOST_AXES_BY_SWEEPS, JointlyTurned
from jaxjd.bayes._posterior import Posterior, best_draw, mean_of_draws
from jaxjd.bayes._sampler import Sampler
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._common_components import OWN_AXES, WishartModel

#: The starts from which the highest mode is sought.
_STARTS = 8


def _highest_mode(model: WishartModel) -> Array:
    """Return the axes of highest density. A chain would stay in whichever mode it began in.

    With the eigenvalues integrated out, the density is Flury's likelihood of matrices with a ridge.
    """
    matrices, freedom, shape, scale = lax.stop_gradient(model)
    size, sizes = matrices.shape[-1], magnitude(matrices, (1, 2))
    # A faint prior must still lift a singular matrix above its rounding.
    least = 2 * negative_level(size, epsilon(matrices.dtype)) * size * sizes * (scale > 0)
    ridges = jnp.maximum(2 * scale / freedom[:, None, None], least)
    lifted, weights = matrices + ridges * identity_like(matrices), shape + freedom / 2
    return diagonalize(lifted, orthogonal=True, weights=weights, n_starts=_STARTS).diagonalizer


def _run(schedule: Schedule, keys: Array, model: WishartModel, _: None, earlier: Any) -> Any:
    # In the frame of the mode the weak components keep their digits in single precision.
    frame, unit = _highest_mode(model), power_of_two(magnitude(model.matrices))
    target = model._replace(
        matrices=hermitian_part(careful_congruence(frame, model.matrices / unit)),
        prior_scale=model.prior_scale / unit,
    )
    if earlier is not None:
        earlier = {
            "diagonalizer": earlier["diagonalizer"] @ frame.T,
            "diagonals": earlier["diagonals"] / unit,
        }
    (draws, logdensity), num_capped, _ = run_chains(
        keys,
        target if len(frame) <= MOST_AXES_BY_SWEEPS else JointlyTurned(target),
        earlier or (lambda _: target.position_at(identity_like(frame))),
        Scheme(),
        schedule,
        lambda position: (position, target.logdensity(position)),
    )
    return draws["diagonalizer"] @ frame, draws["diagonals"], logdensity, num_capped, frame, unit


def _summarize(record: Any) -> Posterior:
    rows, diagonals, logdensity, num_capped, frame, unit = record
    rows, diagonals, mean_rows = align(rows, diagonals, frame)
    diagnostics = diagnose({"diagonalizer": rows, "diagonals": diagonals})
    draws = {"diagonalizer": rows, "diagonals": diagonals * unit}
    return Posterior(
        draws=draws,
        mean={"diagonalizer": mean_rows, "diagonals": mean_of_draws(diagonals) * unit},
        map=best_draw(draws, logdensity),
        logdensity=logdensity,
        num_capped=num_capped,
        aligned={},
        **diagnostics._asdict(),
    )


@entry_point
def common_components(
    key: Array,
    matrices: ArrayLike,
    n_samples: ArrayLike,
    *,
    prior_shape: ArrayLike = 0.0,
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
    The chains start at the highest mode that several runs of Flury's estimator find.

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
    prior_shape, prior_scale : float
        The inverse gamma prior of each eigenvalue. The default is flat in its logarithm.
    init, num_chains, num_warmup, num_draws, thin, progress : optional
        How the chains run, as in `diagonalize`.

    Returns
    -------
    Posterior
        Of `"diagonalizer"` (N, N) and `"diagonals"` (K, N), aligned across draws and sorted by
        falling mean variance.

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
    model = WishartModel.read(matrices, n_samples, prior_shape, prior_scale)
    count, size, _ = np.shape(model.matrices)[-3:]
    shapes = {"diagonalizer": (size, size), "diagonals": (count, size)}
    earlier, num_chains = read_earlier(init, num_chains, shapes, model.matrices.dtype)
    schedule = Schedule.read(num_warmup, num_draws, thin, progress)
    posterior = Sampler(_run, _summarize, schedule)(
        Keys.read(key, num_chains), model, OWN_AXES, None, earlier
    )
    warn_if_chains_disagree(
        posterior.rhat,
        "or expect two components with nearly equal variances; for singular covariances raise "
        "prior_scale",
    )
    return posterior  # type: ignore[no-any-return]
