"""Climbing to a mode of a log density of orthonormal rows, by preconditioned L-BFGS.

Every model of axes here depends on its rows `b_m` through the values `b_mᵀ A_r b_m`, and through a
linear term. The rows are completed to a square frame F, which a skew step E takes to about
`exp(E) F`. All starts climb at once, in NumPy or in JAX: the solvers' own L-BFGS would be compiled
for each of these densities.
"""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import Secants, namespace, repeat_while, widen
from jaxjd._numerics.linalg import epsilon, reorthonormalize

#: The curvature at which a normal density is as wide as a quarter turn, after which axes repeat.
LEAST_CURVATURE = 8 / np.pi
#: The number of earlier steps that are remembered.
_MEMORY = 6
#: No angle of a step is larger, since beyond that it would exchange two rows.
_LONGEST_STEP = 0.5
#: This only bounds the loop. A start that reaches it keeps its best point.
_MOST_STEPS = 400
#: A step that promises fewer nats is a thousandth of a posterior standard deviation.
_LEAST_PROMISE = 1e-6


class Profile(NamedTuple):
    """A log density (...), and its first and second derivatives (..., R, M) in each value."""

    height: AnyArray
    slopes: AnyArray
    bends: AnyArray | None = None


class Landscape(Protocol):
    """A log density of M orthonormal rows, with all other unknowns at their best for those rows."""

    @property
    def matrices(self) -> AnyArray:
        """The symmetric `A_r`, as (R, N, N)."""

    @property
    def linear(self) -> AnyArray | None:
        """The coefficients (M, N) of a linear term, which is added to the `profile`."""

    def profile(self, rows: AnyArray, values: AnyArray) -> Profile:
        """Return the density at rows (..., M, N), which have the `values` (..., R, M)."""


def images_of(matrices: AnyArray, rows: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return every `A_r b_m` as (..., M, R, N), and the values (..., R, M)."""
    images = namespace(rows).tensordot(rows, matrices, (-1, -1))
    return images, (images * rows[..., None, :]).sum(-1).mT


def values_of(landscape: Landscape, rows: AnyArray) -> AnyArray:
    return images_of(landscape.matrices, rows)[1]


def completed(rows: AnyArray) -> AnyArray:
    """Return square orthogonal matrices that begin with the rows."""
    xp, (count, size) = namespace(rows), rows.shape[-2:]
    if count == size:
        return rows
    return xp.concatenate([rows, xp.linalg.qr(rows.mT, "complete")[0].mT[..., count:, :]], -2)


def squared_up(strips: AnyArray) -> AnyArray:
    """Fill (..., M, N) matrices up with rows of zeros."""
    missing = (0, strips.shape[-1] - strips.shape[-2])
    return namespace(strips).pad(strips, [(0, 0)] * (strips.ndim - 2) + [missing, (0, 0)])


class _Point(NamedTuple):
    """Frames, with their heights, and the gradient and the curvature in each angle."""

    frames: AnyArray
    height: AnyArray
    gradient: AnyArray
    curvature: AnyArray


class _State(NamedTuple):
    """A point, the step on trial from there, and the memory of the steps before."""

    point: _Point
    step: AnyArray
    memory: Secants


def _inner(left: AnyArray, right: AnyArray) -> AnyArray:
    """Return the inner product (..., 1, 1) of skew matrices, which hold each angle twice."""
    return (left * right).sum((-2, -1), keepdims=True) / 2


def _evaluate(landscape: Landscape, count: int, frames: AnyArray) -> _Point:
    xp, rows, size = namespace(frames), frames[..., :count, :], frames.shape[-1]
    images, values = images_of(landscape.matrices, rows)
    height, slopes, _ = landscape.profile(rows, values)
    pulls = 2 * (slopes.mT[..., None, :] @ images)[..., 0, :]
    # What each row would gain in the place of each other. Those beyond M share the rest alike.
    if count < size:
        rest = (xp.linalg.trace(landscape.matrices) - values.sum(-1)) / (size - count)
        values = xp.concatenate([values, rest[..., None].repeat(size - count, -1)], -1)
    gains = slopes.mT @ values
    losses = 2 * (xp.linalg.diagonal(gains)[..., None] - gains)
    if landscape.linear is not None:
        own = (landscape.linear * rows).sum(-1, keepdims=True)
        height, pulls, losses = height + own.sum((-2, -1)), pulls + landscape.linear, losses + own
    pulls, losses = squared_up(pulls @ frames.mT), squared_up(losses)
    curvature = abs(losses + losses.mT) + LEAST_CURVATURE
    return _Point(frames, height[..., None, None], pulls - pulls.mT, curvature)


def _step_from(point: _Point, memory: Secants) -> AnyArray:
    newton = memory.solve(point.gradient, lambda gradient: gradient / point.curvature, _inner)
    return newton / (abs(newton).max((-2, -1), keepdims=True) / _LONGEST_STEP).clip(1)


def ascend(landscape: Landscape, starts: AnyArray, tol: float = _LEAST_PROMISE) -> AnyArray:
    """Return the modes that rows (..., M, N) lead to, to within about `tol` nats."""
    xp, starts, (count, size) = namespace(starts), widen(starts), starts.shape[-2:]
    identity = np.eye(size, dtype=starts.dtype)

    def climbing(state: _State) -> AnyArray:
        return _inner(state.step, state.point.gradient) > tol

    def advance(carry: tuple[_State, Any]) -> tuple[_State, Any]:
        (old, step, memory), active = carry[0], climbing(carry[0])
        half = xp.where(active, step / 2, 0)
        frames = xp.linalg.solve(identity - half, old.frames + half @ old.frames)
        new = _evaluate(landscape, count, frames)
        # Where rounding hides the gain, the mean of the slopes at both ends tells it.
        gain, rounding = new.height - old.height, 8 * epsilon(starts.dtype) * abs(old.height)
        gain = xp.where(abs(gain) <= rounding, _inner(step, old.gradient + new.gradient), gain)
        moves, later = active & (gain > 0), memory.after(step, old.gradient - new.gradient, _inner)
        point, memory = jax.tree.map(
            lambda *both: xp.where(moves, *both), (new, later), (old, memory)
        )
        step = xp.where(moves, _step_from(point, memory), step / 4)
        return _State(point, step, memory), carry[1] + 1

    first = _evaluate(landscape, count, reorthonormalize(completed(starts)))
    step = _step_from(first, Secants.empty(0, first.gradient))
    start = _State(first, step, Secants.empty(_MEMORY, step))
    end, _ = repeat_while(
        lambda carry: climbing(carry[0]).any() & (carry[1] < _MOST_STEPS),
        advance,
        (start, np.int32(0)),
    )
    return reorthonormalize(end.point.frames[..., :count, :])
