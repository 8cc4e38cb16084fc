"""The progress bar of long runs."""

import sys
from typing import Any

_BAR_WIDTH = 40


def show_progress(total: int, unit: str, done: Any) -> None:
    """Redraw the bar on standard error, and end its line when all is done."""
    bar = ("#" * (_BAR_WIDTH * int(done) // total)).ljust(_BAR_WIDTH)
    print(f"\r[{bar}] {done}/{total} {unit}", end="\n" if done == total else "", file=sys.stderr)
    sys.stderr.flush()
