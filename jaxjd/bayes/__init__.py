"""One call from data to a `Posterior`.

The samplers share the keywords for their chains, which `diagonalize` describes. They warn with
`ConvergenceWarning` if an R-hat is above 1.05, or an effective sample size below 100.
Batch axes of the data come first in every result.
"""

from jaxjd._summary import Summary
from jaxjd.bayes._common_components import common_components
from jaxjd.bayes._diagonalize import diagonalize
from jaxjd.bayes._empirical import separation_prior
from jaxjd.bayes._posterior import Posterior
from jaxjd.bayes._selection import Selection, select_n_components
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
    "common_components",
    "diagonalize",
    "select_n_components",
    "separate",
    "separate_map",
    "separation_prior",
    "subspace",
]
