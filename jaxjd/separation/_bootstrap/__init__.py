"""The uncertainty of a separation, by a block bootstrap."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxjd._arguments import arrays
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.memory import require_memory
from jaxjd._arrays import deliver, namespace, on_host
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import over_batch
from jaxjd._progress import show_progress
from jaxjd._recordings.alignment import align, purities
from jaxjd._recordings.channels import examine
from jaxjd._recordings.moments import read_lags
from jaxjd._recordings.recording import Recording
from jaxjd._recordings.signals import cut, read_signals
from jaxjd._summary import Summary, interval_columns
from jaxjd.separation._blind import Separation, adaptive, jade, nonstationary, sobi, spectral
from jaxjd.separation._bootstrap.lagged_sums import Blocks, sobi_draws
from jaxjd.separation._bootstrap.resampling import Design, best_block_length
from jaxjd.separation._bootstrap.segments import go_whole, joined, segment_counts

#: The entries of resampled recordings, or of their matrices, that are held at once.
_ENTRIES_AT_ONCE = 2**23
#: A block is this many times as long as a lag or a frame, so that few of those cross a join.
_BLOCK_PER_REACH = 4
#: More blocks than this would cost SOBI's sums more than they gain.
_MOST_SUMS = 2000
_DEFAULT_LAGS = inspect.signature(sobi).parameters["lags"].default


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Bootstrap:
    """A separation, and what it would be on similar recordings. An immutable JAX pytree.

    Attributes
    ----------
    estimate : Separation
        The result for the recording itself.
    unmixing : (..., num_draws, M, N)
        The filters of each draw, in the order and the signs of `estimate`.
    mixing : (..., num_draws, N, M)
        The patterns of each draw, in the same way.
    stability : (..., M)
        How well each source stays apart from the one that it mixes with most: the mean of `cos 2θ`
        over the draws, for the angle θ by which the two are rotated. Near 1 the source is well
        determined. Below about 0.9 it mixes with another.
    block_length : (...)
        The length of the resampled blocks, or the mean length of resampled runs, in samples.

    See Also
    --------
    bootstrap : The function that returns it.
    """

    estimate: Separation
    unmixing: Array
    mixing: Array
    stability: Array
    block_length: Array

    def __repr__(self) -> str:
        return f"Bootstrap(unmixing: {np.shape(self.unmixing)}, block_length: {self.block_length})"

    def summary(self, probability: float = 0.95) -> Summary:
        """Return standard errors and percentile intervals.

        Parameters
        ----------
        probability : float
            The nominal coverage of each interval.

        Returns
        -------
        Summary
            The `mean`, `sd`, `lower` and `upper` of the draws of `"unmixing"` and `"mixing"`.
        """
        draws = {"unmixing": np.asarray(self.unmixing), "mixing": np.asarray(self.mixing)}
        return Summary(
            (name, {"mean": values.mean(-3)} | interval_columns(values, -3, probability))
            for name, values in draws.items()
        )


class _Needs(NamedTuple):
    """What a method's statistics need of the blocks, as its `Separation` tells."""

    reach: int = 0
    strata: int = 1
    entries: int = 0

    @classmethod
    def of(cls, estimate: Any, separate: Callable[[], Any]) -> "_Needs":
        """Return those of the `estimate` that `separate` gave. Other results have none."""
        if isinstance(estimate, Separation) and estimate._needs is None:
            with jax.disable_jit():
                estimate = separate()
        return cls(*(getattr(estimate, "_needs", None) or ()))


