"""scikit-learn transformers. They need the extra `sklearn`.

They take and return NumPy arrays, and compute in float64 without changing JAX's global
setting. They find the rank of the data themselves, so an average reference, an interpolated
or flat channel, and channels in different units are ordinary input. Nothing is compiled for a new
length of recording or number of epochs, except by `Adaptive` once for each doubling.
"""

from jaxjd._arguments.extras import import_extra

import_extra("sklearn", "sklearn")

from jaxjd.estimators._blind import AJDC, JADE, SOBI, Adaptive, Nonstationary  # noqa: E402
from jaxjd.estimators._common_pca import CommonPCA  # noqa: E402
from jaxjd.estimators._csp import CSP  # noqa: E402

__all__ = ["AJDC", "CSP", "JADE", "SOBI", "Adaptive", "CommonPCA", "Nonstationary"]
