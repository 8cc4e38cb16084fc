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
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arguments.warning import warn_caller
from jaxjd._arrays import (
    fold,
    map_items,
    namespace,
    on_host,
    reciprocal,
    special_functions,
    spectrum_of,
    stop_gradient,
)
from jaxjd._numerics.linalg import hermitian_part
from jaxjd._recordings.moments import lag_counts, mean_lag_products, read_lags
from jaxjd._recordings.recording import Recording
from jaxjd._recordings.signals import cut, read_signals
from jaxjd._recordings.whitening import Reduction, require_rank, whiten_recording

#: A stretch is turned down to this multiple of the median power, which steady noise seldom exceeds.
_LOUD = 2
#: The power of this many samples is steady to a quarter, even in one channel.
_WINDOW = 31
#: A loud passage also distorts the whitening that measures it. Three passes undo 50 dB.
_PASSES = 3
#: The largest eigenvalue for many channels of white noise is at most about this skewed.
_SKEWNESS = 0.7
#: With fewer copies, the doubt about their spread would hide weak sources.
_LEAST_COPIES = 16
#: Beyond this many components their noise can hide a strong source, so the leading quarter of the
#: principal components is tested on its own too.
_MANY_COMPONENTS = 16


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
        How much the least white direction among those correlates over time, as a multiple of what
        white noise shows.

    See Also
    --------
    select_n_sources : The function that returns it.
    """

    n_sources: Array
    p_values: Array
    statistics: Array


def _without_padding(run: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the run with its mean in place of stretches of zeros, and which rows are samples.

    Beside an offset, zeros would be a step, and so a source.
    """
    xp, live = namespace(run), (run != 0).any(1)
    # Zeros that come and go all the time are values, as in sparse counts.
    live = live | (_WINDOW * (live[1:] != live[:-1]).sum() > live.sum())
    # Taken from one of the rows, the mean of a constant is exact.
    first = run[live.argmax()][None]
    sums = xp.where(live[:, None], run - first, 0).sum(0, keepdims=True)
    mean = first + sums * reciprocal(live.astype(run.dtype).sum())
    return xp.where(live[:, None], run, mean), live


def _tempered(recording: Recording, whitener: AnyArray, live: AnyArray) -> Recording:
    """Return the components with the loud samples turned down, so that those hide no source."""
    xp, lengths = recording.xp, tuple(map(len, recording.segments))
    # Too low a rank gives NaN, which must not be read as gaps.
    white = xp.nan_to_num(recording.through(whitener).whole())
    # The power is smoothed, since a weight by a sample's own size would shift skewed noise.
    window = xp.ones(min(_WINDOW, len(white)), white.real.dtype)
    powers = xp.convolve(xp.where(live, (abs(white) ** 2).sum(1), 0), window, "same")
    limit = _LOUD * xp.nanmedian(xp.where(live | ~live.any(), powers, np.nan))
    weights = xp.where(live, reciprocal(xp.maximum(powers, limit)), 0)[:, None] ** 0.5

    def weighted(run: AnyArray, own: AnyArray) -> AnyArray:
        own = own.astype(run.dtype)
        return own * (run - (own**2).T @ run * reciprocal((own**2).sum()))

    return Recording.of(*map(weighted, cut(white, lengths), cut(weights, lengths)))


def _correlations(white: Recording, lags: tuple[int, ...]) -> AnyArray:
    """Return SOBI's matrices, each in units of its standard error."""
    xp, products = white.xp, mean_lag_products(white, (0, *lags))
    # Centring takes a part of the variance of short runs.
    gains = xp.diagonal(products[0]) ** -0.5
    matrices = products[1:] * (xp.outer(gains, gains)[None] * lag_counts(white, lags) ** 0.5)
    return matrices if np.iscomplexobj(matrices) else hermitian_part(matrices)


def _strongest_in_corners(matrices: AnyArray) -> AnyArray:
    """Return for each k the largest eigenvalue of the sum of the squared blocks `[k:, k:]`.

    One source raises one eigenvalue. In their sum it would drown among many channels of noise.
    """
    xp, size = namespace(matrices), matrices.shape[-1]
    places = xp.arange(size, dtype=np.int32)

    def add_column(state: tuple[AnyArray, AnyArray], k: AnyArray) -> tuple[AnyArray, AnyArray]:
        squares = state[0] + matrices[..., k].T @ matrices[..., k].conj()
        inside = places >= k
        corner = squares[k:, k:] if on_host(k) else xp.where(xp.outer(inside, inside), squares, 0)
        largest = xp.linalg.eigvalsh(xp.nan_to_num(corner))[-1]
        return squares, xp.where(places == k, largest, state[1])

    start = xp.zeros_like(matrices[0]), xp.zeros_like(matrices[0, 0].real)
    return fold(add_column, start, places[::-1])[1]


def _coin_flips(seeds: AnyArray, count: int) -> AnyArray:
    if on_host(seeds):
        return np.random.default_rng(seeds).random((count, 1)) < 0.5
    key = functools.reduce(jax.random.fold_in, seeds, jax.random.key(0))
    return jax.random.bernoulli(key, shape=(count, 1))


