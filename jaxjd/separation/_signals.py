"""Reading the signals that users pass to the functions of this package."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.precision import is_plain_call
from jaxjd.separation._backends import Backend, OnHost, backend_for, backend_of, gaps_in
from jaxjd.separation._recording import Recording


def cut(array: AnyArray, lengths: tuple[int, ...]) -> list[AnyArray]:
    """Return the runs that were joined in an array (n, ...), or else that array alone."""
    return backend_of(array).xp.split(array, np.cumsum(lengths[:-1], dtype=int))  # type: ignore[no-any-return]


def _of_member(choices: tuple[Callable, Any, tuple[int, ...]], arguments: Any) -> Any:
    (function, own, lengths), (array, *others) = choices, arguments
    return function(own, Recording.of(*cut(array, lengths)), *others)


class Signals(NamedTuple):
    """Checked signals (..., n_samples, N), their backend, and the `lengths` of any joined runs."""

    array: AnyArray
    backend: Backend
    lengths: tuple[int, ...] = ()

    def each(self, function: Callable, choices: Any, *shared: AnyArray) -> Any:
        """Call `function(choices, recording, *shared)` for each member of the batch."""
        axes = 2, *(array.ndim for array in shared)
        return self.backend.each(
            _of_member, (function, choices, self.lengths), (self.array, *shared), axes
        )

    def filtered(self, mean: AnyArray, filters: AnyArray) -> Any:
        """Return the output of filters (..., M, N), in the user's runs if there were any."""
        sources = self.backend.each(_filtered, None, (self.array, mean, filters), (2, 1, 2))
        return cut(sources, self.lengths) if self.lengths else sources

    def deliver(self, tree: Any) -> Any:
        return self.backend.deliver(tree, self.array)


def _filtered(_: None, arguments: tuple[AnyArray, AnyArray, AnyArray]) -> AnyArray:
    return (arguments[0] - arguments[1]) @ arguments[2].T


def floating(name: str, value: Any) -> AnyArray:
    """Return a real or complex array. NumPy's keeps its double precision, whatever JAX's is."""
    array = arrays.as_array(name, value)
    with jax.enable_x64(isinstance(array, np.ndarray) or jax.enable_x64.value):
        return arrays.cast(array, arrays.working_dtype(array))


def read_samples(name: str, value: Any, *axes: str) -> tuple[AnyArray, Backend]:
    """Return a finite real array with these last axes, as its backend takes it, and that."""
    array = floating(name, value)
    arrays.require_real(name, array)
    checks.require_axes(name, array, *axes, batch=True)
    backend = backend_for(array)
    checks.require_finite(name, array := backend.take(array))
    return array, backend


def _require_samples(name: str, run: np.ndarray) -> None:
    """Check that a run (n, N) has no infinity, and some row without NaN."""
    if not np.isfinite(run.sum(dtype=np.promote_types(run.dtype, float))):
        checks.require_finite(name, run if gaps_in(run).all() else np.where(np.isnan(run), 0, run))


def _are_runs(data: Any, runs: bool | None) -> bool:
    if runs is not None or not isinstance(data, list | tuple) or not data or np.ndim(data[0]) != 2:
        return bool(runs)
    if len({np.shape(run) for run in data}) > 1:
        return True
    warnings.warn(
        "data is a list of equal lengths, and is read as a batch of separate recordings; pass "
        "runs=False if that is meant, or runs=True if they are runs of one recording",
        stacklevel=4,
    )
    return False


def read_signals(data: Any, runs: bool | None) -> Signals:
    """Return real or complex signals. A plain call may mark gaps by NaN."""
    lengths: tuple[int, ...] = ()
    if _are_runs(data, runs):
        parts = [floating("data", run) for run in data]
        for index, run in enumerate(parts):
            if run.ndim != 2 or run.size == 0:
                raise ValueError(
                    f"data[{index}] has shape {run.shape}, but a run needs samples in rows; drop "
                    "empty runs, and pass a single recording without runs=True"
                )
            checks.require_shape(f"data[{index}]", run, (len(run), parts[0].shape[-1]))
        xp = jax.numpy if arrays.is_traced(parts) or not is_plain_call() else np
        lengths, data = tuple(map(len, parts)), xp.concatenate(parts) if parts else parts
    array = floating("data", data)
    checks.require_axes("data", array, "n_samples", "n_channels", batch=True)
    backend = backend_for(array)
    if not backend.concrete and isinstance(array, np.ndarray) and is_plain_call():
        backend = OnHost if lengths or np.isnan(array).any() else backend
    array = backend.take(array)
    if not backend.concrete:
        checks.require_finite("data", array)
    for member in np.ndindex(array.shape[:-2]) if backend.concrete else ():
        _require_samples(arrays.subscript("data", member), array[member])
    return Signals(array, backend, lengths)
