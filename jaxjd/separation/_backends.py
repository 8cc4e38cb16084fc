"""The two ways to compute with signals, so that every formula is written once.

JAX compiles anew for each length of a recording. So a plain call on a CPU computes in NumPy, in
double precision, and leaves only the joint diagonalization to the solvers. Traced arrays, and those
on accelerators or on several devices, are computed in JAX.

A formula takes its array namespace `xp` from `backend_of` its arrays. All else in which the two
differ is here: NumPy streams a recording in pieces and loops in Python, while JAX traces loops.
"""

import functools
import importlib
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._arguments import arrays
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.precision import is_plain_call
from jaxjd._failures import shielded
from jaxjd._numerics import eigenspace, linalg, loops
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import batch_shape, over_batch
from jaxjd._solution import Solution

#: Segments (n_i, N), each with its centre.
Segments = Sequence[tuple[AnyArray, AnyArray]]


def gaps_in(run: np.ndarray) -> np.ndarray:
    """Return which rows hold NaN, without a copy of the run."""
    return np.isnan(run.sum(1, dtype=np.promote_types(run.dtype, float)))  # type: ignore[no-any-return]


def _windows(segments: Segments, reach: int, width: int) -> Iterator[np.ndarray]:
    """Cut long segments, and pack short ones into one window with zeros between them."""
    packed: list[np.ndarray] = []
    for segment, centre in segments:
        for first in range(0, len(segment), width):
            part = segment[first : first + width + reach] - centre
            if missing := min(width, len(segment) - first) + reach - len(part):
                part = np.concatenate([part, np.zeros((missing, part.shape[1]), part.dtype)])
            if first + width < len(segment):
                yield part
                continue
            packed.append(part)
            if sum(map(len, packed)) >= width:
                yield np.concatenate(packed)
                packed = []
    if packed:
        yield np.concatenate(packed)