@dataclasses.dataclass(frozen=True)
class _Plan:
    """A separator with all its options, and what its statistics need of the blocks."""

    method: Callable[..., Separation]
    options: dict[str, Any]
    num_draws: int
    block_length: int | None
    progress: bool
    needs: _Needs

    def by_sums(self, recording: Recording) -> bool:
        """Return whether the draws can skip the method. A wrapper may do more, so it is called."""
        return self.method is sobi and recording.count > recording.size

    def design(self, sources: AnyArray, least: int) -> Design:
        """Return the design for a recording with these sources, and blocks of at least `least`."""
        count, length, strata = len(sources), self.block_length, self.needs.strata
        if length is None:
            length = best_block_length(sources, strata).clip(min(least, count // 8))
        return Design(count, strata, length)


#: Makes the unmixings and the mixings of some number of draws.
_Draw = Callable[[int], tuple[Any, Any]]
#: These are known to take batches, gaps and `runs`.
_OWN_METHODS = adaptive, sobi, jade, nonstationary, spectral


def _one_by_one(plan: _Plan, recordings: Iterable[NDArray]) -> tuple[Any, Any]:
    found = [plan.method(one, **plan.options) for one in recordings]
    return [one.unmixing for one in found], [one.mixing for one in found]


def _of_segments(
    plan: _Plan, rng: np.random.Generator, recording: Recording, segments: list[NDArray]
) -> _Draw:
    counts = functools.partial(segment_counts, rng, len(segments))
    if not plan.by_sums(recording):
        gaps = plan.method in _OWN_METHODS
        return lambda number: _one_by_one(
            plan, (joined(segments, taken, gaps) for taken in counts(number))
        )
    channels, lags = examine(recording), plan.options["lags"]
    length = -(-recording.count // len(segments))
    blocks = Blocks.of([segment * channels.gains for segment in segments], length, lags)
    return lambda number: sobi_draws(
        channels, blocks, counts(number)[:, blocks.owners], **plan.options
    )


def _of_blocks(
    plan: _Plan, rng: np.random.Generator, recording: Recording, design: Design
) -> _Draw:
    samples = recording.whole()

    def separate(number: int) -> tuple[Any, Any]:
        batch = np.stack([samples[design.rows(rng)] for _ in range(number)])
        if plan.method in _OWN_METHODS:
            return plan.method(batch, **plan.options)[:2]
        return _one_by_one(plan, batch)

    if not plan.by_sums(recording):
        return separate
    channels, lags = examine(recording), plan.options["lags"]
    blocks = Blocks.of([samples * channels.gains], int(design.block_length), lags)
    count = len(blocks.pairs)
    counts = functools.partial(rng.multinomial, count, np.full(count, 1 / count))
    return lambda number: sobi_draws(channels, blocks, counts(number), **plan.options)


def _on_host(
    plan: _Plan, key: Array, recording: Recording, estimate: Separation
) -> tuple[Any, ...]:
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    unmixing, mixing = np.asarray(estimate.unmixing), np.asarray(estimate.mixing)
    if not np.isfinite(unmixing).all():
        raise ValueError(
            "method gave NaN for the recording itself; if it is compiled, pass it without jit, "
            "so that it can skip gaps and name any other fault"
        )
    count, size, by_sums = recording.count, recording.size, plan.by_sums(recording)
    options, reach = dict(plan.options), plan.needs.reach
    if by_sums or options.get("n_components") is not None:
        options["n_components"] = len(unmixing)
    if by_sums:
        # The sums give each draw a whitening of its own, and it is aligned in any case.
        options = {name: options[name] for name in options.keys() - {"init", "order"}}
        options["lags"] = read_lags(options.get("lags", _DEFAULT_LAGS), count)
    plan = dataclasses.replace(plan, options=options)

    segments = [one - centre for one, centre in recording.pairs]
    if plan.block_length is None and go_whole(segments, unmixing):
        draw, length = (
            _of_segments(plan, rng, recording, segments),
            np.int32(count // len(segments)),
        )
    else:
        least = max(reach, count // _MOST_SUMS) if by_sums else _BLOCK_PER_REACH * reach
        design = plan.design(recording.through(unmixing).whole(), least)
        draw, length = _of_blocks(plan, rng, recording, design), design.block_length

    entries = (reach + 1) * size**2 if by_sums else count * size + 2 * plan.needs.entries
    group, aligned = max(_ENTRIES_AT_ONCE // entries, 1), []
    group = min(group, -(-plan.num_draws // 10)) if plan.progress else group
    for done in range(0, plan.num_draws, group):
        found = map(np.asarray, draw(min(group, plan.num_draws - done)))
        aligned += [align(rows, columns, mixing) for rows, columns in zip(*found, strict=True)]
        if plan.progress:
            show_progress(plan.num_draws, "draws", len(aligned))
    return *map(np.array, zip(*aligned, strict=True)), length


@own_settings
def _in_jax(
    plan: _Plan, key: Array, samples: Array, unmixing: Array, mixing: Array
) -> tuple[Array, ...]:
    sources = lax.stop_gradient((samples - samples.mean(0)) @ unmixing.T)
    design = plan.design(sources, _BLOCK_PER_REACH * plan.needs.reach)

    def draw(number: Array) -> tuple[Array, Array]:
        found = plan.method(samples[design.rows(jax.random.fold_in(key, number))], **plan.options)
        if plan.progress:
            jax.debug.callback(
                functools.partial(show_progress, plan.num_draws, "draws"), number + 1
            )
        return align(found.unmixing, found.mixing, mixing)

    group = None if plan.progress else min(max(_ENTRIES_AT_ONCE // samples.size, 1), plan.num_draws)
    return *lax.map(draw, jnp.arange(plan.num_draws), batch_size=group), jnp.asarray(
        design.block_length
    )


@own_settings
def _stability(unmixings: AnyArray, reference: AnyArray) -> AnyArray:
    return purities(unmixings @ reference[..., None, :, :]).mean(-3).min(-1)


@entry_point
def bootstrap(
    key: Array,
    data: ArrayLike,
    method: Callable[..., Separation] = sobi,
    *,
    num_draws: int = 200,
    block_length: int | None = None,
    progress: bool = False,
    runs: bool | None = None,
    **options: Any,
) -> Bootstrap:
    """Measure the uncertainty of a separation, by repeating it on resampled recordings.

    Each draw is made of random blocks of the recording, which keeps the dependence between nearby
    samples. It is whitened and separated anew, and then aligned with the estimate.

    Parameters
    ----------
    key : PRNG key
        The source of randomness. An eager call and a traced one draw differently from it.
    data : (..., n_samples, N)
        The recording, in any form that `method` takes. If it has at least five runs, or stretches
        between gaps, and their power differs, they are resampled whole. Otherwise they are centred
        and joined, and then resampled in blocks.
    method : callable
        `adaptive`, `sobi`, `jade`, `nonstationary`, `spectral`, or any function of a recording
        whose result has an `unmixing` and a `mixing`. A function that returns the `Separation` of
        one of these five gets blocks that suit that method's lags, window or number of blocks.
    num_draws : int
        The number of resampled recordings.
    block_length : int, optional
        In samples. By default it is chosen from the autocorrelations of the sources. If it is
        given, runs are never resampled whole.
    progress : bool
        Whether to show a progress bar on standard error.
    runs : bool, optional
        Whether a list holds the runs of one recording or a batch, as in `sobi`. Runs need an
        eager call on a CPU.
    **options
        Passed on to `method`.

    Returns
    -------
    Bootstrap
        The estimate, the aligned draws, and the stability of each source.

    See Also
    --------
    jaxjd.plot.intervals : Draw the intervals.
    jaxjd.plot.stability : Draw the stability of each source.
    jaxjd.bayes.separate : The posterior of Rowe's model.

    References
    ----------
    D. N. Politis and H. White (2004). Automatic block-length selection for the dependent bootstrap.
    https://doi.org/10.1081/ETC-120028836

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.separation import bootstrap
    >>> noise = np.random.default_rng(0).normal(size=(2001, 2))
    >>> data = (noise[1:] + [0.9, -0.9] * noise[:-1]) @ [[1, 0.5], [0.4, 1]]
    >>> result = bootstrap(jax.random.key(0), data, lags=2)
    >>> result.unmixing.shape, bool(result.stability.min() > 0.99)
    ((200, 2, 2), True)
    """
    array, lengths = read_signals(data, runs)
    key = arrays.as_key(key)
    while isinstance(method, functools.partial) and not method.args:
        options, method = method.keywords | options, method.func
    if block_length is not None:
        block_length = arrays.as_count("block_length", block_length, most=array.shape[-2] // 2)
    num_draws = arrays.as_count("num_draws", num_draws, 2)
    if lengths and not on_host(array):
        raise ValueError(
            "how runs are resampled depends on their values, so it needs an eager call on a CPU"
        )
    own = {"runs": bool(lengths)} if method in _OWN_METHODS else {}
    if not own and len(set(lengths)) == 1:
        # A wrapped separator would read these runs as a batch. So it gets them as it gets a draw.
        data = Recording.of(*cut(array, lengths)).whole()
    separate = functools.partial(method, data, **options, **own)
    estimate = separate()
    if not (hasattr(estimate, "unmixing") and hasattr(estimate, "mixing")):
        raise TypeError(
            f"method must return an unmixing and a mixing, which a {type(estimate).__name__} does "
            "not have; use adaptive, sobi, jade, nonstationary or spectral"
        )
    # The draws are held in double precision, and twice while they are stacked.
    require_memory("the draws", 32 * num_draws * estimate.unmixing.size, "lower num_draws")
    needs = _Needs.of(estimate, separate)
    plan = _Plan(method, options, num_draws, block_length, bool(progress), needs)
    if on_host(array) and array.ndim == 2:
        found = _on_host(plan, key, Recording.of(*cut(array, lengths)), estimate)
    else:
        arguments = jnp.asarray(array), estimate.unmixing, estimate.mixing
        found = over_batch(lambda member: _in_jax(plan, key, *member), arguments, (2, 2, 2))
    unmixing, mixing, length = found
    reference = namespace(unmixing).asarray(estimate.mixing)
    return Bootstrap(
        estimate,
        *deliver((unmixing, mixing, _stability(unmixing, reference), length), array),
    )
