"""Bayesian joint diagonalization."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays
from jaxjd._arguments.entry import entry_point
from jaxjd._arrays import namespace
from jaxjd._numerics.linalg import hermitian_part
from jaxjd.bayes._alignment import align
from jaxjd.bayes._chains import Keys, Schedule, read_earlier
from jaxjd.bayes._diagnostics import diagnose, warn_if_chains_disagree
from jaxjd.bayes._matrix_chains import Settings, sample_chains
from jaxjd.bayes._posterior import Posterior, average, best_draw
from jaxjd.bayes._sampler import Sampler

# Stored selections name this module.
from jaxjd.bayes._selection import Selection  # noqa: F401
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._joint_diagonalization import (
    DiagonalizationPrior,
    DiagonalizationTarget,
    read_model,
)
from jaxjd.mcmc._matrix_bmf import SchemeName


def _run(settings: Settings, keys: Array, matrices: Array, prior: Any, earlier: Any) -> Any:
    target = DiagonalizationTarget.of(matrices, prior, settings.symmetric)
    scaled = target._replace(unit=jnp.ones_like(target.unit))

    def record(position: dict[str, Array]) -> tuple[dict[str, Array], Array]:
        return position, scaled.logdensity(position)

    start = None if earlier is None else target.from_data_units(earlier)
    given = hermitian_part(matrices) if settings.symmetric else matrices
    return *sample_chains(settings, keys, scaled, record, start), target, given


def _summarize(record: Any) -> Posterior:
    (draws, logdensity), num_capped, target, matrices = record
    xp = namespace(logdensity)
    rows = xp.where(xp.isnan(logdensity[0, 0]), np.nan, draws["diagonalizer"])
    rows, diagonals, mean_rows = align(rows, draws["diagonals"], best_draw(rows, logdensity))
    draws = draws | {"diagonalizer": rows, "diagonals": diagonals}
    with np.errstate(over="ignore", under="ignore"):
        in_units, mean = (target.to_data_units(one) for one in (draws, average(draws)))
    constants = {"num_entries": target.num_entries, "unit": target.unit, **target.prior._asdict()}
    return Posterior(
        draws=in_units,
        mean=mean | {"diagonalizer": mean_rows},
        map=best_draw(in_units, logdensity),
        logdensity=logdensity,
        num_capped=num_capped,
        aligned={},
        model="matrices",
        observed={"matrices": matrices, **constants},
        **diagnose(draws)._asdict(),
    )


@entry_point
def diagonalize(
    key: Array,
    matrices: ArrayLike,
    *,
    n_components: int | None = None,
    prior: DiagonalizationPrior | None = None,
    symmetric: bool = False,
    scheme: SchemeName = "rotation",
    init: Posterior | None = None,
    num_chains: int | None = None,
    num_warmup: int = 200,
    num_draws: int = 1000,
    thin: int = 1,
    progress: bool = False,
) -> Posterior:
    """Sample the common eigenvectors of real matrices, with their uncertainty.

    The model is `C_k = Bᵀ diag(λ_k) B + E_k`, with the same noise on every entry of a matrix, as in
    `jaxjd.mcmc.joint_diagonalization`. Sample covariances have other noise, and belong in
    `common_components`.

    Parameters
    ----------
    key : PRNG key
        One key, or one for each chain. The chains are then sharded like those keys.
    matrices : (..., K, N, N)
        They may be indefinite and need not be symmetric.
    n_components : int, optional
        The number M of rows of `B`. By default it is N.
    prior : DiagonalizationPrior, optional
        The default adapts to the unit of the data.
    symmetric : bool
        Whether to model only the symmetric parts. Symmetric input needs this, or its intervals
        are too narrow.
    scheme : {"rotation", "rejection", "slice", "grid"}
        How `B` is updated, as in `jaxjd.mcmc.matrix_bmf`.
    init : Posterior, optional
        An earlier result, whose chains go on from their last draws. Pass a new key with it, and
        `num_warmup=0` to lose no step. The result holds only the new draws.
    num_chains : int, optional
        The number of chains, which run side by side. The default is 4.
    num_warmup : int
        The steps of each chain that are discarded.
    num_draws : int
        The draws that each chain keeps.
    thin : int
        The steps from one kept draw to the next.
    progress : bool
        Whether to show a progress bar on standard error. Only this uses a host callback.

    Returns
    -------
    Posterior
        Of `"diagonalizer"` (M, N), `"diagonals"` (K, M), `"noise_variance"` (K,) and
        `"prior_variance"` (K,). Components are aligned across draws and chains, and sorted by
        falling mean eigenvalue.

    See Also
    --------
    jaxjd.bayes.select_n_components : Choose the number of components.
    jaxjd.bayes.common_components : The posterior for sample covariances.
    jaxjd.mcmc.joint_diagonalization : The kernel alone, for a loop of your own.
    jaxjd.plot.traces : Draw the chains.

    References
    ----------
    M. Zhong and M. Girolami (2012). A Bayesian approach to approximate joint diagonalization
    of square matrices.
    https://doi.org/10.48550/arXiv.1206.4666

    Examples
    --------
    >>> import jax, jaxjd
    >>> from jaxjd.bayes import diagonalize
    >>> matrices, _ = jaxjd.simulate.common_eigenvectors(jax.random.key(0), 20, 3)
    >>> diagonalize(jax.random.key(1), matrices).draws["diagonalizer"].shape
    (4, 1000, 3, 3)
    """
    stack, checked = read_model(matrices, prior)
    size = stack.shape[-1]
    settings = Settings(
        arrays.as_count("n_components", size if n_components is None else n_components, most=size),
        bool(symmetric),
        Scheme.read(scheme, None),
        Schedule.read(num_warmup, num_draws, thin, progress),
    )
    count, rank = stack.shape[-3], settings.n_components
    shapes = {
        "diagonalizer": (rank, size),
        "diagonals": (count, rank),
        "noise_variance": (count,),
        "prior_variance": (count,),
    }
    earlier, num_chains = read_earlier(init, num_chains, shapes, stack.dtype)
    posterior = Sampler(_run, _summarize, settings)(
        Keys.read(key, num_chains), stack, 3, checked, earlier
    )
    warn_if_chains_disagree(posterior.rhat, "or try another n_components")
    return posterior  # type: ignore[no-any-return]
