"""Pairing the components of one result with those of another."""

from typing import Any

import numpy as np

from jaxjd._numerics import loops
from jaxjd._numerics.linalg import first_largest


def match_greedily(closeness: Any) -> Any:
    """Return which column of non-negative square matrices goes with each row, closest first.

    A row and a column that prefer each other are paired in any case. So all such pairs are made at
    once, and one round usually makes all. This takes NumPy's arrays too.
    """
    xp, index = closeness.__array_namespace__(), np.arange(closeness.shape[-1], dtype=np.int32)

    def pair_off(state: tuple[Any, Any]) -> tuple[Any, Any]:
        closeness, order = state
        columns, rows = (first_largest(closeness, axis).squeeze(axis) for axis in (-1, -2))
        paired = (xp.take_along_axis(rows, columns, -1) == index) & (order < 0)
        taken = xp.take_along_axis(columns, rows, -1) == index
        closeness = xp.where(paired[..., None] | taken[..., None, :], -1, closeness)
        return closeness, xp.where(paired, columns, order)

    def running(state: tuple[Any, Any]) -> Any:
        return (state[1] < 0).any()

    state = xp.nan_to_num(closeness), xp.full(closeness.shape[:-1], -1, np.int32)
    if xp is not np:
        return loops.while_loop(running, pair_off, state)[1]
    while running(state):
        state = pair_off(state)
    return state[1]