class OnHost:
    """NumPy."""

    xp: Any = np
    #: Whether shapes may depend on values, as gaps and a share of the variance need.
    concrete = True
    take = staticmethod(np.asarray)
    #: Whether a condition can hold, which of a traced one is always so.
    may_hold = staticmethod(bool)

    @staticmethod
    def widen(array: AnyArray) -> AnyArray:
        """Return the array in the precision of the computation."""
        return array.astype(np.promote_types(array.dtype, float))

    @staticmethod
    def special() -> Any:
        return importlib.import_module("scipy.special")

    @staticmethod
    def permutation(seeds: AnyArray, count: int) -> AnyArray:
        return np.random.default_rng(seeds).permutation(count)

    @staticmethod
    def between_gaps(run: AnyArray) -> list[AnyArray]:
        if not np.isnan(run.sum(dtype=np.promote_types(run.dtype, float))):
            return [run]
        edges = np.flatnonzero(np.diff(gaps_in(run), prepend=True, append=True))
        return [run[first:last] for first, last in edges.reshape(-1, 2)]

    @staticmethod
    def centre(segment: AnyArray, least: AnyArray, most: AnyArray) -> AnyArray:
        """Return the mean of real rows within these bounds. That of a constant is exact."""
        return np.clip(segment.mean(0, dtype=float), least, most)

    @staticmethod
    def groups(count: int, size: int) -> list[slice]:
        """Return the groups in which to take items, of which `size` fit in the cache."""
        return [slice(first, first + max(size, 1)) for first in range(0, count, max(size, 1))]

    @staticmethod
    def rows(array: AnyArray, first: Any, count: int) -> AnyArray:
        return array[first : first + count]

    @staticmethod
    def sum_windows(term: Callable, segments: Segments, reach: int, width: int) -> Any:
        parts = map(term, _windows(segments, reach, width))
        return functools.reduce(functools.partial(jax.tree.map, operator.iadd), parts)

    @staticmethod
    def map_stretches(term: Callable, segments: Segments, number: int, length: int) -> AnyArray:
        starts = np.cumsum([0, *(len(segment) for segment, _ in segments)])

        def stretch(first: int) -> np.ndarray:
            after = np.searchsorted(starts, first, "right") - 1
            parts = [
                segments[index][0][max(first - starts[index], 0) : first + length - starts[index]]
                - segments[index][1]
                for index in range(after, np.searchsorted(starts, first + length))
            ]
            return parts[0] if len(parts) == 1 else np.concatenate(parts)  # type: ignore[no-any-return]

        return np.stack([term(stretch(index * length)) for index in range(number)])

    @staticmethod
    def constant(tree: Any) -> Any:
        return tree

    @staticmethod
    def each(
        function: Callable[[Any, Any], Any], choices: Any, arguments: Any, own_axes: Any
    ) -> Any:
        """Call `function(choices, member)` for each member of a batch, and stack the results."""
        arguments = jax.tree.map(np.asarray, arguments)
        batch = batch_shape(arguments, own_axes)

        def member(index: tuple[int, ...], array: np.ndarray, own: int) -> np.ndarray:
            return np.broadcast_to(array, batch + array.shape[array.ndim - own :])[index]

        # A member of too low a rank gives NaN, as in JAX, and is reported afterwards.
        with np.errstate(invalid="ignore", divide="ignore"):
            results = [
                function(
                    choices, jax.tree.map(functools.partial(member, index), arguments, own_axes)
                )
                for index in np.ndindex(batch)
            ]
        if not batch:
            return results[0]
        return jax.tree.map(lambda *parts: np.reshape(parts, batch + np.shape(parts[0])), *results)

    @staticmethod
    def map(function: Callable[[Any], Any], items: Any) -> AnyArray:
        leaves, tree = jax.tree.flatten(items)
        results = [function(jax.tree.unflatten(tree, item)) for item in zip(*leaves, strict=True)]
        return jax.tree.map(lambda *parts: np.stack(parts), *results)

    @staticmethod
    def fold(step: Callable[[Any, Any], Any], state: Any, items: AnyArray) -> Any:
        """Return the state after `step(state, item)` for each item in turn."""
        return functools.reduce(step, items, state)

    @staticmethod
    def running_sums(values: AnyArray) -> AnyArray:
        """Return the sums of the first 0, 1, ... n rows. `np.cumsum` is slow on long rows."""
        sums = np.zeros((len(values) + 1, *values.shape[1:]), values.dtype)
        for before, row, after in zip(sums, values, sums[1:], strict=False):
            np.add(before, row, after)
        return sums

    @staticmethod
    def inner_products(left: AnyArray, right: AnyArray) -> AnyArray:
        """Return `L R*` for stacks of few rows, without a conjugated copy."""
        return np.vecdot(right[..., None, :, :], left[..., None, :])

    @staticmethod
    def settle(step: Callable[[Any], tuple[Any, Any]], state: Any, most: int) -> Any:
        """Repeat a step that also returns its change, until that is negligible."""
        for _ in range(most):
            state, change = step(state)
            if not change > 1e-8:
                break
        return state

    @staticmethod
    def spectrum(matrix: AnyArray) -> eigenspace.Spectrum:
        values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
        return eigenspace.Spectrum(values[::-1], vectors[:, ::-1], 0)  # type: ignore[arg-type]

    @staticmethod
    def leading_basis(count: int, matrix: AnyArray, spectrum: eigenspace.Spectrum) -> AnyArray:
        return spectrum.vectors[:, :count]

    @staticmethod
    def leading_bases(count: int, matrices: AnyArray) -> AnyArray:
        """Return `leading_basis` for each of a stack of matrices."""
        return np.linalg.eigh(matrices)[1][..., : -count - 1 : -1]

    @staticmethod
    def gram_schmidt(columns: AnyArray) -> AnyArray:
        basis, triangle = np.linalg.qr(columns)
        return np.where(np.diagonal(triangle).real < 0, -basis, basis)

    @classmethod
    def facing(cls, basis: AnyArray, reference: AnyArray) -> AnyArray:
        return basis @ cls.gram_schmidt(basis.conj().T @ reference)

    @staticmethod
    def inverse_cholesky(matrix: AnyArray) -> AnyArray:
        try:
            return np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return np.full_like(matrix, np.nan)

    @staticmethod
    def solve(solver: Callable[..., Solution], matrices: AnyArray, **options: Any) -> Solution:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, solver(matrices, **options))  # type: ignore[no-any-return]

    @staticmethod
    def deliver(tree: Any, like: AnyArray) -> Any:
        """Return JAX arrays in the precision that JAX would have computed `like` in."""
        real = np.finfo(jax.dtypes.canonicalize_dtype(like.dtype)).dtype
        dtypes = {"f": real, "c": np.promote_types(real, np.complex64)}

        def convert(array: Any) -> Array:
            array = np.asarray(array)
            with np.errstate(over="ignore"):
                return jax.device_put(
                    array.astype(dtypes.get(array.dtype.kind, array.dtype), copy=False)
                )

        return jax.tree.map(convert, tree)


