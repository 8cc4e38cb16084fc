"""The host's part of a call: reading the arguments, and reporting a failure."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._parallel.sharding import sharding_of
from jaxjd._solution import Solution
from jaxjd._solvers.iterations.stopping import Limits, default_tol
from jaxjd._solvers.pipeline import messages as diagnosis
from jaxjd._solvers.pipeline import solve as pipeline
from jaxjd._solvers.pipeline.solve import Inputs, Method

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


def run(
    method: Method,
    matrices: AnyArray,
    weights: Weights | None,
    init: ArrayLike | None,
    tol: ArrayLike | None,
    max_steps: int | None,
    regularization: ArrayLike = 0.0,
) -> Solution:
    """Check shapes, solve, and turn a failing status into a message where it is known."""
    *batch, count, size, _ = matrices.shape
    dtype = arrays.working_dtype(matrices)
    real = np.finfo(dtype).dtype
    equal: AnyArray = np.ones(count, real)
    given = Inputs(
        matrices,
        equal if weights is None else arrays.real_array("weights", weights, real),
        None if init is None else arrays.as_array("init", init),
    )
    _check_batch("weights", given.weights, (count,), tuple(batch))
    if given.init is not None:
        shared = np.broadcast_shapes(tuple(batch), given.weights.shape[:-1])
        _check_batch("init", given.init, (method.n_components, size), shared)
        if jnp.iscomplexobj(given.init) and dtype.kind != "c":
            raise ValueError("init is complex but the matrices are real; pass a real init")

    if tol is None:
        tol = default_tol(real)
    if arrays.is_traced(max_steps):
        steps = jnp.asarray(max_steps, jnp.int32)
    else:
        most = arrays.as_count("max_steps", _MAX_STEPS if max_steps is None else max_steps, 0)
        steps = np.int32(min(most, np.iinfo(np.int32).max))  # type: ignore[assignment]
    solution = pipeline.solve(
        method,
        sharding_of(matrices),
        Inputs(
            arrays.cast(matrices, dtype),
            given.weights,
            None if given.init is None else arrays.cast(given.init, dtype),
        ),
        Limits(checks.read_scalar("tol", tol, real, zero=True), steps),
        checks.read_scalar("regularization", regularization, real, zero=True),
    )
    if not arrays.is_traced(solution.status):
        diagnosis.report(method, given, solution)
    return solution
