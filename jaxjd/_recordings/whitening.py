"""The whitening of a recording, which does not depend on the units of the channels."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxjd._arguments import arrays
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arrays import facing, inverse_cholesky, may_hold, namespace, on_host
from jaxjd._numerics.linalg import generic_matrix
from jaxjd._recordings.channels import (
    Channels,
    count_for_share,
    examine,
    leading_subspace,
    warn_of_dead,
)
from jaxjd._recordings.quantization import resolved_rank, with_rank_for
from jaxjd._recordings.recording import Recording
from jaxjd._recordings.signals import Signals

#: Up to this condition number, one pass in double precision whitens to about 1e-12.
_ONE_PASS_CONDITION = 1e4


class Maps(NamedTuple):
    """A `Whitening` without its signals, and with the `scales` of the `Channels`."""

    whitener: AnyArray
    dewhitener: AnyArray
    mean: AnyArray
    rank: AnyArray
    scales: AnyArray


MAPS_AXES: Any = Maps(2, 2, 1, 0, 1)


class Reduction(NamedTuple):
    """What to keep: a number of components or a share of the variance, and in which units.

    A number must not exceed the rank, unless `up_to_rank` lowers it, which needs the host.
    """

    n_components: int | float
    standardize: bool
    up_to_rank: bool = False

    @classmethod
    def read(cls, n_components: Any, standardize: bool, signals: Signals) -> "Reduction":
        """Check a user's choice."""
        size = signals.array.shape[-1]
        if not is_share(n_components):
            count = size if n_components is None else n_components
            reduction = cls(arrays.as_count("n_components", count, most=size), bool(standardize))
            _refuse_wide_data(signals, reduction)
            return reduction
        if not on_host(signals.array) or signals.array.ndim > 2:
            raise ValueError(
                "a share of the variance fixes no shape, so it needs an eager call on one "
                "recording on a CPU; pass n_components as an integer"
            )
        return cls(float(n_components), bool(standardize))

    def count(self, channels: Channels) -> int:
        if not isinstance(self.n_components, int):
            return count_for_share(channels, self.n_components, self.standardize)
        if self.up_to_rank:
            return min(self.n_components, max(int(channels.rank), 1))
        return self.n_components


def is_share(n_components: Any) -> bool:
    """Return whether `n_components` is a share of the variance rather than a number."""
    if getattr(n_components, "shape", None) == () and not arrays.is_traced(n_components):
        n_components = n_components.item()
    return isinstance(n_components, numbers.Real) and 0 < float(n_components) < 1


def whitening_rows(channels: Channels, count: int, standardize: bool) -> AnyArray:
    """Return rows (M, N) that whiten the standardized channels, or NaN if the rank is below M."""
    xp, size = namespace(channels.scales), len(channels.scales)
    dtype = channels.spectrum.vectors.dtype
    if count > len(channels.spectrum.values):
        return xp.full((count, size), np.nan, dtype)
    if count == size:
        rows = inverse_cholesky(channels.correlation)
    else:
        reference = generic_matrix(size, count, dtype)
        rows = facing(leading_subspace(channels, count, standardize), reference).conj().T
        if channels.samples is None:
            reduced = rows @ channels.correlation @ rows.conj().T
        else:
            images = channels.samples @ rows.T
            reduced = images.T @ images.conj() / len(images)
        rows = inverse_cholesky(reduced) @ rows
    return xp.where(channels.rank >= count, rows, np.nan)


def _needs_second_pass(channels: Channels, count: int) -> bool:
    """The correlations square the condition number, and a second pass wins back the lost digits."""
    values = channels.spectrum.values
    return channels.correlation is None or may_hold(
        values[0] > _ONE_PASS_CONDITION * values[count - 1]
    )


def _find_maps(recording: Recording, channels: Channels, count: int, standardize: bool) -> Maps:
    """Return the whitening of a recording whose channels have been examined."""
    rows = whitening_rows(channels, count, standardize)
    if _needs_second_pass(channels, count):

        def moments(window: AnyArray) -> tuple[AnyArray, AnyArray]:
            white = window @ rows.T
            return white.T @ white.conj(), window.T @ white.conj()

        gram, crossed = recording.through(channels.gains).sum_windows(moments)
        correction = inverse_cholesky(gram / recording.count)
        rows, patterns = correction @ rows, crossed / recording.count @ correction.conj().T
    else:
        patterns = channels.correlation @ rows.conj().T
    whitener, dewhitener = rows * channels.gains, channels.scales[:, None] * patterns
    return Maps(whitener, dewhitener, recording.mean, channels.rank, channels.scales)


def whiten_recording(reduction: Reduction, recording: Recording) -> Maps:
    """Return the whitening of one recording."""
    channels = examine(recording)
    resolved = resolved_rank(channels, recording.segments)
    count = reduction.count(channels._replace(rank=resolved))
    channels = with_rank_for(count, channels, resolved)
    return _find_maps(recording, channels, count, reduction.standardize)


def require_rank(name: str, rank: Array, wanted: int, shape: tuple[int, int], option: str) -> None:
    """Check that data of `shape` (n_samples, N) have the wanted rank, in an eager call."""
    if arrays.is_traced(rank) or not is_eager_call() or np.all(np.asarray(rank) >= wanted):
        return
    index = arrays.first_index(np.asarray(rank) < wanted)
    found, (count, size) = int(np.asarray(rank)[index]), shape
    remedy = f"pass {option}={found}" if found else "it does not vary, so nothing can be separated"
    if count <= size:
        remedy += f", or check the layout, which was read as {count} samples of {size} channels"
    raise ValueError(f"{arrays.subscript(name, index)} has rank {found} of {size}; {remedy}")


def report_channels(name: str, maps: Maps, shape: tuple[int, int], option: str) -> None:
    """Refuse data whose rank is too low for their whitening, and warn of dead channels."""
    require_rank(name, maps.rank, maps.whitener.shape[-2], shape, option)
    warn_of_dead(name, maps.scales)


def _refuse_wide_data(signals: Signals, reduction: Reduction) -> None:
    """Name the rank of data that have too few samples, before anything N×N is allocated."""
    shape = signals.shape
    if (
        reduction.n_components >= shape[0]
        and shape[1] > shape[0]
        and not arrays.is_traced(signals.array)
    ):
        rank = signals.each(_rank_of, None)
        require_rank("data", rank, int(reduction.n_components), shape, "n_components")


def _rank_of(_: None, recording: Recording) -> AnyArray:
    return examine(recording).rank
