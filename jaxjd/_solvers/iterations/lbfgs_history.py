"""The memory of L-BFGS, in its compact form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import inner
from jaxjd._solvers.contracts import Curvature


class History(NamedTuple):
    """Recent steps `s` and gradient changes `y`, in a ring whose `slot` has the step on trial.

    A pass calls `measure`, `direction` and `record`. Only the last writes to the long arrays,
    because XLA copies an array that is read after it was written.

    Attributes
    ----------
    inverse
        The inverse of `R_ab = s_a·y_b` (zero where `a` is newer than `b`), which turns the
        two-loop recursion into a few matrix-vector products. A slot whose row and column are
        zero is empty.
    products, slopes
        `s·y`, and `s·g` for the gradient `g` at the current point.
    """

    steps: Array
    changes: Array
    inverse: Array
    products: Array
    slopes: Array
    slot: Array

    @classmethod
    def empty(cls, rows: Array, memory: int) -> "History":
        """Return a history with `memory` slots, for steps of the size and dtype of `rows`."""
        vectors = jnp.zeros((memory, rows.size), rows.dtype)
        inverse = jnp.zeros((memory, memory), rows.real.dtype)
        return cls(vectors, vectors, inverse, inverse[0], inverse[0], jnp.int32(0))

    @property
    def _here(self) -> Array:
        return jnp.arange(len(self.steps), dtype=jnp.int32) == self.slot

    def newest(self, values: Array) -> Array:
        """Return the one of the `values` that belongs to the step on trial."""
        return jnp.sum(jnp.where(self._here, values, 0))

    def slopes_of(self, gradient: Array) -> Array:
        """Return `s·g` for every step."""
        return (self.steps @ gradient.ravel().conj()).real

    def measure(self, slopes: Array, valid: Array, moved: Array) -> "History":
        """Take in the `slopes` at the end of the step on trial, where the solver may have `moved`.

        Its slot stays empty unless it is `valid` and has positive curvature.
        """
        here, rises = self._here, slopes - self.slopes
        product = self.newest(slopes) - self.newest(self.slopes)
        usable = here & valid & (product > 0) & jnp.isfinite(product)
        inverse = jnp.where(here | here[:, None], 0, self.inverse)
        column = (here - jnp.sum(inverse * rises, 1)) / product
        return self._replace(
            inverse=jnp.where(usable, column[:, None], inverse),
            products=jnp.where(here, jnp.where(usable, product, 0), self.products),
            slopes=jnp.where(moved, slopes, self.slopes),
        )

    def forget(self, condition: Array) -> "History":
        """Empty all slots if `condition` holds."""
        return self._replace(inverse=jnp.where(condition, 0, self.inverse))

    def kept(self, change: Array) -> Array:
        """Return the `y` of the step on trial, or zero for entries that are not finite."""
        return jnp.where(jnp.isfinite(change), change, 0)

    def direction(
        self, change: Array, gradient: Array, curvature: Curvature, floor: Array
    ) -> Array:
        """Return minus the inverse Hessian times the gradient. `change` is the newest `y`."""
        here = self._here
        first = jnp.sum(self.inverse * self.slopes, 1)
        older = (jnp.where(here, 0, first) @ self.changes).reshape(gradient.shape)
        scaled = curvature.solve(gradient - older - change * self.newest(first), floor)
        overlaps = (self.changes @ scaled.ravel().conj()).real
        second = self.products * first - jnp.where(here, inner(change, scaled), overlaps)
        shares = jnp.sum(second[:, None] * self.inverse, 0)
        return -(scaled + (shares @ self.steps).reshape(gradient.shape))

    def record(self, change: Array, step: Array, slope: Array) -> "History":
        """Store the newest `y`, and put the next `step`, with its `slope`, on trial."""
        # Waiting for `slope` also puts the writes after all reads.
        change, step = (jnp.where(jnp.isfinite(slope), part, 0) for part in (change, step))
        changes = self._store(self.changes, change)
        following = self._replace(slot=(self.slot + 1) % len(self.steps), changes=changes)
        return following._replace(
            steps=following._store(self.steps, step),
            slopes=jnp.where(
                following._here, jnp.where(jnp.isfinite(slope), slope, 0), self.slopes
            ),
        )

    def _store(self, vectors: Array, vector: Array) -> Array:
        return lax.dynamic_update_index_in_dim(vectors, vector.ravel(), self.slot, 0)
