"""Compiling the engine, once for each instruction set.

`pip install` runs this through `hatch_build.py`, so it imports nothing from jaxjd. After a change
to the C++, `python jaxjd/_solvers/cpu/build.py` builds in place.
"""

import hashlib
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).parent / "src"
#: Where the libraries lie, below the folder that holds the package.
LIBRARIES = Path("jaxjd", "_solvers", "cpu", "lib")
#: A build that failed leaves its reason in this file, for `show_config`.
FAILURE = "failure.txt"

#: Each instruction set is a library of its own, so the linker cannot mix up their inline functions.
INSTRUCTION_SETS = {"baseline": [], "avx2": ["-mavx2", "-mfma"]}
_FLAGS = ["-std=c++17", "-O3", "-fPIC", "-fvisibility=hidden", "-pthread"]
_NUMERICS = ["-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
#: These hold no vector code, and are compiled once for all instruction sets.
_SHARED = {"handler.cc", "team.cc"}


def library_name(instruction_set: str) -> str:
    """Return a file name that changes with the sources, so that a stale library is never loaded."""
    digest = hashlib.sha256()
    for path in sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cc")]):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"engine-{digest.hexdigest()[:12]}-{instruction_set}.so"


def compile_flags() -> list[str]:
    """Return the flags for every file, with the headers of the installed jaxlib."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise FileNotFoundError("jaxlib, whose headers the engine needs, is not installed")
    return [*_FLAGS, *_NUMERICS, "-isystem", str(Path(jaxlib.origin).parent / "include")]


def _run(command: list[str]) -> None:
    finished = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if finished.returncode:
        raise OSError(f"{command[0]} failed: {finished.stderr[-4000:]}")
    sys.stderr.write(finished.stderr)


def build(folder: Path, names: Sequence[str] = (), extra_flags: Sequence[str] = ()) -> None:
    """Build the libraries of these instruction sets, by default all. Raise `OSError` on failure.

    The environment variables `CXX` and `CXXFLAGS` choose the compiler and add to its flags.
    """
    x86 = platform.machine().lower() in ("x86_64", "amd64")
    names = names or (list(INSTRUCTION_SETS) if x86 else ["baseline"])
    compiler = shlex.split(os.environ.get("CXX", "c++"))
    compiler += [*compile_flags(), *shlex.split(os.environ.get("CXXFLAGS", "")), *extra_flags]
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        commands: dict[str, list[str]] = {}
        objects: dict[str, list[str]] = {name: [] for name in names}
        for source in sorted(SOURCES.glob("*.cc")):
            for name in names:
                target = "baseline" if source.name in _SHARED else name
                output = str(Path(scratch, f"{source.stem}-{target}.o"))
                commands[output] = [
                    *compiler,
                    *INSTRUCTION_SETS[target],
                    "-c",
                    str(source),
                    "-o",
                    output,
                ]
                objects[name].append(output)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(_run, commands.values()))
        for name in names:
            _run([*compiler, "-shared", *objects[name], "-o", str(folder / library_name(name))])


if __name__ == "__main__":
    in_place = SOURCES.with_name("lib")
    for stale in in_place.glob("*"):
        stale.unlink()
    build(in_place)
