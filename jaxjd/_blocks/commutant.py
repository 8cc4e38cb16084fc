"""The finest blocks of an exact set, from a matrix that commutes with all of it.

The eigenspaces of a generic Hermitian `X` with `X C_k = C_k X` are blocks that split no further,
even if they are repeated (Maehara and Murota, 2011). Conjugate gradients project a fixed matrix
onto those `X`, in steps of 4 K matrix products, with no matrix of size N² × N².
"""

from typing import NamedTuple

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import namespace, reciprocal, repeat_while, spectrum_of
from jaxjd._blocks.criteria import Criterion, Rotated, identity_for, squares
from jaxjd._numerics.linalg import adjoint, epsilon, generic_matrix, hermitian_part

#: With noise only the identity commutes, and the projection would lose the blocks in the end. So
#: the result is the last `X` whose misfit fell to this share of the one kept before.
_LEAST_GAIN = 0.5
#: The search ends after this many steps for each row without such a gain. The misfit cannot halve
#: more often than a number has bits, which bounds the loop.
_PATIENCE = 2


class _State(NamedTuple):
    point: AnyArray
    commutators: AnyArray
    direction: AnyArray
    gradient_square: AnyArray
    best: AnyArray
    least_misfit: AnyArray
    idle: AnyArray


def commuting_rows(criterion: Criterion, rows: AnyArray) -> AnyArray:
    """Return rows in which the set is block diagonal if any are. The given ones are a basis."""
    xp, rows, size = namespace(rows), criterion.whitened(rows), len(rows)
    seen, identity = criterion.seen_by(rows), identity_for(rows)
    rotated = Rotated(seen, criterion.shares)
    floor = epsilon(seen.dtype) ** 2 * rotated.mean(squares(seen)).sum() / size

    def advance(state: _State) -> _State:
        gradient = hermitian_part(rotated.pull_back(state.commutators, seen))
        square = squares(gradient).sum()
        direction = square * reciprocal(state.gradient_square) * state.direction - gradient
        images = direction @ seen - seen @ direction
        length = square * reciprocal(rotated.mean(squares(images)).sum())
        point, commutators = state.point + length * direction, state.commutators + length * images
        misfit = rotated.mean(squares(commutators)).sum() / squares(point).sum()
        gained = misfit < _LEAST_GAIN * state.least_misfit
        kept = xp.where(gained, point, state.best), xp.where(gained, misfit, state.least_misfit)
        idle = xp.where(gained, 0, state.idle + 1)
        return _State(point, commutators, direction, square, *kept, idle)

    def running(state: _State) -> AnyArray:
        return (state.idle < _PATIENCE * size) & (state.least_misfit > floor)

    point = xp.asarray(generic_matrix(size, size, seen.dtype))
    point = hermitian_part(point + 1j * point[::-1] if seen.dtype.kind == "c" else point)
    point, zero = point - xp.trace(point) / size * identity, xp.zeros_like(floor)
    commutators = point @ seen - seen @ point
    start = _State(point, commutators, 0 * point, zero, point, zero + xp.inf, xp.int32(0))
    return adjoint(spectrum_of(repeat_while(running, advance, start).best).vectors) @ rows
