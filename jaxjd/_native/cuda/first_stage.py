"""L-BFGS whose first stage is one launch of the kernel.

The kernel only proposes a start. JAX's precise stage goes on from there, and alone sets the status.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxjd._arguments.warning import warn_once
from jaxjd._native import platforms
from jaxjd._native.cuda import compiler, loader
from jaxjd._native.cuda.kernel import ENTRY, Kernel
from jaxjd._numerics import loops
from jaxjd._solution import Status
from jaxjd._solvers.contracts import Iteration, Limits, MatrixSet, Method, Outcome
from jaxjd._solvers.iterations import lbfgs
from jaxjd._solvers.problems.criteria import LeastSquares, LogDet
from jaxjd._solvers.problems.kind import DenseKind


def _warn_of_fallback(reason: OSError) -> None:
    warn_once(f"jaxjd cannot use its CUDA kernel, and runs the JAX code instead: {reason}")


def _launch(kernel: Kernel, image: bytes, matrices: MatrixSet, limits: Limits) -> Outcome:
    stack, tol = matrices.stack(), jnp.maximum(limits.tol, lbfgs.ITERATION.rule.rough_tol)
    results = jax.ShapeDtypeStruct(stack.shape[1:], stack.dtype), jax.ShapeDtypeStruct((), "int32")
    rows, num_steps = jax.ffi.ffi_call(loader.TARGET, results, vmap_method="broadcast_all")(
        *loops.vary_together((stack, matrices.weights, tol, limits.max_steps)),
        image=image,
        digest=hashlib.sha256(image).hexdigest(),
        entry=ENTRY,
        threads=np.int32(kernel.threads),
        shared_bytes=np.int32(kernel.shared_bytes),
    )
    return Outcome(rows, num_steps, jnp.int32(Status.STALLED.value))


def _run_if_it_fits(
    card: loader.Card, criterion: Any, matrices: MatrixSet, limits: Limits
) -> Outcome | None:
    (count, size, _), is_complex = matrices.stack().shape, jnp.iscomplexobj(matrices.stack())
    kernel = Kernel(count, size, is_complex, type(criterion) is LogDet, criterion.orthogonal)
    if kernel.fits(card.shared_bytes):
        try:
            built = compiler.compile_kernel(kernel, card.capability, card.newest_cuda)
            return _launch(kernel, built.image, matrices, limits)
        except OSError as reason:
            _warn_of_fallback(reason)
    return None


@functools.cache
def fused(card: loader.Card) -> Iteration:
    """Return L-BFGS that gives `card` every first stage that fits in its shared memory."""
    return lbfgs.ITERATION._replace(kernel=functools.partial(_run_if_it_fits, card))


def _with_kernel(method: Method, device: Any) -> Method:
    """Return the method with the kernel in it, if the user wants that and the kernel serves it."""
    criterion = method.kind.criterion
    served = type(criterion) is LogDet or (type(criterion) is LeastSquares and criterion.orthogonal)
    dense = isinstance(method.kind, DenseKind) and method.iteration == lbfgs.ITERATION
    if not (loader.is_wanted() and served and dense):
        return method
    try:
        return method._replace(iteration=fused(loader.card_of(device)))
    except OSError as reason:
        _warn_of_fallback(reason)
        return method


def lower_solve(
    portable: Callable[..., Any], context: Any, *operands: Any, method: Method, **choices: Any
) -> Any:
    """Lower the JAX code of the forward solve, with the kernel as its first stage."""
    if (device := platforms.local_device(context)) is not None:
        method = _with_kernel(method, device)
    return portable(context, *operands, method=method, **choices)


def describe(device: Any) -> str:
    """Say whether a solve on this device would run the kernel, and if not, why not."""
    if not loader.is_wanted():
        return "off (JAXJD_ENGINE=cuda turns it on)"
    try:
        card = loader.card_of(device)
        smallest = Kernel(2, 2, is_complex=False, logdet=True, orthogonal=False)
        compiler.compile_kernel(smallest, card.capability, card.newest_cuda)
    except OSError as reason:
        return f"off ({reason})"
    return (
        f"on (compute capability {card.capability}, {card.shared_bytes // 1024} KB for a problem)"
    )
