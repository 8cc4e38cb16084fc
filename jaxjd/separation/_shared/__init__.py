"""Sources that several data sets have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._arrays import (
    deliver,
    facing,
    for_each,
    inverse_cholesky,
    namespace,
    on_host,
    placed,
    stop_gradient,
)
from jaxjd._numerics.linalg import epsilon, generic_matrix
from jaxjd._numerics.long_sums import cross_products
from jaxjd._recordings.contrasts import Cumulants
from jaxjd._recordings.fit import arrange, solve_set
from jaxjd._recordings.moments import cumulant_matrices, require_room_for_cumulants
from jaxjd._recordings.recording import Recording
from jaxjd._recordings.signals import cut, read_samples
from jaxjd._recordings.whitening import MAPS_AXES, Maps, Reduction, require_rank, whiten_recording
from jaxjd.separation._shared import held_out
from jaxjd.separation._shared.result import SharedSources
from jaxjd.separation._shared.span import shared_span

__all__ = ["SharedSources", "shared"]


def _whitened(samples: AnyArray, rank: int) -> tuple[Maps, AnyArray]:
    """Return the whitening of one set, and its white channels in rows."""
    # NumPy reduces a few channels several times faster if each is contiguous.
    channels = samples.T.copy()
    maps = whiten_recording(Reduction(rank, True), Recording.of(channels.T))
    return maps, maps.whitener @ (channels - maps.mean[:, None])


def _in_common(choices: tuple[int, tuple[int, ...]], sets: list[AnyArray]) -> tuple[Any, ...]:
    """Return each set's whitening, the joined white sets, their shared span, and what to solve."""
    (count, ranks), xp = choices, namespace(sets[0])
    own, white = zip(*map(_whitened, sets, ranks), strict=True)
    joined = xp.concatenate(white).T

    basis = shared_span(count, ranks, joined)
    basis = facing(basis, generic_matrix(len(basis), count, basis.dtype))
    components = joined @ basis
    products = cross_products(joined, components) / len(joined)
    scaling = inverse_cholesky(basis.T @ products).T
    filters, patterns = basis @ scaling, products @ scaling

    # Each set's estimate is the sources plus its own noise, so its covariance is diagonal too.
    estimates = len(sets) ** 2 * xp.stack([part.T @ part for part in cut(filters, ranks)])
    noise = xp.trace(estimates.mean(0)) / count - 1
    noise = xp.maximum(noise, epsilon(noise.dtype) ** 0.5)
    # An entry of those has the variance `noise (2 + noise)`, and a cumulant at least 2.
    estimates = estimates * (2 / (noise * (2 + noise))) ** 0.5
    # Too low a rank gives NaN, which must not be read as gaps.
    together = Recording.of(xp.nan_to_num(scaling.T @ components.T).T)
    matrices = xp.concatenate([estimates, cumulant_matrices(together)])
    parts = [one.dewhitener @ part for part, one in zip(cut(patterns, ranks), own, strict=True)]
    return list(own), joined, (filters, xp.concatenate(parts)), matrices


def _finish(ranks: tuple[int, ...], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the fields of the result that hold signals, and the filters of the white sets."""
    own, joined, (filters, patterns), rotation = arguments
    span = own[0]._replace(whitener=filters.T, dewhitener=patterns)
    rows, mixing = arrange(span, rotation, rotation.T)
    unmixing = [
        (part / (part**2).sum(0, keepdims=True) ** 0.5).T @ one.whitener
        for part, one in zip(cut(rows.T, ranks), own, strict=True)
    ]
    widths = tuple(len(one.mean) for one in own)
    return joined @ rows.T, unmixing, cut(mixing, widths), [one.mean for one in own], rows.T


def _require_more_samples(sets: list[AnyArray], ranks: tuple[int, ...], count: int) -> None:
    """Refuse sets that cannot be whitened, by their shapes alone."""
    for index, (one, rank) in enumerate(zip(sets, ranks, strict=True)):
        length, size = one.shape[-2:]
        if rank >= length:
            enough = held_out.affordable_rank(count, length)
            raise ValueError(
                f"datasets[{index}] was read as {length} samples of {size} channels, too few for "
                f"{rank} components; check the layout, which has samples in rows"
                + (f", or pass rank={enough}" if enough < length else "")
            )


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

    Sets with nothing in common still correlate in the samples that were fitted, so judge a source
    by its `consistency`. An eager call warns if that is within chance at a level of 1%, given the
    spectra of the signals, or far below the correlation in the fitted samples.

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
        The sources, their `consistency`, and the filters and the patterns of each set.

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
    >>> bool(found.consistency.min() > 0.9)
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
    _require_more_samples(sets, ranks, count)
    require_room_for_cumulants(count, None, dtype)
    sets = sets if host else [one.astype(dtype) for one in sets]

    own, joined, span, matrices = for_each(_in_common, (count, ranks), sets, [2] * len(sets))
    for index, (one, maps) in enumerate(zip(sets, own, strict=True)):
        require_rank(f"datasets[{index}]", maps.rank, ranks[index], one.shape[-2:], "rank")
    limits = {"n_starts": n_starts, "tol": tol, "max_steps": max_steps, "progress": progress}
    solution = solve_set(Cumulants(None), matrices, length, **limits)
    axes = [MAPS_AXES] * len(sets), 2, (2, 2), 2
    *found, filters = for_each(_finish, ranks, (own, joined, span, solution.diagonalizer), axes)
    agreement = for_each(held_out.agreement, ranks, stop_gradient((joined, filters)), (2, 2))
    held_out.warn_if_unreliable(agreement, ranks, length)
    result = SharedSources(*found, solution.num_steps, solution.status, agreement.held_out)  # type: ignore[call-arg]
    return deliver(result, np.empty(0, dtype) if host else sets[0])  # type: ignore[no-any-return]
