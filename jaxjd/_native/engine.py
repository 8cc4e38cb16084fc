"""Which solves the CPU engine serves, and how they are lowered to calls of it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxjd._native import loader
from jaxjd._solvers.contracts import Method
from jaxjd._solvers.iterations import jacobi, lbfgs, pham, wedge
from jaxjd._solvers.pipeline.tangents import Changes, Tangents
from jaxjd._solvers.problems.criteria import LeastSquares, LogDet, LogDetOfOne
from jaxjd._solvers.problems.definite import Definite
from jaxjd._solvers.problems.semidefinite import RoughSemidefinite, Semidefinite
from jaxjd._solvers.problems.square import Square, Symmetric

#: What the engine has, by the names that `src/ffi/handler.cc` knows.
_KINDS: dict[Any, str] = {
    Definite: "definite",
    Square: "square",
    Symmetric: "symmetric",
    Semidefinite: "semidefinite",
    RoughSemidefinite: "rough_semidefinite",
}
_CRITERIA: dict[Any, str] = {
    LogDet: "logdet",
    LeastSquares: "least_squares",
    LogDetOfOne: "least_squares",
}
_ITERATIONS: dict[Any, str] = {
    lbfgs.iterate: "lbfgs",
    wedge.iterate: "wedge",
    wedge.ffdiag: "ffdiag",
    wedge.uwedge: "uwedge",
    pham.iterate: "pham",
    jacobi.iterate: "jacobi",
}


def serves(method: Method) -> bool:
    """Return whether the engine has this method, and is there."""
    kind = method.kind
    if not (
        type(kind) in _KINDS and type(kind.criterion) in _CRITERIA and method.iterate in _ITERATIONS
    ):
        return False
    if not (engine := loader.load()).loaded:
        loader.warn_of_fallback(engine.detail)
    return engine.loaded


def _call(
    context: Any, operands: Sequence[Any], method: Method, present: dict[str, bool], backward: bool
) -> Any:
    """`present` says by name which of the optional operands and results the call has."""
    kind = method.kind
    return jax.ffi.ffi_lowering(loader.TARGET)(
        context,
        *operands,
        kind=_KINDS[type(kind)],
        criterion=_CRITERIA[type(kind.criterion)],
        iteration=_ITERATIONS[method.iterate],
        orthogonal=kind.criterion.orthogonal,
        follows_init=method.follows_init,
        backward=backward,
        n_components=np.int64(method.n_components),
        rank=np.int64(getattr(kind, "rank", method.n_components)),
        present=present,
        slack=np.float64(getattr(kind, "slack", 0)),
    )


def lower_solve(portable: Callable[..., Any], context: Any, *operands: Any, **choices: Any) -> Any:
    """Lower the forward solve."""
    if not choices["on_engine"]:
        return portable(context, *operands, **choices)
    inputs = choices["tree"].unflatten(operands)
    present = {name: getattr(inputs, name) is not None for name in ("init", "turn", "ticket")}
    return _call(context, operands, choices["method"], present, backward=False)


def lower_tangents(portable: Callable[..., Any], context: Any, *operands: Any, choice: Any) -> Any:
    """Lower the derivative of a solve. The engine has only its transpose, which `grad` uses."""
    if not (choice.on_engine and choice.transposed):
        return portable(context, *operands, choice=choice)
    present = {"init": choice.split(operands)[0].init is not None}
    for name in Tangents._fields + Changes._fields:
        present[f"of_{name}"] = name in choice.fields + choice.changed
    return _call(context, operands, choice.method, present, backward=True)
