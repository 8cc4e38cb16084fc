"""Finding the engine, giving it SciPy's LAPACK, and registering it with XLA."""

import contextlib
import ctypes
import functools
import importlib
import importlib.machinery
import importlib.util
import os
import sys
import threading
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import jax

from jaxjd._solvers.cpu import build

TARGET = "jaxjd_solve"

_ROUTINES = {
    "cython_blas": ["sgemm", "dgemm"],
    "cython_lapack": [
        *(prefix + name for prefix in "sdcz" for name in ("potrf", "gesv")),
        *("ssyevr", "dsyevr", "cheevr", "zheevr", "dgesvd", "zgesvd"),
    ],
}
_LOCK = threading.Lock()


class Engine(NamedTuple):
    """Whether the engine is loaded, and then its instruction set, or else the reason why not."""

    loaded: bool
    detail: str


def _find_folder() -> Path:
    """Return the folder with libraries that were built from these very sources.

    Python started in a checkout imports the source tree, whose libraries are those of the
    installed copy.
    """
    folders = [
        build.SOURCES.with_name("lib"),
        *(Path(entry, build.LIBRARIES) for entry in sys.path),
    ]
    name = build.library_name("baseline")
    for folder in folders:
        if (folder / name).exists():
            return folder.resolve()
    for folder in folders:
        if (folder / build.FAILURE).exists():
            reason = (folder / build.FAILURE).read_text(encoding="utf-8")
            raise OSError(
                f"it was not built; install a C++17 compiler and reinstall jaxjd ({reason})"
            )
    raise OSError("it was not built from these sources; reinstall jaxjd with pip")


def _scipy_module(name: str) -> ModuleType:
    """Return an extension of `scipy.linalg`, if possible without the 0.2 s of importing it all."""
    full_name, scipy = f"scipy.linalg.{name}", importlib.import_module("scipy")
    if "scipy.linalg" not in sys.modules:
        folders = [str(Path(folder, "linalg")) for folder in scipy.__path__]
        spec = importlib.machinery.PathFinder.find_spec(full_name, folders)
        if spec is not None and spec.loader is not None:
            with contextlib.suppress(ImportError):
                module = importlib.util.module_from_spec(spec)
                spec.loader.exec_module(module)
                # A later import must still bind it in its package, as it does for a new module.
                if "scipy.linalg" not in sys.modules:
                    sys.modules.pop(full_name, None)
                return module
    return importlib.import_module(full_name)


def _routine_addresses() -> dict[str, int | None]:
    text, anything = ctypes.c_char_p, ctypes.py_object
    name_of = ctypes.PYFUNCTYPE(text, anything)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, anything, text)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    addresses = {}
    for module_name, names in _ROUTINES.items():
        module = _scipy_module(module_name)
        for name in names:
            signature = name_of(module.__pyx_capi__[name])
            if b"int *" not in signature and b"blas_int *" not in signature:
                raise OSError("SciPy's LAPACK does not take 32-bit integers")
            addresses[name] = address_of(module.__pyx_capi__[name], signature)
    blas = ctypes.CDLL(module.__file__)
    for name in ("get_num_threads", "set_num_threads"):
        for prefix in ("openblas_", "scipy_openblas_"):
            if function := getattr(blas, prefix + name, None):
                addresses[name] = ctypes.cast(function, ctypes.c_void_p).value
    return addresses


def _open(choice: str) -> tuple[ctypes.CDLL, str]:
    """Return the library that `JAXJD_ENGINE` asks for, or else the best for this processor."""
    if choice.endswith(".so"):
        return ctypes.CDLL(choice), choice
    folder = _find_folder()
    baseline = ctypes.CDLL(str(folder / build.library_name("baseline")))
    baseline.jaxjd_supports_avx2.restype = ctypes.c_bool
    if choice != "baseline" and baseline.jaxjd_supports_avx2():
        return ctypes.CDLL(str(folder / build.library_name("avx2"))), "avx2"
    return baseline, "baseline"


@functools.cache
def _load(choice: str) -> Engine:
    try:
        # With the backend running, XLA rejects a library here and now, and not at its own start.
        jax.devices("cpu")
        library, instruction_set = _open(choice)
        for name, address in _routine_addresses().items():
            library.jaxjd_register_routine(name.encode(), ctypes.c_void_p(address))
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.jaxjd_solve), platform="cpu")
    except (OSError, RuntimeError, ImportError, AttributeError, KeyError) as error:
        return Engine(False, str(error))
    return Engine(True, instruction_set)


def load() -> Engine:
    """Load the engine, once. Whatever goes wrong, JAX does the work instead."""
    choice = os.environ.get("JAXJD_ENGINE", "")
    if choice.lower() == "jax":
        return Engine(False, "JAXJD_ENGINE=jax turns it off")
    with _LOCK:
        return _load(choice)
