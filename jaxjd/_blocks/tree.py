"""The tree of the couplings between rows, and its widest gap.

The coupling of two groups of rows is the RMS of the entries of the `D_k` between them. Each row
starts as a group, and the two that are most strongly coupled merge, until one is left.
"""

from typing import NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import fold, namespace, reciprocal
from jaxjd._blocks.criteria import Criterion, identity_for, squares
from jaxjd._numerics.linalg import first_largest, hermitian_part

#: A gap below this factor is never taken for the border between structure and noise.
_LEAST_GAP = 1.6
#: The RMS of f normal entries falls short by a further factor `a^(1/f)` with a chance of about a.
_CHANCE = 0.01
#: With f entries for each two rows, the strongest pair stands out by about this to the power 1/f.
_STANDING_OUT = 2.0
#: A row with less than this share of all squares is zero, to the tolerance of single precision.
_DEAD = 1e-10


class Tree(NamedTuple):
    """Rows merged by average linkage. Couplings are relative to the RMS norm of the `D_k`."""

    #: (N, N): the squared coupling of each two rows.
    pairs: AnyArray
    #: (N - 1, 4): SciPy's table, whose heights are `−log10` of the couplings.
    linkage: AnyArray
    #: (N, N): after each number of merges, the first row of the group of each row.
    cuts: AnyArray
    #: (N,): by what factor the coupling falls at each of those cuts.
    gaps: AnyArray
    #: (N,): whether a gap is wider than chance makes it. If none is, the cut into one block counts.
    clear: AnyArray

    @classmethod
    def of(cls, criterion: Criterion, rows: AnyArray, eps: float) -> "Tree":
        """Return the tree of these rows. Couplings of the relative size `eps` are rounding."""
        xp, size, seen = namespace(rows), len(rows), criterion.comparable(rows)
        pairs = hermitian_part(criterion.mean(squares(seen)))
        total = xp.maximum(pairs.sum(), xp.finfo(pairs.dtype).tiny)
        alive = pairs.sum(1) > _DEAD * total
        pairs = (pairs / total + eps**2) * (1 - identity_for(pairs))
        linkage, cuts = merge(pairs)
        # Rows on their own are compared with the couplings that a random basis would have.
        heights = xp.append(-xp.log10(_spread(criterion, rows) / size**2 + eps) / 2, linkage[:, 2])
        gaps = 10 ** xp.diff(heights, append=heights[-1:])
        # Fitting two rows takes up one of the K entries between them, or two unless orthogonal.
        count = (criterion.shares > 0).sum(dtype=gaps.dtype)
        each = xp.maximum(count - (1 if criterion.orthogonal else 2), 1)
        apart = cuts[:, None] != cuts[:, :, None]
        chance = _CHANCE ** reciprocal(apart.sum((1, 2), dtype=gaps.dtype) / 2)
        clear = (gaps > _LEAST_GAP * (_STANDING_OUT / chance) ** (1 / each)) | ~apart.any((1, 2))
        # A dead channel splits off exactly, and that gap would hide those of the noisy rest.
        telling = clear & (apart & alive & alive[:, None]).any((1, 2))
        return cls(pairs, linkage, cuts, gaps, xp.where(telling.any(), telling, clear))

    def widest_cut(self) -> tuple[AnyArray, AnyArray]:
        """Return the labels at the widest clear gap, and that gap."""
        place = first_largest(self.gaps * self.clear, 0)[0]
        return self.cuts[place], self.gaps[place]

    def finest_cut(self) -> AnyArray:
        """Return the labels at the first clear gap."""
        return self.cuts[first_largest(self.clear, 0)[0]]

    def gap_at(self, same: AnyArray) -> AnyArray:
        """Return the gap at the cut that gives these blocks, or 1 if none does."""
        found = ((self.cuts[:, None] == self.cuts[:, :, None]) == same).all((1, 2))
        return namespace(same).where(found, self.gaps, 1).max()


def _spread(criterion: Criterion, rows: AnyArray) -> AnyArray:
    """Return the share of the squared entries that is no multiple of the identity."""
    xp, seen = namespace(rows), criterion.seen_by(criterion.whitened(rows))
    centres = xp.linalg.trace(seen)[:, None, None] / len(rows) * identity_for(rows)
    spread, total = (criterion.mean(squares(one)).sum() for one in (seen - centres, seen))
    return spread / xp.maximum(total, xp.finfo(total.dtype).tiny)


def merge(pairs: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the `linkage` and the `cuts`. A group is kept in the place of its first row."""
    xp, size = namespace(pairs), len(pairs)
    index = xp.arange(size, dtype=np.int32)

    def join(state: tuple[AnyArray, ...], turn: AnyArray) -> tuple[AnyArray, ...]:
        pairs, names, linkage, cuts = state
        labels, kept = cuts[turn], cuts[turn] == index
        candidates = xp.where(kept & kept[:, None] & (index > index[:, None]), pairs, -1)
        first, second = divmod(first_largest(candidates.ravel(), 0)[0], size)
        one, other = ((labels == group).sum(dtype=pairs.dtype) for group in (first, second))
        line = [names[first], names[second], -xp.log10(pairs[first, second]) / 2, one + other]
        joint, here = (one * pairs[first] + other * pairs[second]) / (one + other), index == first
        return (
            xp.where(here, joint[:, None], xp.where(here[:, None], joint, pairs)),
            xp.where(here, (size + turn).astype(names.dtype), names),
            xp.where(index[:-1, None] == turn, xp.stack(line), linkage),
            xp.where(index[:, None] > turn, xp.where(labels == second, first, labels), cuts),
        )

    blank, cuts = xp.zeros((size - 1, 4), pairs.dtype), xp.tile(index, (size, 1))
    if size == 1:
        return blank, cuts
    return fold(join, (pairs, index.astype(pairs.dtype), blank, cuts), index[:-1])[2:]  # type: ignore[no-any-return]
