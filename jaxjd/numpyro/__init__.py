"""NumPyro distributions of unit vectors and orthonormal matrices. This needs the extra `numpyro`.

Each works as a likelihood, as a latent site under NUTS, and as a Gibbs site in `HMCGibbs`.
NumPyro's `kl_divergence` takes any two of them.
"""

from jaxjd._arguments.extras import import_extra

import_extra("numpyro", "numpyro")

from jaxjd.numpyro import _divergences  # noqa: E402, F401
from jaxjd.numpyro._distributions import Bingham, UniformStiefel, VonMisesFisher  # noqa: E402

__all__ = ["Bingham", "UniformStiefel", "VonMisesFisher"]