def _p_values(observed: AnyArray, draws: AnyArray) -> AnyArray:
    """Return the chance that one more of the draws (n, M) exceeds what was observed (M,)."""
    xp, number = namespace(draws), len(draws)
    # The cube root of a gamma variable is nearly normal. Its skewness is 2 sd / mean.
    shift = xp.minimum(2 / _SKEWNESS * draws.std(0) - draws.mean(0), 0)
    root, roots = xp.cbrt(observed + shift), xp.cbrt(draws + shift[None])
    # Student's law allows for the error of the mean and the variance of few draws.
    excess = (root - roots.mean(0)) / (roots.var(0, ddof=1) * (1 + 1 / number)) ** 0.5
    # Wallace's map of that law to the normal one. JAX's `betainc` fails in a `shard_map`.
    degrees = number - 1
    normal = (1 - 2 / (8 * degrees + 3)) * xp.sqrt(degrees * xp.log1p(excess**2 / degrees))
    return special_functions(draws).ndtr(-xp.sign(excess) * normal)


def _evidence(
    reduction: Reduction,
    lags: tuple[int, ...],
    recording: Recording,
    live: AnyArray,
    seeds: AnyArray,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the p-values, the statistics and the rank. Each row of `seeds` makes one copy."""
    xp, maps = recording.xp, whiten_recording(reduction, recording)
    rank = maps.rank
    for _ in range(_PASSES):
        recording = _tempered(recording, maps.whitener, live)
        maps = whiten_recording(Reduction(recording.size, True), recording)
    matrices = _correlations(recording.through(maps.whitener), lags)
    axes = spectrum_of((matrices @ matrices.conj().mT).sum(0)).vectors.conj().T
    observed = _strongest_in_corners(axes @ matrices @ axes.conj().T)
    components = xp.nan_to_num(recording.through(axes @ maps.whitener).whole())

    def flipped(own_seeds: AnyArray) -> AnyArray:
        """Random signs erase the memory of the samples, and leave each as loud as it was."""
        copy = xp.where(_coin_flips(own_seeds, recording.count), -components, components)
        runs = cut(copy, tuple(map(len, recording.segments)))
        return _strongest_in_corners(_correlations(Recording.of(*runs), lags))

    draws = map_items(flipped, seeds)
    return _p_values(observed, draws), observed / draws.mean(0), rank


def _test(
    choices: tuple[Reduction, tuple[int, ...], int],
    recording: Recording,
    key_data: AnyArray,
    level: AnyArray,
) -> tuple[SourceCount, AnyArray]:
    (reduction, lags, num_copies), xp = choices, recording.xp
    numbers = np.arange(num_copies, dtype=np.uint32)[:, None]
    seeds = xp.concatenate([xp.tile(key_data[None], (num_copies, 1)), numbers], 1)
    filled, masks = zip(*map(_without_padding, recording.segments), strict=True)
    recording, live = Recording.of_segments(filled), xp.concatenate(masks)
    p_values, statistics, rank = _evidence(reduction, lags, recording, live, seeds)
    if len(p_values) > _MANY_COMPONENTS:
        few = len(p_values) // 4
        leading = _evidence(reduction._replace(n_components=few), lags, recording, live, seeds)[0]
        # Each of the two tests gets half of the level.
        either = xp.minimum(2 * xp.minimum(leading, p_values[:few]), 1)
        p_values = xp.concatenate([either, p_values[few:]])
    count = (xp.cumsum(p_values > level) == 0).sum(dtype=np.int32)
    count = xp.where(xp.isnan(p_values).any(), -1, count)
    return SourceCount(count, p_values, statistics), rank


def _warn_if_all_rejected(found: SourceCount) -> None:
    if arrays.is_traced(found) or not is_eager_call():
        return
    size = found.p_values.shape[-1]
    if (full := np.asarray(found.n_sources) == size).any():
        warn_caller(
            f"all {size} components of {arrays.subscript('data', arrays.first_index(full))} "
            "correlate over time, so every count is rejected and n_sources is no estimate. Either "
            "the noise is not white, as after a filter and in most EEG, or there are at least "
            f"{size} sources. Test unfiltered data, with more components than sources"
        )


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
    least white direction of the rest is compared with that of copies whose samples have random
    signs. So the level of the noise may change. Loud passages are turned down first, and stretches
    of zeros are ignored. An eager call warns if every count is rejected.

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
        The least number of lagged covariances of the copies. There are at least 16 copies.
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
    series. Unlike there, the statistic is a largest eigenvalue, the samples keep their order, and
    the components are not estimated anew in each draw.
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
    signals = signals._replace(array=stop_gradient(signals.array))
    reduction, shape = Reduction.read(n_components, standardize, signals), signals.shape
    delays = tuple(lag for lag in dict.fromkeys(read_lags(lags, shape[0])) if lag)
    delays = read_lags(delays, shape[0])
    num_copies = max(-(-arrays.as_count("num_draws", num_draws, 2) // len(delays)), _LEAST_COPIES)
    require_memory("the draws", 8 * num_draws * signals.array.size // shape[0], "lower num_draws")
    key = arrays.as_key(key)
    checks.require_shape("key", key, ())
    chance = checks.read_share("level", level, signals.array.real.dtype)
    found, rank = signals.each(
        _test, (reduction, delays, num_copies), jax.random.key_data(key), chance
    )
    require_rank("data", rank, found.p_values.shape[-1], shape, "n_components")
    _warn_if_all_rejected(found)
    return signals.deliver(found)  # type: ignore[no-any-return]
