"""From signals to sources.

Signals are real, with samples in rows: (..., n_samples, n_channels). Only `csp` takes
epochs. Every function works under `jit`, `vmap` and `grad`.
"""

from jaxjd.separation._blind import Separation, jade, nonstationary, sobi
from jaxjd.separation._cpc import CommonComponents, cpc
from jaxjd.separation._csp import SpatialPatterns, csp
from jaxjd.separation._moments import block_covariances, cumulants, lagged_covariances
from jaxjd.separation._whitening import Whitening, whiten

__all__ = [
    "CommonComponents",
    "Separation",
    "SpatialPatterns",
    "Whitening",
    "block_covariances",
    "cpc",
    "csp",
    "cumulants",
    "jade",
    "lagged_covariances",
    "nonstationary",
    "sobi",
    "whiten",
]
