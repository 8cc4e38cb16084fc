"""Warnings that point at the user's own line."""

import sys
import warnings


def warn_caller(message: str) -> None:
    """Warn at the first frame outside jaxjd, however deep within it this is called."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxjd."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
