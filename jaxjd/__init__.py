"""Approximate joint diagonalization in JAX.

Importing the package loads the solvers. Submodules load on first use.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxjd._blocks import BlockSolution, block_diagonalize
from jaxjd._config import show_config
from jaxjd._failures import fill_failed
from jaxjd._jackknife import Jackknife, jackknife
from jaxjd._solution import ConvergenceWarning, Solution, Status
from jaxjd._solvers.api import acdc, diagonalize, ffdiag, jacobi, jadoc, pham, uwedge
from jaxjd._solvers.joint_eig import joint_eig

if TYPE_CHECKING:
    from jaxjd import (
        bayes,
        compat,
        kernels,
        mcmc,
        metrics,
        optim,
        plot,
        random,
        separation,
        simulate,
        stats,
        subspace,
    )
    from jaxjd import estimators as estimators
    from jaxjd import mne as mne
    from jaxjd import numpyro as numpyro

__version__ = "0.2.0"

__all__ = [
    "BlockSolution",
    "ConvergenceWarning",
    "Jackknife",
    "Solution",
    "Status",
    "acdc",
    "bayes",
    "block_diagonalize",
    "compat",
    "diagonalize",
    "ffdiag",
    "fill_failed",
    "jackknife",
    "jacobi",
    "jadoc",
    "joint_eig",
    "kernels",
    "mcmc",
    "metrics",
    "optim",
    "pham",
    "plot",
    "random",
    "separation",
    "show_config",
    "simulate",
    "stats",
    "subspace",
    "uwedge",
]
#: Public too, but `from jaxjd import *` must work without their extras, and hide neither MNE nor
#: NumPyro themselves.
_NEED_AN_EXTRA = "estimators", "mne", "numpyro"


def __getattr__(name: str) -> ModuleType:
    # Every public name that is not yet bound is a submodule.
    if name in __all__ or name in _NEED_AN_EXTRA:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
