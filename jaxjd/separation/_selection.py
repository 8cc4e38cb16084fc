"""How many sources stand out from white noise."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.memory import require_memory
from jaxjd._arrays import (
    map_items,
    namespace,
    on_host,
    special_functions,
    spectrum_of,
    stop_gradient,
)
from jaxjd._numerics.linalg import hermitian_part
from jaxjd._recordings.moments import lag_counts, mean_lag_products, read_lags
from jaxjd._recordings.recording import Recording
from jaxjd._recordings.signals import cut, read_signals
from jaxjd._recordings.whitening import Reduction, require_rank, whiten_recording


class SourceCount(NamedTuple):
    """The number of sources, and the evidence for each count k from 0 to M − 1.

    Attributes
    ----------
    n_sources : (...)
        The least count that the test does not reject, or M if it rejects all. It is −1 for bad
        input under `jit`.
    p_values : (..., M)
        Entry k tests that all but k components are white noise.
    statistics : (..., M)
        How much those components correlate over time, as a multiple of what white noise shows.

    See Also
    --------
    select_n_sources : The function that returns it.
    """

    n_sources: Array
    p_values: Array
    statistics: Array


def _correlations(white: Recording, lags: tuple[int, ...]) -> AnyArray:
    """Return SOBI's matrices, each in units of its standard error."""
    matrices = mean_lag_products(white, lags) * lag_counts(white, lags) ** 0.5
    return matrices if np.iscomplexobj(matrices) else hermitian_part(matrices)


def _corner_energies(matrices: AnyArray) -> AnyArray:
    """Return the sums of squares (..., M) of the blocks `[k:, k:]`."""
    xp = namespace(matrices)
    return xp.linalg.diagonal((abs(matrices[..., ::-1, ::-1]) ** 2).cumsum(-1).cumsum(-2))[
        ..., ::-1
    ]


def _permutation(seeds: AnyArray, count: int) -> AnyArray:
    if on_host(seeds):
        return np.random.default_rng(seeds).permutation(count)
    key = functools.reduce(jax.random.fold_in, seeds, jax.random.key(0))
    return jax.random.permutation(key, count)


def _test(
    choices: tuple[Reduction, tuple[int, ...], int],
    recording: Recording,
    seeds: AnyArray,
    level: AnyArray,
) -> tuple[SourceCount, AnyArray]:
    reduction, lags, num_shuffles = choices
    xp, maps = recording.xp, whiten_recording(reduction, recording)
    matrices = stop_gradient(_correlations(recording.through(maps.whitener), lags))
    axes = spectrum_of((matrices @ matrices.conj().mT).sum(0)).vectors.conj().T
    observed = _corner_energies(axes @ matrices @ axes.conj().T).sum(0)
    # Too low a rank gives NaN, which must not be read as gaps.
    components = xp.nan_to_num(stop_gradient(recording.through(axes @ maps.whitener).whole()))

    def shuffled(number: AnyArray) -> AnyArray:
        order = _permutation(xp.append(seeds, number), recording.count)
        runs = cut(components[order], tuple(map(len, recording.segments)))
        return _corner_energies(_correlations(Recording.of(*runs), lags))

    # The lags of shuffled samples are alike and nearly independent, so each is one draw. A gamma
    # distribution with their moments then stands for the sum, with the error of their mean in its
    # variance.
    draws = map_items(shuffled, xp.arange(num_shuffles, dtype=np.uint32)).reshape(-1, len(axes))
    mean = len(lags) * draws.mean(0)
    scale = len(lags) * draws.var(0, ddof=1) * (1 + 1 / num_shuffles) / mean
    p_values = special_functions(mean).gammaincc(mean / scale, observed / scale)
    count = (xp.cumsum(p_values > level) == 0).sum(dtype=np.int32)
    count = xp.where(xp.isnan(p_values).any(), -1, count)
    return SourceCount(count, p_values, observed / mean), maps.rank


@entry_point
def select_n_sources(
    key: Array,
    data: ArrayLike,
    *,
    lags: int | Sequence[int] = 12,
    n_components: int | float | None = None,
    standardize: bool = True,
    level: float = 0.01,
    num_draws: int = 200,
    runs: bool | None = None,
) -> SourceCount:
    """Find how many sources stand out from white noise, by a bootstrap test.

    The whitened components are sorted by how much they correlate over time. For each count, the
    lagged covariances of the rest are compared with those of the same samples in random order.

    Parameters
    ----------
    key : PRNG key
        The source of randomness. An eager call and a traced one draw differently from it.
    data : (..., n_samples, N)
        The recording, in any form that `sobi` takes. A filter gives noise a memory too, so test
        data that are not band-passed.
    lags, n_components, standardize : optional
        As in `sobi`. `n_components` is the number M of components among which sources are sought.
    level : float
        The chance of finding more sources than there are.
    num_draws : int
        The least number of lagged covariances of shuffled samples.
    runs : bool, optional
        Whether a list holds the runs of one recording or a batch, as in `sobi`.

    Returns
    -------
    SourceCount
        `n_sources`, and the evidence for each count.

    See Also
    --------
    jaxjd.separation.sobi : For sources with different spectra.

    References
    ----------
    M. Matilainen, K. Nordhausen and J. Virta (2018). On the number of signals in multivariate time
    series. Unlike there, the components are not estimated anew in each draw.
    https://doi.org/10.1007/978-3-319-93764-9_24

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.separation import select_n_sources
    >>> rng = np.random.default_rng(0)
    >>> data = np.sin(np.arange(2000)[:, None] * [0.1, 1.0]) @ rng.normal(size=(2, 6))
    >>> int(select_n_sources(jax.random.key(0), data + rng.normal(size=(2000, 6))).n_sources)
    2
    """
    signals = read_signals(data, runs)
    reduction, shape = Reduction.read(n_components, standardize, signals), signals.shape
    delays = tuple(lag for lag in dict.fromkeys(read_lags(lags, shape[0])) if lag)
    delays = read_lags(delays, shape[0])
    num_shuffles = -(-arrays.as_count("num_draws", num_draws, 2) // len(delays))
    require_memory("the draws", 8 * num_draws * signals.array.size // shape[0], "lower num_draws")
    key = arrays.as_key(key)
    checks.require_shape("key", key, ())
    chance = checks.read_share("level", level, signals.array.real.dtype)
    found, rank = signals.each(
        _test, (reduction, delays, num_shuffles), jax.random.key_data(key), chance
    )
    require_rank("data", rank, found.p_values.shape[-1], shape, "n_components")
    return signals.deliver(found)  # type: ignore[no-any-return]
