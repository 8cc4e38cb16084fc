"""One problem, from the rows that `diagonalize` found to its blocks."""

from typing import NamedTuple

import jax
import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import constant_scale, namespace, on_host, stop_gradient, widen
from jaxjd._blocks.criteria import Criterion, Mixed, Rotated, identity_for, squares
from jaxjd._blocks.descent import following
from jaxjd._blocks.search import Search, diagonal_within, sharing
from jaxjd._blocks.significance import p_value
from jaxjd._blocks.tree import Tree
from jaxjd._numerics.linalg import adjoint, first_largest, hermitian_part
from jaxjd._solution import Status, has_result


class Choices(NamedTuple):
    sizes: tuple[int, ...] | None
    orthogonal: bool
    #: The machine epsilon of the input, which the host's double precision does not improve.
    eps: float


class Problem(NamedTuple):
    matrices: AnyArray
    weights: AnyArray
    n_samples: AnyArray | None
    #: The rows and the status that `diagonalize` gave.
    start: AnyArray
    status: AnyArray
    tol: AnyArray
    max_steps: AnyArray


def _framed(problem: Problem, orthogonal: bool) -> tuple[Criterion, AnyArray, AnyArray]:
    """Return the set as the start sees it, scaled, then that start and the unit of the loss."""
    xp, frame, matrices = namespace(problem.start), widen(problem.start), widen(problem.matrices)
    shares = problem.weights / constant_scale(problem.weights)
    shares, identity = shares / shares.sum(), identity_for(frame)
    used = shares[:, None, None] > 0
    unit, own_units = constant_scale(matrices * used), constant_scale(matrices, (1, 2))
    if orthogonal:
        # Only a matrix of no weight can be large enough to overflow, and then it is scaled down.
        matrices = matrices / xp.maximum(unit, own_units * xp.finfo(shares.dtype).eps)
        return Rotated(frame @ matrices @ adjoint(frame), shares), frame, unit
    seen = hermitian_part(frame @ (matrices / own_units) @ adjoint(frame))
    definite = xp.linalg.eigvalsh(stop_gradient(seen))[:, :1, None] > 0
    seen = xp.where(used | definite, seen, identity)
    scales = stop_gradient(shares @ xp.linalg.diagonal(seen).real)[:, None] ** -0.5
    return Mixed(scales * seen * scales.T, shares), scales * frame, xp.ones_like(unit)


def _normalized(rows: AnyArray) -> AnyArray:
    """Give each row unit norm, and make its largest entry real and positive."""
    xp = namespace(rows)
    rows = rows / constant_scale(rows, 1)
    largest = xp.take_along_axis(rows, first_largest(abs(stop_gradient(rows)), 1), 1)
    return rows * largest.conj() / xp.sqrt(squares(largest) * squares(rows).sum(1, keepdims=True))


def _arranged(
    same: AnyArray, strengths: AnyArray, sizes: tuple[int, ...] | None
) -> tuple[AnyArray, AnyArray]:
    """Return an order of the rows, and their labels in it. Strong ones come first among equals."""
    xp, leaders = namespace(same), first_largest(same, 1)[:, 0]
    order = xp.lexsort((-strengths, leaders, -(same * strengths).sum(1)[leaders], -same.sum(1)))
    if sizes is not None:
        order = order[np.argsort(np.argsort(-np.repeat(sizes, sizes), stable=True))]
    leaders = leaders[order]
    return order, xp.cumsum(xp.diff(leaders, prepend=leaders[:1]) != 0, dtype=np.int32)


def solve(choices: Choices, problem: Problem) -> dict[str, AnyArray]:
    """Return the fields of a `BlockSolution`."""
    xp = namespace(problem.start)
    criterion, frame, unit = _framed(problem, choices.orthogonal)
    fixed, counts = stop_gradient((criterion, problem.n_samples))
    counts = None if counts is None else xp.where(fixed.shares > 0, counts, 0)
    search = Search(fixed, choices.sizes, None if choices.sizes else counts, choices.eps)
    rows, same, _, status = search.run(stop_gradient(problem.tol), problem.max_steps)
    if not on_host(rows):
        # The rows are at both minima already, so this only gives them their derivative.
        rows = following(criterion, rows, same, problem.tol)
        rows = diagonal_within(criterion, rows, same, problem.tol)
    loss = xp.maximum(criterion.loss(rows, same), 0)
    filters, rows = _normalized(rows @ frame), stop_gradient(rows)
    mean = fixed.mean(widen(problem.matrices))
    strengths = (filters @ (mean / constant_scale(mean)) * filters.conj()).real.sum(1)
    order, labels = _arranged(same, stop_gradient(strengths), choices.sizes)
    filters, rows, same = filters[order], rows[order], sharing(labels)
    tree = Tree.of(fixed, rows, choices.eps)
    fields = {
        "diagonalizer": filters,
        "mixing": adjoint(filters) if choices.orthogonal else xp.linalg.inv(filters),
        "linkage": tree.linkage,
        "loss": loss * unit * unit,
        "gap": tree.gap_at(same),
    }
    if isinstance(fixed, Mixed) and counts is not None:
        fields["p_value"] = p_value(fixed, rows, same, counts)
    status = xp.where(
        xp.isfinite(filters).all() & xp.isfinite(loss), status, Status.BREAKDOWN.value
    )
    status = xp.where(has_result(problem.status), status, problem.status)
    fields = jax.tree.map(lambda field: xp.where(has_result(status), field, np.nan), fields)
    return fields | {"labels": xp.where(has_result(status), labels, -1), "status": status}
