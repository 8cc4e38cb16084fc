"""Separating sounds in a room, by one joint diagonalization for each frequency bin."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.memory import require_memory
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arguments.warning import warn_caller
from jaxjd._arrays import (
    call_solver,
    deliver,
    for_each,
    namespace,
    on_host,
    reciprocal,
    stop_gradient,
)
from jaxjd._recordings.recording import Recording
from jaxjd._recordings.signals import read_samples
from jaxjd._solution import Status
from jaxjd._solvers.api import diagonalize
from jaxjd.separation._convolutive.bin_order import activities_of, find_order, in_order
from jaxjd.separation._convolutive.bins import (
    Bins,
    Spectra,
    block_set,
    count_blocks,
    patterns_of,
    whiteners_of,
    with_all_channels,
)
from jaxjd.separation._convolutive.frame_gains import with_frame_gains
from jaxjd.separation._convolutive.short_time import HOPS_PER_WINDOW, ShortTime
from jaxjd.separation._convolutive.stretches import find_stretches

#: Beside the spectra, the host holds this many copies of them while it matches the bins, or this
#: many of the block covariances while it solves. A traced call makes whole copies at each step.
_MATCHING_COPIES, _SOLVING_COPIES, _TRACED_COPIES = 0.7, 3, 4.5
#: With fewer windows than this, speech comes out less than half as well in dB as with many.
_FEWEST_WINDOWS = 8


class RoomSeparation(NamedTuple):
    """The sounds in a room, and the filters that find them.

    Attributes
    ----------
    sources : (..., n_samples, M)
        Each sound as the first microphone hears it, with its echoes and in the unit of the data.
        The loudest comes first. With as many sources as channels, they add up to the first channel
        less its `mean`.
    unmixing : (..., n_bins, M, N)
        The complex filters, in rows, for the frequencies `np.fft.rfftfreq(window)`. They take the
        short-time spectra of `data - mean` to those from which `sources` are made.
    mean : (..., N)
        The mean of each channel, such as the offset of unsigned samples. Silence and loud passages
        are left out of it if they would shift it.
    num_steps, status : (...)
        The most steps that any bin took, and the worst `jaxjd.Status` of any bin.

    See Also
    --------
    convolutive : The function that returns it.
    """

    sources: Array
    unmixing: Array
    mean: Array
    num_steps: Array
    status: Array

    @property
    def converged(self) -> Array:
        """(...) True where the solve of every bin met its tolerance."""
        return self.status == Status.CONVERGED.value


class _Prepared(NamedTuple):
    """The spectra of the channels divided by their `peaks`, and the whitening of each bin."""

    spectra: Spectra
    whiteners: AnyArray
    peaks: AnyArray


_PREPARED_AXES: Any = _Prepared(Spectra(3, 1, 1, 0), 3, 1)


def _standardized(signals: AnyArray, dtype: np.dtype) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the channels less their means and divided by their peaks, with the means and peaks."""
    # NumPy reduces few channels much faster if each lies in one piece.
    signals = signals.T.copy().T
    recording = Recording.of(signals)
    signals = signals - recording.mean
    signals *= reciprocal(recording.peaks)
    return signals.astype(dtype), recording.mean, recording.peaks


