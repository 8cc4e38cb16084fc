"""The arguments that the closed form and the samplers of a subspace share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._arguments import arrays, checks
from jaxjd._parallel.batch_axes import batch_shape


class SubspaceModel(NamedTuple):
    """Snapshots (..., K, N), the prior basis (..., N, p), `κ` (...) and `σ²` (...)."""

    data: Array
    prior_basis: Array
    concentration: Array
    noise_variance: Array

    @classmethod
    def read(
        cls,
        data: Any,
        prior_basis: Any,
        concentration: Any,
        noise_variance: Any,
        allow_complex: bool = False,
    ) -> "SubspaceModel":
        """Check a user's arguments. Precision follows the data."""
        snapshots, basis = (
            arrays.float_array("data", data),
            arrays.as_array("prior_basis", prior_basis),
        )
        if not allow_complex:
            arrays.require_real("data", snapshots)
            arrays.require_real("prior_basis", basis)
        real = jnp.finfo(snapshots.dtype).dtype
        dtype = np.promote_types(real, np.complex64) if basis.dtype.kind == "c" else snapshots.dtype
        snapshots, basis = arrays.cast(snapshots, dtype), arrays.cast(basis, dtype)
        checks.require_axes("data", snapshots, "n_samples", "N", batch=True)
        checks.require_axes("prior_basis", basis, "N", "p", batch=True)
        if not snapshots.shape[-1] == basis.shape[-2] >= basis.shape[-1]:
            raise ValueError(
                "data must have shape (n_samples, N), with samples in rows, and prior_basis "
                f"(N, p) with p ≤ N, but they have shapes {snapshots.shape} and {basis.shape}"
            )
        checks.require_finite("data", snapshots)
        checks.require_orthonormal("prior_basis", basis)
        kappa = arrays.real_array("concentration", concentration, real)
        variance = arrays.real_array("noise_variance", noise_variance, real)
        checks.require_positive("concentration", kappa, zero=True)
        checks.require_positive("noise_variance", variance)
        return cls(snapshots, basis, kappa, variance)

    @property
    def batch(self) -> tuple[int, ...]:
        """The batch axes of the problem."""
        return batch_shape(self, OWN_AXES)

    def scaled_data(self) -> Array:
        """Return `Y / sqrt(2 σ²)` of one problem, whose Gram matrix is free of units.

        Circular complex noise has no factor 2 in its density.
        """
        return self.data / jnp.sqrt((1 if jnp.iscomplexobj(self.data) else 2) * self.noise_variance)


#: The number of trailing axes of each field that are not batch axes.
OWN_AXES: Any = SubspaceModel(2, 2, 0, 0)  # type: ignore[arg-type]
