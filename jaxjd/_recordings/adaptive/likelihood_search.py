"""Maximizing a fixed likelihood of the sources, by preconditioned L-BFGS.

The loss is the sources' energy less `log |det B|`, and a step E takes B to `(I + E) B`. The
solvers' own L-BFGS needs JAX, which would compile for each length of a recording.
"""

from typing import NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import Secants, either, namespace, repeat_while
from jaxjd._recordings.adaptive.source_models import Frames, Model, energy, pair_curvatures

#: The number of earlier steps that are remembered.
_MEMORY = 7
#: No entry of a step is larger, since beyond that it would exchange two sources.
_LONGEST_STEP = 0.5
#: A step that fails is shortened to the least of a parabola, but to no less than this share.
_LEAST_SHARE = 0.05
#: The loss of one source is known to about this much in single precision.
_ROUNDING = 1e-6


class _Point(NamedTuple):
    """A point, the step on trial from there, and the memory of the steps before."""

    rows: AnyArray
    loss: AnyArray
    gradient: AnyArray
    step: AnyArray
    memory: Secants

    @property
    def promise(self) -> AnyArray:
        """What the step gains to first order."""
        return -(self.step * self.gradient).sum()


def _with_step(curvatures: AnyArray, floor: AnyArray, point: _Point) -> _Point:
    """Propose a step, from the Hessian `[[h_ij, 1], [1, h_ji]]` of each pair, raised to `floor`."""
    xp = namespace(curvatures)
    least = (curvatures + curvatures.T - ((curvatures - curvatures.T) ** 2 + 4) ** 0.5) / 2
    raised = curvatures + xp.maximum(floor - least, 0)

    def by_pairs(gradient: AnyArray) -> AnyArray:
        return xp.where(
            np.eye(len(gradient), dtype=bool),
            gradient / (curvatures.clip(0) + 1),
            (raised.T * gradient - gradient.T) / (raised * raised.T - 1),
        )

    newton = point.memory.solve(point.gradient, by_pairs)
    return point._replace(step=-newton / xp.maximum(abs(newton).max() / _LONGEST_STEP, 1))


def maximize(
    model: Model, sources: Frames, floor: AnyArray, tol: AnyArray, most_steps: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return better rows for the sources, what they gain, and the number of steps.

    No pair counts as having less curvature than `floor`. The search ends once a step promises
    less than `tol`.
    """
    xp, size = namespace(sources.signals), len(model.taps)
    identity, curvatures = xp.eye(size, dtype=np.float32), pair_curvatures(model, sources)

    def evaluate(rows: AnyArray) -> tuple[AnyArray, AnyArray]:
        total, products = energy(model, sources, rows)
        return total - xp.linalg.slogdet(rows)[1], products - identity

    def advance(state: tuple[_Point, AnyArray]) -> tuple[_Point, AnyArray]:
        point, count = state
        rows = point.rows + point.step @ point.rows
        loss, gradient = evaluate(rows)

        def moved() -> _Point:
            memory = point.memory.after(point.step, gradient - point.gradient)
            return _with_step(curvatures, floor, _Point(rows, loss, gradient, None, memory))

        def shortened() -> _Point:
            share = point.promise / (2 * (loss - point.loss + point.promise))
            return point._replace(step=point.step * xp.fmax(share, _LEAST_SHARE))

        return either(loss < point.loss + size * _ROUNDING, moved, shortened), count + 1

    empty = Secants.empty(_MEMORY, identity)
    start = _with_step(curvatures, floor, _Point(identity, *evaluate(identity), None, empty))
    end, count = repeat_while(
        lambda state: (state[0].promise > tol) & (state[1] < most_steps),
        advance,
        (start, np.int32(0)),
    )
    return end.rows, start.loss - end.loss, count
