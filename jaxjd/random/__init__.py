"""Independent exact draws, in the style of `jax.random`.

Parameters may have batch axes, which broadcast with `shape`. Precision follows the
parameters. Bad parameters raise `ValueError`, or give NaN under `jit`.
"""

from jaxjd.random._directions import bingham, uniform_stiefel, von_mises_fisher
from jaxjd.random._scales import inverse_wishart, truncated_gamma

__all__ = ["bingham", "inverse_wishart", "truncated_gamma", "uniform_stiefel", "von_mises_fisher"]
