"""Markov kernels. Each function returns a `blackjax.base.SamplingAlgorithm`.

Its `init(position)` gives a `State`, and its `step(key, state)` a new `State` and an `Info`.
Every kernel leaves its target exactly invariant, and has nothing to tune.

The target is `prior × likelihood^β`, for the keyword `inverse_temperature`. Whatever that is, the
algorithm's `logprior(position)` and `loglikelihood(position)` give the logs of the prior, up to a
constant, and of the likelihood.

As in BlackJAX, each function has the attributes `init(position, ...)` and `build_kernel(...)`. The
second returns `kernel(key, state, ...)`. The dots stand for the function's own arguments, which may
be given once to `build_kernel` or at each step.
"""

from jaxjd.mcmc._algorithm import Info, State
from jaxjd.mcmc._common_components import common_components
from jaxjd.mcmc._joint_diagonalization import DiagonalizationPrior, joint_diagonalization
from jaxjd.mcmc._matrix_bmf import matrix_bmf
from jaxjd.mcmc._separation_prior import SeparationPrior
from jaxjd.mcmc._source_separation import source_separation
from jaxjd.mcmc._subspace import subspace_covariance, subspace_linear
from jaxjd.mcmc._update import update_matrix_bmf
from jaxjd.mcmc._vector_bmf import vector_bmf

__all__ = [
    "DiagonalizationPrior",
    "Info",
    "SeparationPrior",
    "State",
    "common_components",
    "joint_diagonalization",
    "matrix_bmf",
    "source_separation",
    "subspace_covariance",
    "subspace_linear",
    "update_matrix_bmf",
    "vector_bmf",
]
