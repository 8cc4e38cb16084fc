"""One step for a Bingham-von Mises-Fisher law that changes before the next."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd.mcmc._matrix_bmf import matrix_bmf


def update_matrix_bmf(
    key: Array,
    X: ArrayLike,
    A: ArrayLike | None = None,
    b: ArrayLike | None = None,
    C: ArrayLike | None = None,
) -> Array:
    """Take one step of `matrix_bmf` from `X`, and return the new `X`."""
    kernel = matrix_bmf(A, b, np.zeros(np.shape(X), "f4") if A is None and C is None else C)
    return kernel.step(key, kernel.init(X))[0].position  # type: ignore[no-any-return]
