"""Reading the signals that users pass to the functions of this package."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.precision import is_plain_call
from jaxjd.separation._backends import Backend, InJax, OnHost, backend_for
from jaxjd.separation._recording import gaps_in


class Signals(NamedTuple):
    """Checked signals (..., n_samples, N), and the backend to compute on.

    Runs of different `lengths` have been joined, with a row of NaN after each.
    """

    array: AnyArray
    backend: Backend
    lengths: tuple[int, ...] = ()

    def in_given_form(self, sources: AnyArray) -> Any:
        """Cut signals with a row for each of these into the user's runs, if there were any."""
        if not self.lengths:
            return sources
        parts = np.split(sources, np.cumsum(np.add(self.lengths, 1)))
        return [part[:-1] for part in parts[:-1]]


def floating(name: str, value: Any) -> AnyArray:
    """Return a real or complex array. NumPy's keeps its double precision, whatever JAX's is."""
    array = arrays.as_array(name, value)
    if not isinstance(array, np.ndarray):
        return arrays.cast(array, arrays.working_dtype(array))
    with jax.enable_x64(True):
        return arrays.cast(array, arrays.working_dtype(array))


def on_backend(array: AnyArray, backend: Backend) -> AnyArray:
    """Return the array as the backend takes it."""
    return (
        np.asarray(array) if backend is OnHost else arrays.cast(array, arrays.working_dtype(array))
    )


def require_samples(name: str, run: np.ndarray) -> None:
    """Check that a run (n, N) has no infinity, and some row without NaN."""
    if np.isfinite(run.sum(dtype=np.promote_types(run.dtype, float))):
        return
    checks.require_finite(name, run if gaps_in(run).all() else np.where(np.isnan(run), 0, run))


def read_signals(data: Any) -> Signals:
    """Return real or complex signals. A plain call may pass gaps and runs of different lengths."""
    lengths: tuple[int, ...] = ()
    if (
        isinstance(data, list | tuple)
        and len({np.shape(run) for run in data if np.ndim(run) == 2}) > 1
    ):
        runs = [np.asarray(floating("data", run)) for run in data]
        for index, run in enumerate(runs):
            checks.require_shape(f"data[{index}]", run, (len(run), runs[0].shape[-1]))
        lengths = tuple(map(len, runs))
        data = np.concatenate(
            [np.pad(run, ((0, 1), (0, 0)), constant_values=np.nan) for run in runs]
        )
    array = floating("data", data)
    checks.require_axes("data", array, "n_samples", "n_channels", batch=True)
    backend = backend_for(array)
    if (
        isinstance(array, np.ndarray)
        and backend is InJax
        and is_plain_call()
        and np.isnan(array).any()
    ):
        backend = OnHost
    array = on_backend(array, backend)
    if backend is InJax:
        checks.require_finite("data", array)
    else:
        for member in np.ndindex(array.shape[:-2]):
            require_samples(arrays.subscript("data", member), array[member])
    return Signals(array, backend, lengths)
