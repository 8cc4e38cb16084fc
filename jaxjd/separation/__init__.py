"""From signals to sources.

Signals have samples in rows: (..., n_samples, n_channels). Only `csp` takes epochs. Every function
works under `jit`, `vmap` and `grad`, the last for `adaptive` only with `refine=False`. An eager
call on a CPU compiles nothing for a new length, except that `adaptive` and `convolutive` do so once
for each doubling.
"""

from jaxjd.separation._blind import Separation, adaptive, jade, nonstationary, sobi, spectral
from jaxjd.separation._bootstrap import Bootstrap, bootstrap
from jaxjd.separation._convolutive import RoomSeparation, convolutive
from jaxjd.separation._cpc import CommonComponents, cpc
from jaxjd.separation._csp import SpatialPatterns, csp
from jaxjd.separation._moments import block_covariances, cumulants, lagged_covariances
from jaxjd.separation._selection import SourceCount, select_n_sources
from jaxjd.separation._shared import SharedSources, shared
from jaxjd.separation._whitening import Whitening, whiten

__all__ = [
    "Bootstrap",
    "CommonComponents",
    "RoomSeparation",
    "Separation",
    "SharedSources",
    "SourceCount",
    "SpatialPatterns",
    "Whitening",
    "adaptive",
    "block_covariances",
    "bootstrap",
    "convolutive",
    "cpc",
    "csp",
    "cumulants",
    "jade",
    "lagged_covariances",
    "nonstationary",
    "select_n_sources",
    "shared",
    "sobi",
    "spectral",
    "whiten",
]