class InJax:
    """JAX. The operations are those of `OnHost`."""

    xp: Any = jnp
    concrete = False
    rows = staticmethod(lax.dynamic_slice_in_dim)
    constant = staticmethod(lax.stop_gradient)
    map = staticmethod(lax.map)
    spectrum = staticmethod(eigenspace.Spectrum.of)
    leading_basis = staticmethod(eigenspace.leading_basis)
    gram_schmidt = staticmethod(linalg.gram_schmidt)
    facing = staticmethod(eigenspace.facing)
    inverse_cholesky = staticmethod(linalg.inverse_cholesky)
    take = staticmethod(lambda array: arrays.cast(array, arrays.working_dtype(array)))
    may_hold = staticmethod(lambda _: True)
    widen = staticmethod(lambda array: array)
    special = staticmethod(lambda: importlib.import_module("jax.scipy.special"))
    between_gaps = staticmethod(lambda run: [run])
    centre = staticmethod(lambda segment, *_: segment[0] + (segment - segment[0]).mean(0))
    deliver = staticmethod(lambda tree, _: tree)
    groups = staticmethod(lambda *_: [slice(None)])
    inner_products = staticmethod(lambda left, right: left @ linalg.adjoint(right))

    @staticmethod
    def permutation(seeds: AnyArray, count: int) -> AnyArray:
        key = functools.reduce(jax.random.fold_in, seeds, jax.random.key(0))
        return jax.random.permutation(key, count)

    @staticmethod
    def sum_windows(term: Callable, segments: Segments, reach: int, width: int) -> Any:
        # Zeros keep a lag from reaching into the next segment.
        parts = [jnp.pad(segment - centre, ((0, reach), (0, 0))) for segment, centre in segments]
        signals, centre = segments[0] if len(parts) == 1 else (jnp.concatenate(parts), 0)
        count, width = len(signals), min(len(signals), width)

        @jax.checkpoint
        def term_at(first: Any) -> Any:
            index = first + jnp.arange(width + reach, dtype=jnp.int32)
            centred = jnp.take(signals, index, 0, mode="clip") - centre
            return term(jnp.where(index[:, None] < count, centred, 0))

        firsts = jnp.arange(0, count, width, dtype=jnp.int32)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term_at, firsts[0]))
        return loops.scan(
            lambda total, first: (jax.tree.map(jnp.add, total, term_at(first)), None), zeros, firsts
        )[0]

    @staticmethod
    def map_stretches(term: Callable, segments: Segments, number: int, length: int) -> AnyArray:
        signals = jnp.concatenate([segment - centre for segment, centre in segments])
        return jax.vmap(term)(signals[: number * length].reshape(number, length, -1))

    @staticmethod
    def each(
        function: Callable[[Any, Any], Any], choices: Any, arguments: Any, own_axes: Any
    ) -> Any:
        return _compiled_each(function, choices, tuple(jax.tree.leaves(own_axes)), arguments)

    @staticmethod
    def fold(step: Callable[[Any, Any], Any], state: Any, items: AnyArray) -> Any:
        return loops.scan(lambda state, item: (step(state, item), None), state, items)[0]

    @staticmethod
    def running_sums(values: AnyArray) -> AnyArray:
        return jnp.cumulative_sum(values, axis=0, include_initial=True)

    @staticmethod
    def leading_bases(count: int, matrices: AnyArray) -> AnyArray:
        spectra = eigenspace.Spectrum.of(matrices)
        return jax.vmap(functools.partial(eigenspace.leading_basis, count))(matrices, spectra)

    @staticmethod
    def settle(step: Callable[[Any], tuple[Any, Any]], state: Any, most: int) -> Any:
        return loops.scan(lambda state, _: (step(state)[0], None), state, length=most)[0]

    @staticmethod
    def solve(solver: Callable[..., Solution], matrices: AnyArray, **options: Any) -> Solution:
        return solver(matrices, **options)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@own_settings
def _compiled_each(
    function: Callable, choices: Any, own_axes: tuple[int, ...], arguments: Any
) -> Any:
    axes = jax.tree.unflatten(jax.tree.structure(arguments), own_axes)
    return over_batch(
        functools.partial(shielded, functools.partial(function, choices)), arguments, axes
    )


Backend = type[OnHost] | type[InJax]


def backend_of(array: AnyArray) -> Backend:
    """Return the backend that an intermediate result belongs to."""
    return InJax if isinstance(array, Array) else OnHost


def backend_for(data: AnyArray) -> Backend:
    """Return the backend for a user's call."""
    if not is_plain_call() or isinstance(data, jax.core.Tracer) or data.size == 0:
        return InJax
    if isinstance(data, Array):
        return OnHost if [device.platform for device in data.devices()] == ["cpu"] else InJax
    return OnHost if jax.default_backend() == "cpu" else InJax


def constant_scale(values: AnyArray, axis: int | tuple[int, ...] | None = None) -> AnyArray:
    """Return the largest absolute value along `axis`, or 1 where all are zero, as a constant."""
    backend = backend_of(values)
    largest = abs(backend.constant(values)).max(axis, keepdims=axis is not None)
    return backend.xp.where(largest > 0, largest, 1)
