"""Approximate joint diagonalization in JAX.

Importing the package loads the solvers. Submodules load on first use.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxjd._solution import ConvergenceWarning, Solution, Status
from jaxjd._solvers.api import diagonalize, jacobi, jadoc, pham

if TYPE_CHECKING:
    from jaxjd import bayes, kernels, mcmc, metrics, optim, random, separation, simulate, subspace

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Solution",
    "Status",
    "bayes",
    "diagonalize",
    "jacobi",
    "jadoc",
    "kernels",
    "mcmc",
    "metrics",
    "optim",
    "pham",
    "random",
    "separation",
    "simulate",
    "subspace",
]


def __getattr__(name: str) -> ModuleType:
    # Every public name that is not yet bound is a submodule.
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
