"""One call from data to a `Posterior`.

The samplers share these keywords:

num_chains : int
    Chains run side by side, from dispersed starts. The default is 4. `key` may instead hold
    one key for each chain, and the chains are then sharded like those keys.
num_warmup : int
    Steps of each chain that are discarded.
num_draws : int
    Draws that each chain keeps.
thin : int
    Steps from one kept draw to the next.
progress : bool
    Show a progress bar on standard error. Only this uses a host callback.

They warn with `ConvergenceWarning` if an R-hat is above 1.05. Batch axes of the data come
first in every result.
"""

from jaxjd.bayes._diagonalize import Selection, diagonalize, select_n_components
from jaxjd.bayes._empirical import separation_prior
from jaxjd.bayes._posterior import Posterior, Summary
from jaxjd.bayes._separate import SeparationPosterior, separate
from jaxjd.bayes._separate_map import SeparationMode, separate_map
from jaxjd.bayes._subspace import SubspacePosterior, subspace
from jaxjd.mcmc import DiagonalizationPrior, SeparationPrior

__all__ = [
    "DiagonalizationPrior",
    "Posterior",
    "Selection",
    "SeparationMode",
    "SeparationPosterior",
    "SeparationPrior",
    "SubspacePosterior",
    "Summary",
    "diagonalize",
    "select_n_components",
    "separate",
    "separate_map",
    "separation_prior",
    "subspace",
]
