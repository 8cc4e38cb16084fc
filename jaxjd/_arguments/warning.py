"""Warnings that point at the user's own line."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator

_told: set[str] = set()
_expected: contextvars.ContextVar[type[Warning] | None] = contextvars.ContextVar(
    "jaxjd", default=None
)


@contextlib.contextmanager
def expecting(category: type[Warning]) -> Iterator[None]:
    """Drop jaxjd's warnings of this category in this thread. Python's filters hold for all."""
    token = _expected.set(category)
    try:
        yield
    finally:
        _expected.reset(token)


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first frame outside jaxjd, however deep within it this is called."""
    if category is _expected.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxjd."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_once(message: str) -> None:
    """Warn of something that is wrong with the installation, once in a process."""
    if message not in _told:
        _told.add(message)
        warn_caller(message, RuntimeWarning)