def _problems(count: int, dtype: np.dtype, bins: Bins) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the whiteners of some bins, and the matrices to diagonalize with their weights."""
    whiteners = whiteners_of(bins, count)
    matrices, weights = block_set(whiteners @ bins.spectra, bins.echoes)
    return whiteners, matrices.astype(np.promote_types(dtype, np.complex64)), weights.astype(dtype)


def _prepare(choices: tuple[ShortTime, int, np.dtype], signals: AnyArray) -> tuple[Any, ...]:
    """Return the prepared recording, its mean, and the matrices and weights of every bin.

    All that grows with the recording is kept in `dtype`, which is the precision of the result.
    """
    transform, count, dtype = choices
    signals, mean, peaks = _standardized(signals, dtype)
    stretches = find_stretches(transform, signals)
    signals -= stretches.offset
    spectra = with_frame_gains(transform.forward(signals), stretches, count)
    del signals
    whiteners, matrices, weights = spectra.map(functools.partial(_problems, count, dtype))
    return _Prepared(spectra, whiteners, peaks), mean + peaks * stretches.offset, matrices, weights


def _outputs(bins: Bins, filters: AnyArray) -> tuple[AnyArray, ...]:
    """Return the filters of some bins for the spectra as they are, and what `find_order` needs."""
    if filters.shape[1] < filters.shape[2]:
        filters = with_all_channels(bins, filters)
    patterns = patterns_of(bins, filters)
    # A solve leaves the scale of each output open. Its pattern at the first microphone fixes it.
    scales = (patterns[:, 0] * bins.levels[:, :1])[..., None] * reciprocal(bins.levels)[:, None]
    return scales * filters, *activities_of(filters @ bins.spectra, patterns), patterns


def _finish(
    choices: tuple[ShortTime, int], arguments: tuple[_Prepared, AnyArray]
) -> tuple[AnyArray, AnyArray]:
    """Return the sources and the unmixing, from the diagonalizer of every bin."""
    (transform, n_samples), ((spectra, whiteners, peaks), diagonalizers) = choices, arguments
    filters, *clues = spectra.map(_outputs, diagonalizers @ whiteners)
    filters = in_order(filters, find_order(*clues))
    del clues
    sources = transform.inverse(spectra.values, n_samples, filters.astype(spectra.values.dtype))
    by_loudness = namespace(peaks).argsort(-(stop_gradient(sources) ** 2).sum(0), stable=True)
    sources = sources[:, by_loudness]
    sources *= peaks[0]
    return sources, filters[:, by_loudness] * (peaks[0] * reciprocal(peaks))


def _read_transform(window: Any, shape: tuple[int, ...]) -> ShortTime:
    length, (n_samples, size) = arrays.as_count("window", window, HOPS_PER_WINDOW), shape[-2:]
    if n_samples < length:
        remedy = "samples in rows, as data.T" if size > n_samples else "a shorter window"
        raise ValueError(
            f"data was read as {n_samples} samples of {size} channels, which is less than one "
            f"window of {length}; pass {remedy}"
        )
    return ShortTime(length)


def _require_room(transform: ShortTime, signals: AnyArray, count: int, dtype: np.dtype) -> None:
    """Check that the arrays fit in memory in this precision."""
    *batch, n_samples, size = signals.shape
    n_frames, members = transform.n_frames(n_samples), math.prod(batch)
    spectra, matrices = size * (n_frames + size), count_blocks(n_frames) * count**2
    beside = _MATCHING_COPIES if on_host(signals) else _TRACED_COPIES
    entries = spectra + max(beside * spectra, _SOLVING_COPIES * matrices)
    # The size of a batch is a symbol in an export for any size.
    if isinstance(members, int):
        require_memory(
            f"data of {n_samples} samples and {size} channels",
            signals.nbytes + members * transform.n_bins * entries * 2 * dtype.itemsize,
            "separate it in shorter parts, or at a lower sampling rate",
        )


def _warn_of_few_windows(transform: ShortTime, n_samples: int) -> None:
    if n_samples < _FEWEST_WINDOWS * transform.window:
        warn_caller(
            f"data of {n_samples} samples spans fewer than {_FEWEST_WINDOWS} windows of "
            f"{transform.window}, which is too few to tell the sounds apart; pass a longer "
            "recording or a shorter window"
        )


def _warn_of_a_dead_first_channel(signals: AnyArray) -> None:
    if arrays.is_traced(signals) or not is_eager_call():
        return
    values = np.asarray(signals)
    if (flat := (values[..., 0] == values[..., :1, 0]).all(-1)).any():
        dead = flat & (values != values[..., :1, :]).any((-2, -1))
        if dead.any():
            warn_caller(
                f"the first channel of {arrays.subscript('data', arrays.first_index(dead))} is "
                "constant, so the sources as it hears them are zero; put a live microphone first"
            )


@entry_point
def convolutive(
    data: ArrayLike,
    *,
    n_sources: int | None = None,
    window: int = 1024,
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> RoomSeparation:
    """Separate sounds that several microphones recorded in a room, with delays and echoes.

    In each bin of a short-time Fourier transform the room only mixes the sounds. One complex
    log-det solve for each bin diagonalizes its covariances over short blocks of time. The outputs
    of all bins are then matched by when they are loud and by their delays between the microphones.
    The sounds must stay in place and change in loudness, as speech does.

    Parameters
    ----------
    data : (..., n_samples, N)
        Real or integer samples of N microphones, as `scipy.io.wavfile.read` returns them. Silence,
        knocks, loud or clipped passages, empty frequency bands, and dead or duplicated microphones
        are allowed. The filters are fitted to the rest, so a bad stretch spoils only itself.
    n_sources : int, optional
        The number M of sounds, at most N and by default N. Pass it if there are spare microphones,
        which then improve the result. Otherwise a sound may be split between outputs.
    window : int
        The length of a frame, in samples. It should span the strong echoes, which takes about
        0.13 s: 1024 at 8 kHz, 2048 at 16 kHz and 6144 at 48 kHz. Frames start `window // 4` apart,
        and their taper is the square root of `scipy.signal.windows.cosine(window)`.
    n_starts : int
        The number of starts in each bin, of which the lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.diagonalize`.
    progress : bool
        Whether an eager call shows a bar on standard error while it diagonalizes.

    Returns
    -------
    RoomSeparation
        The sources as the first microphone hears them, and the filters of each bin. Both are
        differentiable with respect to `data`, with the matching of the bins held fixed.

    Raises
    ------
    ValueError
        For bad input. Under `jit`, `vmap` or `grad`, a recording that holds NaN or infinity gets a
        failing `status` and NaN instead.

    Warns
    -----
    ConvergenceWarning
        Once, if any bins stop short of `tol`.
    UserWarning
        If the first microphone is dead, so that the sources as it hears them are zero, or if the
        recording spans fewer than eight windows.

    See Also
    --------
    nonstationary : The same criterion, for a mixing without delays.

    References
    ----------
    D.-T. Pham, C. Servière and H. Boumaraf (2003). Blind separation of convolutive audio mixtures
    using nonstationarity.

    Examples
    --------
    Two noises swell and fade, and each reaches the farther microphone a few samples late.

    >>> import numpy as np
    >>> from jaxjd.separation import convolutive
    >>> rng = np.random.default_rng(0)
    >>> loud, soft = rng.normal(size=(2, 20000)) * rng.uniform(size=(2, 40)).repeat(500, 1) ** 2
    >>> soft = 0.7 * soft
    >>> data = np.stack([loud + soft, 0.8 * np.roll(loud, 3) + 1.2 * np.roll(soft, -2)], 1)
    >>> found = convolutive(data, window=128)
    >>> found.sources.shape, found.unmixing.shape
    ((20000, 2), (65, 2, 2))
    >>> bool(np.std(found.sources[:, 0] - loud) < 0.15 * np.std(loud))
    True
    """
    signals = read_samples("data", data, "n_samples", "n_channels")
    transform, (n_samples, size) = _read_transform(window, signals.shape), signals.shape[-2:]
    name = f"with {size} channels, n_sources"
    count = size if n_sources is None else arrays.as_count(name, n_sources, most=size)
    dtype = jax.dtypes.canonicalize_dtype(signals.dtype)
    _require_room(transform, signals, count, dtype)
    _warn_of_few_windows(transform, n_samples)
    _warn_of_a_dead_first_channel(signals)

    prepared, mean, matrices, weights = for_each(_prepare, (transform, count, dtype), signals, 2)
    limits = {"n_starts": n_starts, "tol": tol, "max_steps": max_steps, "progress": progress}
    solution = call_solver(diagonalize, matrices, weights=weights, **limits)
    del matrices, weights
    arguments = prepared, solution.diagonalizer
    found = for_each(_finish, (transform, n_samples), arguments, (_PREPARED_AXES, 3))
    del prepared, arguments
    result = RoomSeparation(*found, mean, solution.num_steps.max(-1), solution.status.max(-1))  # type: ignore[call-arg]
    return deliver(result, signals)  # type: ignore[no-any-return]
