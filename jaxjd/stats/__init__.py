"""Log densities, normalizers, moments and fits, in the style of `jax.scipy.stats`.

The distributions are those that `jaxjd.random` draws from, and their densities are by surface area,
as SciPy's are. Batch axes broadcast. Bad input raises `ValueError`. Under `jit` the bad element of
a batch gets NaN, and the others are untouched.
"""

from jaxjd.stats import bingham, von_mises_fisher

__all__ = ["bingham", "von_mises_fisher"]
