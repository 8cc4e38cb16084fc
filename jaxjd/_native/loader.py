"""Finding the engine and registering it with XLA, or telling the user why that failed."""

import contextlib
import ctypes
import functools
import importlib.metadata
import json
import os
import sys
import threading
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxjd._arguments.warning import warn_once
from jaxjd._native import build

TARGET = "jaxjd_solve"

_TURNED_OFF = "JAXJD_ENGINE=jax turns it off"
_LOCK = threading.Lock()
_ANNOUNCED: dict[str, str] = {}


class Engine(NamedTuple):
    """The library if it is loaded, and then its instruction set, or else the reason why not."""

    library: Any
    detail: str
    target: str = TARGET

    @property
    def loaded(self) -> bool:
        return self.library is not None


def reinstall_command() -> str:
    """Return the command that builds jaxjd again. Without its flags pip would reuse its wheel."""
    source = "jaxjd"
    # In a checkout the first that is found may be the source tree, which has no record.
    for installed in importlib.metadata.distributions(name="jaxjd"):
        record = json.loads(installed.read_text("direct_url.json") or "{}")
        if "vcs_info" in record:
            origin = record["vcs_info"]
            source = f'"{origin["vcs"]}+{record["url"]}@{origin["commit_id"]}"'
        elif record and not record["url"].endswith(".whl"):
            source = (
                "-e " * record.get("dir_info", {}).get("editable", False) + f'"{record["url"]}"'
            )
    return f"python -m pip install --force-reinstall --no-deps --no-cache-dir {source}"


def _find_folder(name: str) -> Path:
    """Return the folder of the library with this name, which was built from these very sources.

    Python started in a checkout imports the source tree, whose libraries are those of the
    installed copy. Windows takes a library only by its whole path.
    """
    folders = [
        build.SOURCES.with_name("lib"),
        *(Path(entry, build.LIBRARIES) for entry in sys.path),
    ]
    for folder in folders:
        if (folder / name).exists():
            return folder.resolve()
    for folder in folders:
        if (folder / build.FAILURE).exists():
            reason = (folder / build.FAILURE).read_text(encoding="utf-8")
            raise OSError(f"it was not built; first install a C++17 compiler ({reason})")
    raise OSError("its library is missing, or was built from other sources")


def open_library(choice: str) -> tuple[ctypes.CDLL, str]:
    """Return the library that `JAXJD_ENGINE` asks for, or else the best for this processor."""
    if os.path.isabs(choice):
        return ctypes.CDLL(choice), choice
    name_of = build.Target.here().library_name
    folder = _find_folder(name := name_of("baseline"))
    baseline, best = ctypes.CDLL(str(folder / name)), "baseline"
    for candidate in list(build.INSTRUCTION_SETS)[1:]:
        is_supported = getattr(baseline, f"jaxjd_supports_{candidate}")
        is_supported.restype = ctypes.c_bool
        if best != choice and is_supported():
            best = candidate
    return ctypes.CDLL(str(folder / name_of(best))), best


@functools.cache
def _load(choice: str) -> Engine:
    try:
        # With the backend running, XLA rejects a library here and now, and not at its own start.
        jax.devices("cpu")
        library, instruction_set = open_library(choice)
        # A name keeps its first library, and a program may have changed the choice since then.
        first = _ANNOUNCED.get(TARGET, instruction_set) == instruction_set
        target = TARGET if first else f"{TARGET}_{Path(instruction_set).stem}"
        jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(library.jaxjd_solve), platform="cpu")
    except (OSError, RuntimeError, AttributeError) as error:
        return Engine(None, str(error))
    return Engine(library, instruction_set, target)


def announce() -> None:
    """Tell XLA of the engine at import, since a stored executable may call it before any solve.

    JAX's public way would wait until its backend starts, and a refusal would then stop JAX itself.
    This way has no such risk. If it fails, `load` finds the reason or does without it.
    """
    choice = os.environ.get("JAXJD_ENGINE", "")
    with contextlib.suppress(OSError, RuntimeError, AttributeError, ImportError, TypeError):
        if choice.lower() != "jax":
            library, instruction_set = open_library(choice)
            register = importlib.import_module("jaxlib._jax").register_custom_call_target
            register(TARGET, jax.ffi.pycapsule(library.jaxjd_solve), "cpu", 1)
            _ANNOUNCED[TARGET] = instruction_set


def load() -> Engine:
    """Load the engine, once. Whatever goes wrong, JAX does the work instead."""
    choice = os.environ.get("JAXJD_ENGINE", "")
    if choice.lower() == "jax":
        return Engine(None, _TURNED_OFF)
    with _LOCK:
        return _load(choice)


def warn_of_fallback(reason: str, remedy: str | None = None) -> None:
    """Warn, once, that JAX takes over a solve on a CPU, unless the user has asked for that."""
    if reason == _TURNED_OFF or jax.default_backend() != "cpu":
        return
    warn_once(
        f"jaxjd cannot use its CPU engine, so each new shape will compile for seconds: {reason}. "
        f"To get it back, run\n\n    {remedy or reinstall_command()}\n\n"
        "To do without the engine and without this warning, set JAXJD_ENGINE=jax."
    )
