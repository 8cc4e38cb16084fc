"""What a lowering rule can learn of the place where its program will run."""

from typing import Any

import jax

from jaxjd._native import loader


def _is_export(module: Any) -> bool:
    """JAX has no public way to tell an export. Should this one go, every program counts as one."""
    try:
        return bool(module.lowering_parameters.for_export)
    except AttributeError:
        reason = f"this release of jaxjd does not know how JAX {jax.__version__} marks an export"
        loader.warn_of_fallback(reason, "python -m pip install --upgrade jaxjd")
        return True


def runs_here(context: Any) -> bool:
    """Return whether a program will run on this machine."""
    return not _is_export(context.module_context)


def runs_here_alone(context: Any) -> bool:
    """Return whether a program will run here, and the compiler will not split it over devices."""
    return (
        runs_here(context) and getattr(context.module_context.axis_context, "num_devices", 1) == 1
    )


def local_device(context: Any) -> Any | None:
    """Return an accelerator like the one that a program is lowered for, if it will run here."""
    module = context.module_context
    backend = getattr(module, "backend", None)
    if backend is None or backend.platform == "cpu" or _is_export(module):
        return None
    return (backend.local_devices() or backend.devices())[0]
