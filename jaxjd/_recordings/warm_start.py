"""A user's `init` and `order`, for the methods that whiten before they diagonalize."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arrays import for_each, gram_schmidt, namespace, on_host, placed, stop_gradient
from jaxjd._numerics.linalg import epsilon, generic_matrix
from jaxjd._recordings.alignment import unit_length
from jaxjd._recordings.signals import floating
from jaxjd._solvers.call import Order, filters_of, follows_init


def _whitened(orthogonal: bool, arguments: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
    """Return a start for all components, and whether the filters have independent outputs."""
    dewhitener, filters = stop_gradient(arguments)
    xp, rows = namespace(dewhitener), unit_length(filters @ dewhitener)
    count, size = rows.shape
    others = generic_matrix(size, size, rows.dtype)[:, count:]
    basis = gram_schmidt(xp.concatenate([rows.T, others], 1)).T
    independent = abs(xp.vecdot(basis[:count], rows)).min() > size * epsilon(rows.dtype)
    start = basis if orthogonal else xp.concatenate([rows, basis[count:]])
    return xp.where(independent, start, np.nan), independent


class WarmStart(NamedTuple):
    """Filters (..., M, N) of the channels, and whether the result is to follow their order."""

    filters: AnyArray | None = None
    leads: bool = False

    @classmethod
    def read(cls, init: Any, order: Order, data: AnyArray, own_axes: int) -> "WarmStart":
        """Check a user's choice, for data whose batch axes come before their `own_axes`."""
        leads = follows_init(order, init)
        if init is None:
            return cls()
        filters, batch = floating("init", filters_of(init)), data.shape[:-own_axes]
        checks.require_axes("init", filters, "n_components", "n_channels", batch=True)
        if filters.ndim > 2:
            checks.require_shape("init", filters, (*batch, *filters.shape[-2:]))
        if jnp.iscomplexobj(filters) and not jnp.iscomplexobj(data):
            raise ValueError("init is complex but the data are real; pass a real init")
        checks.require_finite("init", filters)
        filters = placed(filters, on_host(data))
        return cls(filters if on_host(data) else filters.astype(data.dtype), leads)

    @property
    def leaders(self) -> tuple[AnyArray | None, int | None]:
        """Any filters that the result follows, and the number of their axes, for `for_each`."""
        return (self.filters, 2) if self.leads else (None, None)

    def rows(self, dewhitener: AnyArray, count: int, orthogonal: bool) -> AnyArray | None:
        """Return the solver's `init` for whitened signals, of which `count` components are kept."""
        if self.filters is None:
            return None
        if self.filters.shape[-2:] != (shape := (count, dewhitener.shape[-2])):
            raise ValueError(
                f"init must hold {count} filters of {shape[1]} channels, but has shape "
                f"{self.filters.shape}; pass the n_components that it was found with"
            )
        rows, independent = for_each(_whitened, orthogonal, (dewhitener, self.filters), (2, 2))
        if is_eager_call() and not np.all(independent):
            name = arrays.subscript("init", arrays.first_index(~np.asarray(independent)))
            raise ValueError(
                f"the filters of {name} have linearly dependent outputs on these data; pass an "
                "earlier result for the same channels, or omit init"
            )
        return rows
