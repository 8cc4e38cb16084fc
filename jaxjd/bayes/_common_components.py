"""The posterior of common principal components."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd._numerics.compensated import careful_congruence
from jaxjd._numerics.linalg import hermitian_part, magnitude, power_of_two
from jaxjd._numerics.settings import own_settings
from jaxjd._solvers.api import diagonalize
from jaxjd.bayes._alignment import align
from jaxjd.bayes._chains import Schedule, chain_keys, over_problems, read_earlier, run_chains
from jaxjd.bayes._diagnostics import diagnose, warn_if_chains_disagree
from jaxjd.bayes._posterior import Posterior, average, best_draw
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._common_components import OWN_AXES, WishartModel
from jaxjd.random import uniform_stiefel

#: Beside the solver's own start, this many random ones look for the highest mode.
_RANDOM_STARTS = 7


def _highest_mode(key: Array, model: WishartModel) -> Array:
    """Return Flury's estimate. A chain would stay in whichever mode it began in."""
    size, dtype = model.matrices.shape[-1], model.matrices.dtype
    solve = functools.partial(
        diagonalize,
        lax.stop_gradient(model.matrices),
        orthogonal=True,
        weights=lax.stop_gradient(model.freedom),
    )
    own = solve().diagonalizer
    found = solve(
        init=jnp.concatenate([own[None], uniform_stiefel(key, size, size, _RANDOM_STARTS, dtype)])
    )
    return found.diagonalizer[jnp.argmin(found.loss)]


@functools.partial(jax.jit, static_argnums=0)
@own_settings
def _common_components(
    schedule: Schedule, keys: Array, model: WishartModel, earlier: Any
) -> Posterior:
    def sample(keys: Array, model: WishartModel, earlier: Any) -> Posterior:
        # In the frame of the mode the weak components keep their digits in single precision.
        frame, unit = (
            _highest_mode(jax.random.key(0), model),
            power_of_two(magnitude(model.matrices)),
        )
        target = model._replace(
            matrices=hermitian_part(careful_congruence(frame, model.matrices / unit)),
            prior_scale=model.prior_scale / unit,
        )
        origin = jnp.eye(len(frame), dtype=frame.dtype)
        if earlier is not None:
            earlier = {
                "diagonalizer": earlier["diagonalizer"] @ frame.T,
                "diagonals": earlier["diagonals"] / unit,
            }
        (draws, logdensity), num_capped, _ = run_chains(
            keys,
            target,
            earlier or (lambda _: target.position_at(origin)),
            Scheme(),
            schedule,
            lambda position: (position, target.logdensity(position)),
        )
        rows, diagonals, mean_rows = align(draws["diagonalizer"] @ frame, draws["diagonals"], frame)
        rhat, ess = diagnose({"diagonalizer": rows, "diagonals": diagonals})
        draws = {"diagonalizer": rows, "diagonals": diagonals * unit}
        return Posterior(
            draws,
            average(draws) | {"diagonalizer": mean_rows},
            best_draw(draws, logdensity),
            rhat,
            ess,
            logdensity,
            num_capped,
            {},
            model="wishart",
            observed={"matrices": model.matrices, "freedom": model.freedom},
        )

    return over_problems(sample, keys, model, OWN_AXES, earlier)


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
        Unbiased sample covariances, as from `np.cov`. They must be positive definite.
    n_samples : (..., K) or float
        The number of independent samples behind each, which must exceed N. For filtered signals
        that is fewer than their length.
    prior_shape, prior_scale : float
        The inverse gamma prior of each eigenvalue. The default is flat in its logarithm.
    init, num_chains, num_warmup, num_draws, thin, progress : optional
        How the chains run, as in `diagonalize`.

    Returns
    -------
    Posterior
        Of `"diagonalizer"` (N, N) and `"diagonals"` (K, N), aligned across draws and sorted by
        falling mean variance.

    References
    ----------
    B. Flury (1984). Common principal components in k groups.

    Examples
    --------
    >>> import jax, numpy as np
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
    posterior = _common_components(schedule, chain_keys(key, num_chains), model, earlier)
    warn_if_chains_disagree(posterior.rhat, "or expect two components with nearly equal variances")
    return posterior  # type: ignore[no-any-return]
