"""The host's part of a call: reading the arguments, and reporting a failure."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.precision import in_single_precision, would_be_rounded
from jaxjd._parallel.sharding import across_devices, sharding_of
from jaxjd._solution import Solution
from jaxjd._solvers.contracts import Inputs, Method
from jaxjd._solvers.cpu import primitive
from jaxjd._solvers.iterations.stopping import default_tol
from jaxjd._solvers.pipeline import messages
from jaxjd._solvers.pipeline.solve import solve_in_jax

Matrices = ArrayLike | Sequence[ArrayLike]
Weights = ArrayLike | Sequence[float]

_MAX_STEPS = 10_000


def read_matrices(matrices: Matrices, n_components: int | None) -> tuple[AnyArray, int]:
    """Return the stack and the number of components to find."""
    stack = arrays.as_array("matrices", matrices)
    arrays.require_stack(stack)
    size = stack.shape[-1]
    if n_components is None:
        return stack, size
    return stack, arrays.as_count("n_components", n_components, most=size)


def _check_batch(
    name: str, array: AnyArray, member: tuple[int, ...], batch: tuple[int, ...]
) -> None:
    """Check that `array` has the trailing axes `member`, after axes that fit `batch`."""
    own = array.shape[: -len(member)]
    sizes = zip(own[::-1], batch[::-1], strict=False)
    if array.shape[-len(member) :] != member or any(
        1 != ours != theirs != 1 for ours, theirs in sizes
    ):
        raise ValueError(
            f"{name} must have shape {member}, after any batch axes that broadcast with {batch}, "
            f"but has shape {array.shape}"
        )


def _read_inputs(
    method: Method,
    matrices: AnyArray,
    weights: Weights | None,
    init: ArrayLike | None,
    tol: ArrayLike | None,
    max_steps: int | None,
    regularization: ArrayLike = 0.0,
) -> Inputs:
    batch, (count, size, _) = matrices.shape[:-3], matrices.shape[-3:]
    dtype = arrays.working_dtype(matrices)
    real = np.finfo(dtype).dtype
    shares: AnyArray = np.ones(count, real)
    if weights is not None:
        shares = arrays.real_array("weights", weights, real)
        _check_batch("weights", shares, (count,), batch)
    start = None
    if init is not None:
        start = arrays.as_array("init", init)
        shared = jnp.broadcast_shapes(batch, shares.shape[:-1])
        _check_batch("init", start, (method.n_components, size), shared)
        if jnp.iscomplexobj(start) and dtype.kind != "c":
            raise ValueError("init is complex but the matrices are real; pass a real init")
        start = arrays.cast(start, dtype)
    if isinstance(max_steps, jax.core.Tracer):
        steps: AnyArray = jnp.asarray(max_steps, jnp.int32)
    else:
        most = arrays.as_count("max_steps", _MAX_STEPS if max_steps is None else max_steps, 0)
        steps = np.array(min(most, 2**31 - 1), np.int32)
    return Inputs(
        arrays.cast(matrices, dtype),
        shares,
        start,
        checks.read_scalar("tol", default_tol(real) if tol is None else tol, real, zero=True),
        steps,
        checks.read_scalar("regularization", regularization, real, zero=True),
    )


def _compile(
    method: Method, sharding: NamedSharding | None, narrow: bool
) -> Callable[[Inputs], Solution]:
    """Return the solve, with its result rounded to single precision if `narrow`."""

    def solve(inputs: Inputs) -> Solution:
        if not on_engine:
            solution = across_devices(
                functools.partial(solve_in_jax, method), sharding, inputs, inputs.own_axes()
            )
            return in_single_precision(solution) if narrow else solution  # type: ignore[no-any-return]
        # Only a plain call is narrowed, and that has no derivative.
        return (
            primitive.solve_forward(method, inputs, narrow)
            if narrow
            else primitive.solve(method, inputs)
        )

    on_engine = sharding is None and primitive.serves(method)
    return jax.jit(solve)


_compiled: Callable[..., Callable[[Inputs], Solution]] = functools.lru_cache(256)(_compile)


def run(method: Method, matrices: AnyArray, *options: Any) -> Solution:
    """Solve, and turn a failing status into a message where it is known.

    The `options` are the user's `weights`, `init`, `tol`, `max_steps` and any `regularization`.
    """
    if would_be_rounded(matrices):
        with jax.enable_x64(True):
            inputs = _read_inputs(method, matrices, *options)
            solution = _compiled(method, None, True)(inputs)
        messages.report(method, inputs, solution)
        messages.warn_if_out_of_range(solution, matrices)
        return solution
    inputs = _read_inputs(method, matrices, *options)
    solution = _compiled(method, sharding_of(matrices), False)(inputs)
    if not isinstance(solution.status, jax.core.Tracer):
        messages.report(method, inputs, solution)
    return solution
