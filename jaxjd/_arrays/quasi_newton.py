"""The memory of L-BFGS, for the searches that an eager call runs in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays.dispatch import namespace

Inner = Callable[[AnyArray, AnyArray], AnyArray]


def _sum_of_products(left: AnyArray, right: AnyArray) -> AnyArray:
    return (left * right).sum()


class Secants(NamedTuple):
    """Recent steps s and the changes y of the gradient over them, newest first, with `s·y = 1`."""

    steps: AnyArray
    changes: AnyArray

    @classmethod
    def empty(cls, count: int, like: AnyArray) -> "Secants":
        zeros = namespace(like).zeros((count, *like.shape), like.dtype)
        return cls(zeros, zeros)

    def after(self, step: AnyArray, change: AnyArray, inner: Inner = _sum_of_products) -> "Secants":
        """Forget the oldest pair. One without positive curvature is kept as zeros, to no effect."""
        xp, product = namespace(step), inner(step, change)
        unit = xp.where(product > 0, product, np.inf) ** -0.5
        pairs = zip((step, change), self, strict=True)
        return Secants(*(xp.concatenate([unit * new[None], old[:-1]]) for new, old in pairs))

    def solve(
        self,
        gradient: AnyArray,
        first_guess: Callable[[AnyArray], AnyArray],
        inner: Inner = _sum_of_products,
    ) -> AnyArray:
        """Return the inverse Hessian times the gradient, given a `first_guess` of that map."""
        shares = []
        for step, change in zip(self.steps, self.changes, strict=True):
            shares.append(inner(step, gradient))
            gradient = gradient - shares[-1] * change
        newton = first_guess(gradient)
        for step, change in zip(self.steps[::-1], self.changes[::-1], strict=True):
            newton = newton + (shares.pop() - inner(change, newton)) * step
        return newton
