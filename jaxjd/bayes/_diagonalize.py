"""Bayesian joint diagonalization."""

from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays
from jaxjd._arguments.entry import entry_point
from jaxjd.bayes._chains import Schedule
from jaxjd.bayes._diagnostics import warn_if_unreliable
from jaxjd.bayes._matrix_chains import MatrixChains, Settings, prepare_each
from jaxjd.bayes._matrix_modes import survey
from jaxjd.bayes._modes import search_each, warn_of_other_modes
from jaxjd.bayes._posterior import Posterior
from jaxjd.bayes._sampler import Sampler

# Stored selections name this module.
from jaxjd.bayes._selection import Selection  # noqa: F401
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._joint_diagonalization import DiagonalizationPrior, read_model
from jaxjd.mcmc._matrix_bmf import SchemeName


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
    `common_components`. A search from 24 starts finds the modes. The chains start near the
    heaviest, and jump between them.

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
        Whether to model only the symmetric parts. A matrix that is symmetric is modelled so in
        any case.
    scheme : {"rotation", "rejection", "slice", "grid"}
        How `B` is updated, as in `jaxjd.mcmc.matrix_bmf`.
    init : Posterior, optional
        An earlier result, whose chains go on from their last draws. Pass a new key with it, and
        `num_warmup=0` to lose no step. The result holds only the new draws.
    num_chains : int, optional
        The number of chains, which run side by side. The default is 4. From 32 on they may be
        short, since `nested_rhat` then judges them.
    num_warmup : int
        The steps of each chain that are discarded.
    num_draws : int
        The draws that each chain keeps.
    thin : int
        The steps from one kept draw to the next.
    progress : bool
        Whether to show a progress bar on standard error. Under `jit` this uses a host callback.

    Returns
    -------
    Posterior
        Of `"diagonalizer"` (M, N), `"diagonals"` (K, M), `"noise_variance"` (K,) and
        `"prior_variance"` (K,). Components are aligned across draws and chains, and sorted by
        falling mean eigenvalue.

    Warns
    -----
    UserWarning
        If more than one mode matters.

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
    count, size, _ = stack.shape[-3:]
    rank = arrays.as_count(
        "n_components", size if n_components is None else n_components, most=size
    )
    update, schedule = (
        Scheme.read(scheme, None),
        Schedule.read(num_warmup, num_draws, thin, progress),
    )
    shapes = {
        "diagonalizer": (rank, size),
        "diagonals": (count, rank),
        "noise_variance": (count,),
        "prior_variance": (count,),
    }
    problem, axes = prepare_each(stack, checked, symmetric)
    found, found_axes = search_each(survey, rank, problem.target, axes.target)
    sampler = Sampler(MatrixChains, Settings(update, found.modes.several()), shapes, schedule)
    posterior = sampler(key, num_chains, init, (problem, found), (axes, found_axes))
    warn_if_unreliable(posterior, "or pass more matrices or another n_components")
    warn_of_other_modes(posterior)
    return posterior  # type: ignore[no-any-return]
