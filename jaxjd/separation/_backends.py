"""The two ways to compute with signals, so that every formula is written once.

JAX compiles anew for each length of a recording. So a plain call on a CPU computes in NumPy, in
double precision, and leaves only the joint diagonalization to the solvers. Traced arrays, and those
on accelerators or on several devices, are computed in JAX.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.precision import is_plain_call
from jaxjd._failures import shielded
from jaxjd._numerics import eigenspace, linalg, loops
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import batch_shape, over_batch
from jaxjd._solution import Solution


class OnHost:
    """NumPy."""

    xp: Any = np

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
    constant = staticmethod(lax.stop_gradient)
    map = staticmethod(lax.map)
    spectrum = staticmethod(eigenspace.Spectrum.of)
    leading_basis = staticmethod(eigenspace.leading_basis)
    gram_schmidt = staticmethod(linalg.gram_schmidt)
    facing = staticmethod(eigenspace.facing)
    inverse_cholesky = staticmethod(linalg.inverse_cholesky)

    @staticmethod
    def each(
        function: Callable[[Any, Any], Any], choices: Any, arguments: Any, own_axes: Any
    ) -> Any:
        return _compiled_each(function, choices, tuple(jax.tree.leaves(own_axes)), arguments)

    @staticmethod
    def settle(step: Callable[[Any], tuple[Any, Any]], state: Any, most: int) -> Any:
        return loops.scan(lambda state, _: (step(state)[0], None), state, length=most)[0]

    @staticmethod
    def solve(solver: Callable[..., Solution], matrices: AnyArray, **options: Any) -> Solution:
        return solver(matrices, **options)

    @staticmethod
    def deliver(tree: Any, like: AnyArray) -> Any:
        return tree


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
