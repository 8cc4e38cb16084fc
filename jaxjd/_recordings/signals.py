"""Reading the signals that users pass to the functions of this package."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.memory import require_memory
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arguments.warning import warn_caller
from jaxjd._arrays import belongs_on_host, deliver, for_each, namespace, placed
from jaxjd._recordings.recording import Recording
from jaxjd._recordings.windows import gaps_in


def cut(array: AnyArray, lengths: tuple[int, ...]) -> list[AnyArray]:
    """Return the runs that were joined in an array (n, ...), or else that array alone."""
    return namespace(array).split(array, np.cumsum(lengths[:-1], dtype=int))  # type: ignore[no-any-return]


def _of_member(choices: tuple[Callable, Any, tuple[int, ...]], arguments: Any) -> Any:
    (function, own, lengths), (array, *others) = choices, arguments
    return function(own, Recording.of(*cut(array, lengths)), *others)


class Signals(NamedTuple):
    """Checked signals (..., n_samples, N), and the `lengths` of any joined runs."""

    array: AnyArray
    lengths: tuple[int, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of channels of one recording."""
        return self.array.shape[-2:]  # type: ignore[no-any-return]

    def each(self, function: Callable, choices: Any, *others: AnyArray, axes: Any = None) -> Any:
        """Call `function(choices, recording, *others)` for each element of the batch.

        All elements share the `others`, unless `axes` says how many of their axes are their own.
        """
        own = 2, *(axes or (array.ndim for array in others))
        return for_each(_of_member, (function, choices, self.lengths), (self.array, *others), own)

    def filtered(self, mean: AnyArray, filters: AnyArray) -> Any:
        """Return the output of filters (..., M, N), in the user's runs if there were any."""
        sources = for_each(_filtered, None, (self.array, mean, filters), (2, 1, 2))
        return cut(sources, self.lengths) if self.lengths else sources

    def deliver(self, tree: Any) -> Any:
        return deliver(tree, self.array)


def _filtered(_: None, arguments: tuple[AnyArray, AnyArray, AnyArray]) -> AnyArray:
    return (arguments[0] - arguments[1]) @ arguments[2].T


def floating(name: str, value: Any) -> AnyArray:
    """Return a real or complex array. NumPy's keeps its double precision, whatever JAX's is."""
    array = arrays.as_array(name, value)
    if isinstance(array, np.ndarray) and array.ndim > 2:
        # A broadcast batch takes no room until its results do.
        require_memory(name, array.nbytes, "pass a part of it at a time")
    with jax.enable_x64(isinstance(array, np.ndarray) or jax.enable_x64.value):
        return arrays.cast(array, arrays.working_dtype(array))


def _finite(name: str, array: AnyArray, host: bool) -> AnyArray:
    """Place an array after checking it, since under `jit` a constant is no longer known then."""
    checks.require_finite(name, array if host else arrays.float_array(name, array))
    return placed(array, host)


def read_samples(name: str, value: Any, *axes: str) -> AnyArray:
    """Return a finite real array with these last axes, placed where it is to be computed."""
    array = floating(name, value)
    arrays.require_real(name, array)
    checks.require_axes(name, array, *axes, batch=True)
    return _finite(name, array, belongs_on_host(array))


def _require_samples(name: str, run: np.ndarray) -> None:
    """Check that a run (n, N) has no infinity, and some row without NaN."""
    if not np.isfinite(run.sum(dtype=np.promote_types(run.dtype, float))):
        checks.require_finite(name, run if gaps_in(run).all() else np.where(np.isnan(run), 0, run))


def is_list_of_matrices(given: Any) -> bool:
    """Return whether a list or a tuple holds runs or trials, as its first item tells."""
    return isinstance(given, list | tuple) and len(given) > 0 and np.ndim(given[0]) == 2


def _are_runs(data: Any, runs: bool | None) -> bool:
    if runs is not None or not is_list_of_matrices(data):
        return bool(runs)
    if len({np.shape(run) for run in data}) > 1:
        return True
    warn_caller(
        "data is a list of equal lengths, and is read as a batch of separate recordings; pass "
        "runs=False if that is meant, or runs=True if they are runs of one recording"
    )
    return False


def read_signals(data: Any, runs: bool | None) -> Signals:
    """Return real or complex signals. An eager call may mark gaps by NaN."""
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
        xp = jax.numpy if arrays.is_traced(parts) or not is_eager_call() else np
        lengths, data = tuple(map(len, parts)), xp.concatenate(parts) if parts else parts
    array = floating("data", data)
    checks.require_axes("data", array, "n_samples", "n_channels", batch=True)
    host = belongs_on_host(array)
    if not host and isinstance(array, np.ndarray) and is_eager_call():
        host = bool(lengths) or bool(np.isnan(array).any())
    if not host:
        return Signals(_finite("data", array, host), lengths)
    array = placed(array, host)
    for member in np.ndindex(array.shape[:-2]):
        _require_samples(arrays.subscript("data", member), array[member])
    return Signals(array, lengths)
