"""Where the formulas that run over all points are computed.

JAX would compile them anew for each number of points. So an eager call on a CPU computes them in
NumPy, and only what depends on the shape of the parameter alone is compiled.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import belongs_on_host
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.sharding import on_any_mesh

#: For more coordinates than this, counted after broadcasting, NumPy takes about as long as
#: compiling does, and holds large intermediate arrays that compiled code avoids.
_MOST_HOST_ENTRIES = 2**23

_Formula = Callable[[AnyArray, AnyArray], Any]


def over_points(own_axes: int) -> Callable[[_Formula], _Formula]:
    """Give a formula NumPy's arrays if they belong on the host, and compile it otherwise.

    It takes points (..., N), and an array that has `own_axes` axes in place of the last.
    """

    def decorate(formula: _Formula) -> _Formula:
        compiled = on_any_mesh(jax.jit(own_settings(formula)))

        @functools.wraps(formula)
        def placed(points: AnyArray, other: AnyArray) -> Any:
            if belongs_on_host(points) and belongs_on_host(other):
                shape = np.broadcast_shapes(points.shape[:-1], other.shape[: other.ndim - own_axes])
                if math.prod(shape) * points.shape[-1] <= _MOST_HOST_ENTRIES:
                    with np.errstate(over="ignore", under="ignore"):
                        return formula(np.asarray(points), np.asarray(other))
            return compiled(points, other)

        return placed

    return decorate
