"""Choosing the blocks and fitting the rows to them, in turn."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import inverse_cholesky, map_items, may_hold, namespace, repeat_while
from jaxjd._blocks.assignment import assign
from jaxjd._blocks.commutant import commuting_rows
from jaxjd._blocks.criteria import Criterion, Mixed, identity_for
from jaxjd._blocks.descent import descend
from jaxjd._blocks.significance import firm_labels, linked_labels
from jaxjd._blocks.tree import Tree
from jaxjd._numerics.linalg import adjoint
from jaxjd._solution import Status

#: The blocks seldom change after the second round, but they can go back and forth.
_MOST_ROUNDS = 4


class Fit(NamedTuple):
    rows: AnyArray
    same: AnyArray
    loss: AnyArray
    status: AnyArray


def sharing(labels: AnyArray) -> AnyArray:
    """Return which rows share a block."""
    return labels == labels[:, None]


def diagonal_within(
    criterion: Criterion, rows: AnyArray, same: AnyArray, tol: AnyArray
) -> AnyArray:
    """Return the basis of each block that makes it as diagonal as `diagonalize` can."""
    if not may_hold(same.sum() > len(rows)):
        return rows
    xp, blocks, identity = namespace(rows), criterion.seen_by(rows) * same, identity_for(rows)
    found = criterion.diagonalize(blocks, criterion.shares, init=identity, order="init", tol=tol)
    # To leave a saddle point the solver turns all rows, also across the blocks.
    turn = found.diagonalizer * same
    turn = inverse_cholesky(turn @ adjoint(turn)) @ turn if criterion.orthogonal else turn
    return xp.where(xp.isfinite(turn).all(), turn, identity) @ rows


@dataclasses.dataclass(frozen=True)
class Search:
    """The search on a set that is given as the rows of `diagonalize` see it."""

    criterion: Criterion
    sizes: tuple[int, ...] | None
    #: The numbers of samples, if a test is to find the sizes.
    counts: AnyArray | None
    eps: float

    def blocks_of(self, rows: AnyArray) -> AnyArray:
        """Return which of these rows share a block."""
        if isinstance(self.criterion, Mixed) and self.counts is not None:
            return sharing(linked_labels(self.criterion, rows, self.counts))
        tree = Tree.of(self.criterion, rows, self.eps)
        return sharing(assign(tree.pairs, self.sizes) if self.sizes else tree.widest_cut()[0])

    def start(self) -> tuple[AnyArray, AnyArray]:
        """Return the first rows and blocks. Those err on the fine side, which the next round mends.

        The rows of `diagonalize` withstand more noise. Those of the commutant also split repeated
        blocks, and sets whose best diagonalizer mixes the blocks.
        """
        criterion, xp = self.criterion, namespace(self.criterion.matrices)
        plain = xp.eye(criterion.matrices.shape[-1], dtype=criterion.matrices.dtype)
        if isinstance(criterion, Mixed) and self.counts is not None:
            return plain, sharing(firm_labels(criterion, plain, self.counts))
        starts = xp.stack([plain, commuting_rows(criterion, plain)])

        if self.sizes:
            sames = map_items(self.blocks_of, starts)
            commutes = criterion.loss(starts[1], sames[1]) < criterion.loss(plain, sames[0])
            return xp.where(commutes, starts[1], plain), xp.where(commutes, sames[1], sames[0])

        def cuts(rows: AnyArray) -> tuple[AnyArray, ...]:
            tree = Tree.of(criterion, rows, self.eps)
            return tree.finest_cut(), *tree.widest_cut()

        finest, widest, gaps = map_items(cuts, starts)
        numbers = (widest == np.arange(len(plain))).sum(1)
        # A finer split wins with half as many digits in its gap, and a coarser one needs twice.
        commutes = gaps[1] > gaps[0] ** (2.0 ** xp.sign(numbers[0] - numbers[1]))
        labels = xp.where(commutes, widest[1], finest[0])
        return xp.where(commutes, starts[1], plain), sharing(labels)

    def run(self, tol: AnyArray, max_steps: AnyArray) -> Fit:
        """Fit the rows until they suggest the blocks to which they were fitted."""
        criterion, xp = self.criterion, namespace(self.criterion.matrices)

        def refit(state: tuple[Fit, AnyArray, AnyArray]) -> tuple[Fit, AnyArray, AnyArray]:
            last, same, rounds = state
            rows, status = descend(criterion, last.rows, same, tol, max_steps)
            rows = diagonal_within(criterion, rows, same, tol)
            fit = Fit(rows, same, criterion.loss(rows, same), status)
            # Only the losses of equal sizes can be compared.
            worse = (fit.loss >= last.loss) & bool(self.sizes)
            fit = Fit(*(xp.where(worse, old, new) for old, new in zip(last, fit, strict=True)))
            return fit, xp.where(worse, last.same, self.blocks_of(rows)), rounds + 1

        def running(state: tuple[Fit, AnyArray, AnyArray]) -> AnyArray:
            return (state[0].same != state[1]).any() & (state[2] < _MOST_ROUNDS)

        rows, same = self.start()
        unfitted = Fit(rows, ~same, xp.full_like(tol, np.inf), xp.int32(Status.BREAKDOWN.value))
        return repeat_while(running, refit, (unfitted, same, xp.int32(0)))[0]  # type: ignore[no-any-return]
