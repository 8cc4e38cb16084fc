"""Sources that several data sets have in common."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._arrays import (
    deliver,
    facing,
    for_each,
    inverse_cholesky,
    leading_basis,
    namespace,
    on_host,
    placed,
    spectrum_of,
)
from jaxjd._numerics.linalg import epsilon, generic_matrix
from jaxjd._numerics.long_sums import cross_products
from jaxjd._recordings.contrasts import Cumulants
from jaxjd._recordings.fit import arrange, solve_set
from jaxjd._recordings.moments import cumulant_matrices, require_room_for_cumulants
from jaxjd._recordings.recording import Recording
from jaxjd._recordings.signals import cut, read_samples
from jaxjd._recordings.whitening import MAPS_AXES, Maps, Reduction, require_rank, whiten_recording
from jaxjd._solution import Status


class SharedSources(NamedTuple):
    """The sources that data sets share, and how each set holds them.

    Attributes
    ----------
    sources : (..., n_samples, M)
        The estimate from all sets together, with unit variance. The strongest comes first.
    unmixing : list of (..., M, N_i)
        For each set, the filters that estimate the sources from it alone, with unit variance.
    mixing : list of (..., N_i, M)
        For each set, the least-squares patterns: `data ≈ sources @ mixing.T + mean`.
    mean : list of (..., N_i)
        The mean of each channel of each set.
    num_steps, status : (...)
        Those of the solver, as in `jaxjd.Solution`.

    See Also
    --------
    shared : The function that returns it.
    """

    sources: Array
    unmixing: list[Array]
    mixing: list[Array]
    mean: list[Array]
    num_steps: Array
    status: Array

    @property
    def converged(self) -> Array:
        """(...) True where `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


def _in_common(choices: tuple[int, tuple[int, ...]], sets: list[AnyArray]) -> tuple[Any, ...]:
    """Return the whitening of all channels into the shared span, and the set to solve there."""
    count, ranks = choices
    xp, recordings = namespace(sets[0]), [Recording.of(one) for one in sets]
    own = [
        whiten_recording(Reduction(rank, True), one)
        for rank, one in zip(ranks, recordings, strict=True)
    ]
    white = [one.through(maps.whitener).whole() for one, maps in zip(recordings, own, strict=True)]
    joined, length = xp.concatenate(white, 1), len(white[0])

    # Multiset CCA: the leading principal components of the whitened sets are what they share.
    covariance = cross_products(joined, joined) / length
    basis = leading_basis(count, covariance, spectrum_of(covariance))
    basis = facing(basis, generic_matrix(len(basis), count, basis.dtype))
    rows = inverse_cholesky(basis.T @ covariance @ basis) @ basis.T
    filters, patterns = cut(rows.T, ranks), cut(covariance @ rows.T, ranks)

    # Each set's estimate is the sources plus its own noise, so its covariance is diagonal too.
    estimates = len(sets) ** 2 * xp.stack([part.T @ part for part in filters])
    noise = xp.trace(estimates.mean(0)) / count - 1
    noise = xp.maximum(noise, epsilon(noise.dtype) ** 0.5)
    # An entry of those has the variance `noise (2 + noise)`, and a cumulant at least 2.
    estimates = estimates * (2 / (noise * (2 + noise))) ** 0.5
    # Too low a rank gives NaN, which must not be read as gaps.
    together = Recording.of(xp.nan_to_num(joined @ rows.T))
    matrices = xp.concatenate([estimates, cumulant_matrices(together)])
    maps = Maps(
        xp.concatenate([part.T @ one.whitener for part, one in zip(filters, own, strict=True)], 1),
        xp.concatenate([one.dewhitener @ part for part, one in zip(patterns, own, strict=True)]),
        xp.concatenate([one.mean for one in own]),
        xp.stack([one.rank for one in own]),
        xp.concatenate([one.scales for one in own]),
    )
    return maps, matrices


def _finish(_: None, arguments: tuple[list[AnyArray], Maps, AnyArray]) -> tuple[Any, ...]:
    sets, maps, rotation = arguments
    widths = tuple(one.shape[1] for one in sets)
    unmixing, mixing = arrange(maps, rotation, rotation.T)
    filters, means = cut(unmixing.T, widths), cut(maps.mean, widths)
    parts = [(one - mean) @ own for one, mean, own in zip(sets, means, filters, strict=True)]
    filters = [(own / part.std(0)).T for own, part in zip(filters, parts, strict=True)]
    return sum(parts), filters, cut(mixing, widths), means


@entry_point
def shared(
    datasets: Sequence[ArrayLike],
    n_components: int,
    *,
    rank: int | None = None,
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> SharedSources:
    """Find sources that several data sets have in common, although each mixes them its own way.

    That suits subjects who saw the same film. Multiset CCA finds the span of the sources in each
    set. One rotation then diagonalizes both each set's covariance there and the cumulants of their
    sum. So sources come apart if their noise differs between the sets, or if they are not Gaussian.

    Parameters
    ----------
    datasets : sequence of (..., n_samples, N_i)
        At least two real recordings of the same moments. Their channels may differ.
    n_components : int
        The number M of shared sources. If the sets have more in common, those that they share most
        exactly are found, however weak they are. Copies of one set share all, and need a `rank`.
    rank : int, optional
        Reduce each set to at most this many principal components first. Sets of lower rank need
        it, and so do sets with few samples for their channels.
    n_starts, tol, max_steps, progress : optional
        How the solver runs, as in `sobi`.

    Returns
    -------
    SharedSources
        The sources, and the filters and the patterns of each set.

    See Also
    --------
    jaxjd.separation.cpc : Orthogonal axes that several groups share.
    jaxjd.separation.jade : For independent sources that are not Gaussian.

    References
    ----------
    H. Richard, P. Ablin, B. Thirion, A. Gramfort and A. Hyvärinen (2021). Shared independent
    component analysis for multi-subject neuroimaging.
    https://doi.org/10.48550/arXiv.2110.13502

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.separation import shared
    >>> rng = np.random.default_rng(0)
    >>> truth = rng.laplace(size=(2000, 2))
    >>> sets = [truth @ rng.normal(size=(2, N)) + 0.3 * rng.normal(size=(2000, N)) for N in (4, 5)]
    >>> found = shared(sets, 2)
    >>> bool(np.abs(np.corrcoef(found.sources.T, truth.T)[:2, 2:]).max(1).min() > 0.98)
    True
    """
    read = [
        read_samples(f"datasets[{index}]", one, "n_samples", "n_channels")
        for index, one in enumerate(datasets)
    ]
    arrays.as_count("the number of datasets", len(read), 2)
    host = on_host(read)
    sets = [placed(one, host) for one in read]
    dtype = np.result_type(*(one.dtype for one in sets))
    for index, one in enumerate(sets):
        checks.require_shape(f"datasets[{index}]", one, (*sets[0].shape[:-1], one.shape[-1]))
    most = np.inf if rank is None else arrays.as_count("rank", rank)
    ranks, length = tuple(int(min(one.shape[-1], most)) for one in sets), sets[0].shape[-2]
    count = arrays.as_count("n_components", n_components, most=min(ranks))
    require_room_for_cumulants(count, None, dtype)
    sets = sets if host else [one.astype(dtype) for one in sets]

    maps, matrices = for_each(_in_common, (count, ranks), sets, [2] * len(sets))
    for index, one in enumerate(sets):
        require_rank(
            f"datasets[{index}]", maps.rank[..., index], ranks[index], one.shape[-2:], "rank"
        )
    limits = {"n_starts": n_starts, "tol": tol, "max_steps": max_steps, "progress": progress}
    solution = solve_set(Cumulants(None), matrices, length, **limits)
    axes = [2] * len(sets), MAPS_AXES._replace(rank=1), 2
    found = for_each(_finish, None, (sets, maps, solution.diagonalizer), axes)
    result = SharedSources(*found, solution.num_steps, solution.status)  # type: ignore[call-arg]
    return deliver(result, np.empty(0, dtype) if host else sets[0])  # type: ignore[no-any-return]
