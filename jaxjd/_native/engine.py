"""Which solves the CPU engine serves, and how they are lowered to calls of it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxjd._native import loader
from jaxjd._solvers.contracts import Method
from jaxjd._solvers.iterations import jacobi, lbfgs, pham, wedge
from jaxjd._solvers.pipeline.setting import Given
from jaxjd._solvers.pipeline.tangents import Tangents
from jaxjd._solvers.problems.criteria import LeastSquares, LogDet, LogDetOfOne
from jaxjd._solvers.problems.definite import Definite
from jaxjd._solvers.problems.kind import CongruenceKind
from jaxjd._solvers.problems.semidefinite import RoughSemidefinite, Semidefinite
from jaxjd._solvers.problems.square import Square, Symmetric
from jaxjd._solvers.stopping_rule import StoppingRule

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
    lbfgs.ITERATION.step: "lbfgs",
    wedge.ITERATION.step: "wedge",
    wedge.FFDIAG.step: "ffdiag",
    wedge.UWEDGE.step: "uwedge",
    pham.ITERATION.step: "pham",
    jacobi.ITERATION.step: "jacobi",
}

loader.announce()


def declare(kind: type, kind_name: str, criterion: type, criterion_name: str) -> None:
    """Add a kind of input that the engine has, and that this module may not import."""
    _KINDS[kind], _CRITERIA[criterion] = kind_name, criterion_name


def serves(method: Method) -> bool:
    """Return whether the engine has this method, and is there."""
    kind, step = method.kind, method.iteration.step
    if not (type(kind) in _KINDS and type(kind.criterion) in _CRITERIA and step in _ITERATIONS):
        return False
    if not (engine := loader.load()).loaded:
        loader.warn_of_fallback(engine.detail)
    return engine.loaded


def rule_attribute(rule: StoppingRule) -> dict[str, np.float64]:
    """Return a stopping rule as the engine reads it."""
    return {name: np.float64(threshold) for name, threshold in rule._asdict().items()}


def _call(
    context: Any, operands: Sequence[Any], method: Method, present: dict[str, bool], backward: bool
) -> Any:
    """`present` says by name which of the optional operands and results the call has."""
    kind = method.kind
    return jax.ffi.ffi_lowering(loader.load().target)(
        context,
        *operands,
        kind=_KINDS[type(kind)],
        criterion=_CRITERIA[type(kind.criterion)],
        iteration=_ITERATIONS[method.iteration.step],
        orthogonal=kind.criterion.orthogonal,
        follows_init=method.follows_init,
        backward=backward,
        n_components=np.int64(method.n_components),
        rank=np.int64(getattr(kind, "rank", method.n_components)),
        present=present,
        rule=rule_attribute(method.iteration.rule),
    )


def lower_solve(portable: Callable[..., Any], context: Any, *operands: Any, **choices: Any) -> Any:
    """Lower the forward solve."""
    if not choices["on_engine"]:
        return portable(context, *operands, **choices)
    inputs = choices["tree"].unflatten(operands)
    present = {name: getattr(inputs, name) is not None for name in ("init", "turn", "ticket")}
    return _call(context, operands, choices["method"], present, backward=False)


def lower_tangents(portable: Callable[..., Any], context: Any, *operands: Any, choice: Any) -> Any:
    """Lower the derivative of a solve.

    The engine has only its transpose, which `grad` uses, and only for a congruence with all N
    components.
    """
    size = choice.split(context.avals_in)[0].matrices.shape[-1]
    served = isinstance(choice.method.kind, CongruenceKind) and choice.method.n_components == size
    if not (choice.on_engine and choice.transposed and served):
        return portable(context, *operands, choice=choice)
    present = {"init": choice.split(operands)[0].init is not None}
    for name in Tangents._fields + Given._fields:
        present[f"of_{name}"] = name in choice.fields + choice.changed
    return _call(context, operands, choice.method, present, backward=True)
