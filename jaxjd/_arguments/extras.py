"""Imports of the packages that only an extra installs."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} is needed here. It comes with the extra jaxjd[{extra}]: "
            f'run pip install ".[{extra}]" in a clone of jaxjd'
        ) from error
