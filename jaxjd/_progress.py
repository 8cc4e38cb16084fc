"""The progress bar of long runs, and the notes that a solve leaves for it."""

import dataclasses
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

_BAR_WIDTH = 40


def draw_bar(share: float, text: str, last: bool) -> None:
    """Redraw the bar on standard error. The `last` one ends its line."""
    bar = ("#" * int(_BAR_WIDTH * share)).ljust(_BAR_WIDTH)
    print(f"\r[{bar}] {text}", end="\n" if last else "", file=sys.stderr, flush=True)


def show_progress(total: int, unit: str, done: Any) -> None:
    """Draw the bar of a run whose length is known."""
    draw_bar(int(done) / total, f"{done}/{total} {unit}", done == total)


@dataclasses.dataclass
class Notes:
    """How far a solve is. Only the engine counts the elements of a batch that are done."""

    members_done: float = 0
    num_steps: float = 0
    error: float = 1


#: The notes of the solves that someone is waiting for, by their tickets.
AWAITED: dict[int, Notes] = {}


def note_steps(tickets: Any, num_steps: Any, errors: Any) -> NDArray:
    """Take the notes of JAX's code, and tell each batch element whether it is still awaited."""
    notes = AWAITED.get(int(np.max(np.asarray(tickets))))
    if notes is not None:
        notes.num_steps, notes.error = np.max(np.asarray(num_steps)), np.median(np.asarray(errors))
    return np.full(np.shape(tickets), notes is not None)
