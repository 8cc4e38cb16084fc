"""The host's part of a call: reading the arguments, and reporting a failure."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import unchecked
from jaxjd._arguments.memory import require_memory
from jaxjd._arguments.precision import would_be_rounded
from jaxjd._native import engine
from jaxjd._parallel.sharding import Layout, across_devices
from jaxjd._solution import Solution
from jaxjd._solvers import layer
from jaxjd._solvers.contracts import Inputs, Method
from jaxjd._solvers.pipeline import messages
from jaxjd._solvers.stopping_rule import default_tol
from jaxjd._solvers.watching import call_watched

Matrices = ArrayLike | Sequence[ArrayLike]
Weights = ArrayLike | Sequence[float]
#: Any other result that has filters will do too.
Init = ArrayLike | Solution
Order = Literal["sorted", "init"]

_MAX_STEPS = 10_000
_COPIES = 4
_NAMES_OF_FILTERS = "diagonalizer", "unmixing", "components", "whitener", "filters_", "components_"


def read_matrices(matrices: Matrices, n_components: int | None) -> tuple[AnyArray, int]:
    """Return the stack and the number of components to find."""
    stack = arrays.as_array("matrices", matrices)
    arrays.require_stack(stack)
    size = stack.shape[-1]
    if isinstance(stack, np.ndarray):
        # Beside JAX's copy of the batch, a problem is held about four times in double precision.
        own = _COPIES * max(stack.itemsize, 8) * stack.shape[-3] * size * size
        require_memory("matrices", stack.nbytes + own, "pass fewer or smaller matrices at a time")
    if n_components is None:
        return stack, size
    return stack, arrays.as_count("n_components", n_components, most=size)


def filters_of(init: Any) -> Any:
    """Return the filters of an earlier result or of a fitted estimator, or else `init` itself."""
    return next((getattr(init, name) for name in _NAMES_OF_FILTERS if hasattr(init, name)), init)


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


@functools.lru_cache(64)
def _defaults(count: int, given: np.dtype, x64: bool) -> tuple[Any, ...]:
    """Return the working dtype, and the default weights, `tol`, `max_steps` and regularization.

    Making them anew would be a tenth of the time of a small solve.
    """
    real = np.finfo(dtype := arrays.widest_dtype(x64, given)).dtype
    tol, steps = np.array(default_tol(real), real), np.array(_MAX_STEPS, np.int32)
    return dtype, np.ones(count, real), tol, steps, np.zeros((), real)


def _read_inputs(
    method: Method,
    matrices: AnyArray,
    weights: Weights | None,
    init: Init | None,
    tol: ArrayLike | None,
    max_steps: int | None,
    regularization: ArrayLike | None = None,
) -> Inputs:
    batch, (count, size, _) = matrices.shape[:-3], matrices.shape[-3:]
    dtype, shares, tolerance, steps, ridge = _defaults(count, matrices.dtype, jax.enable_x64.value)
    real = shares.dtype
    if weights is not None:
        shares = arrays.weight_array(weights, real)
        _check_batch("weights", shares, (count,), batch)
    start = None
    if init is not None:
        start = arrays.as_array("init", filters_of(init))
        shared = jnp.broadcast_shapes(batch, shares.shape[:-1])
        _check_batch("init", start, (method.n_components, size), shared)
        if jnp.iscomplexobj(start) and dtype.kind != "c":
            raise ValueError("init is complex but the matrices are real; pass a real init")
        start = arrays.cast(start, dtype)
    if tol is not None:
        tolerance = checks.read_scalar("tol", tol, real, zero=True)
    if isinstance(max_steps, jax.core.Tracer):
        steps = jnp.asarray(max_steps, jnp.int32)
    elif max_steps is not None:
        steps = np.array(min(arrays.as_count("max_steps", max_steps, 0), 2**31 - 1), np.int32)
    if regularization is not None:
        ridge = checks.read_scalar("regularization", regularization, real, zero=True)
    if matrices.dtype != dtype:
        matrices = checks.widened_symmetric(matrices) if method.kind.hermitian else matrices
        matrices = arrays.cast(matrices, dtype)
    return Inputs(matrices, shares, start, tolerance, steps, ridge)


def _compile(method: Method, layout: Layout | None, narrow: bool) -> Callable[[Inputs], Solution]:
    """Return the solve, with its result rounded to single precision if `narrow`."""

    def solve_all(inputs: Inputs) -> Solution:
        # Only an eager call is narrowed, and that has no derivative.
        if narrow:
            return layer.solve_forward(method, on_engine, inputs, narrow)
        return layer.solve(method, on_engine, inputs)

    def solve(inputs: Inputs) -> Solution:
        return across_devices(solve_all, layout, inputs, inputs.own_axes())  # type: ignore[no-any-return]

    on_engine = (layout is None or layout.is_whole) and engine.serves(method)
    return jax.jit(solve)


def _solve(method: Method, inputs: Inputs, narrow: bool, progress: bool) -> Solution:
    layout = Layout.of(inputs[:3])
    solve = _compiled(method, layout, narrow)
    return solve(inputs) if layout else call_watched(solve, method, inputs, progress)


_compiled: Callable[..., Callable[[Inputs], Solution]] = functools.lru_cache(256)(_compile)


def follows_init(order: Order, init: Any) -> bool:
    """Check a user's `order`, and return whether the rows are to follow `init`."""
    checks.require_choice("order", order, "sorted", "init")
    if order == "init" and init is None:
        raise ValueError("order='init' needs an init; for the first solve of a series omit order")
    return order == "init"


def _with_starts(
    method: Method, matrices: AnyArray, init: Any, order: Order, n_starts: int
) -> Method:
    method = method._replace(follows_init=follows_init(order, init))
    count = arrays.as_count("n_starts", n_starts)
    if isinstance(matrices.size, int):
        # Each start has its rotation, and for each batch element filters, patterns and diagonals.
        size, rows = matrices.shape[-1], matrices.size // matrices.shape[-1]
        entries = _COPIES * size * size + 2 * rows // matrices.shape[-3] * size + rows
        require_memory("n_starts", 8 * (count - 1) * entries, "lower it")
    return method._replace(n_starts=count)


@unchecked
def run(
    method: Method, matrices: AnyArray, order: Order, n_starts: int, progress: bool, *options: Any
) -> Solution:
    """Solve, and in an eager call turn a failing status into a message.

    The `options` are the user's `weights`, `init`, `tol`, `max_steps` and any `regularization`.
    """
    if not (
        isinstance(order, str) and order == "sorted" and type(n_starts) is int and n_starts == 1
    ):
        method = _with_starts(method, matrices, options[1], order, n_starts)
    if would_be_rounded(matrices):
        with jax.enable_x64(True):
            inputs = _read_inputs(method, matrices, *options)
            solution = _solve(method, inputs, True, progress)
        messages.report(method, inputs, solution)
        messages.warn_if_out_of_range(solution, matrices)
        return solution
    inputs = _read_inputs(method, matrices, *options)
    solution = _solve(method, inputs, False, progress)
    if not isinstance(solution.status, jax.core.Tracer):
        messages.report(method, inputs, solution)
    return solution
