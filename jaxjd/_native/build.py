"""Compiling the engine, once for each instruction set.

`pip install` runs this through `hatch_build.py`, so it imports nothing from jaxjd. After a change
to the C++, `python jaxjd/_native/build.py` builds in place.
"""

import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

SOURCES = Path(__file__).parent / "src"
#: Where the libraries lie, below the folder that holds the package.
LIBRARIES = Path("jaxjd", "_native", "lib")
#: A build that failed leaves its reason in this file, for the loader.
FAILURE = "failure.txt"

#: Each instruction set is a library of its own, so the linker cannot mix up their inline functions.
#: They are listed from the oldest up, and a processor that has one has all before it.
INSTRUCTION_SETS = {
    "baseline": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq"],
}
_FLAGS = ["-std=c++17", "-O3", "-fPIC", "-fvisibility=hidden", "-pthread"]
_NUMERICS = ["-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
#: These hold no vector code, and are compiled once for all instruction sets.
_SHARED = {"handler.cc", "launch.cc", "processor.cc", "storage.cc", "team.cc", "watch.cc"}
#: Only these gain from AVX-512. Its library takes the others from that of AVX2.
_WIDEST = {"large_products.cc", "wide_products.cc", "wide_solve.cc"}
#: The oldest systems that wheels serve. JAX's own wheels need about the same.
_GLIBC, _MACOS = "2.28", "11.0"


class Target(NamedTuple):
    """The `system` and the `machine` to build for, by Zig's names.

    A `portable` build is made by Zig, whose libraries hold their own C++ runtime.
    """

    system: str
    machine: str
    portable: bool

    @classmethod
    def here(cls) -> "Target":
        system = {"win32": "windows", "darwin": "macos"}.get(sys.platform, sys.platform)
        # On Windows for ARM, an x86-64 Python is emulated, and `platform` tells of the processor.
        machine = sysconfig.get_platform()[4:] if system == "windows" else platform.machine()
        machine = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine.lower(), machine)
        return cls(system, machine, system == "windows")

    def compiler(self) -> list[str]:
        """Return the command. Unless the build is portable, `CXX` may name another."""
        if self.portable:
            # Zig keeps the runtime that it has compiled only while it stays in one place itself.
            python = os.environ.get("JAXJD_PYTHON_WITH_ZIG", sys.executable)
            variant = {"linux": f"-gnu.{_GLIBC}", "macos": f".{_MACOS}", "windows": "-gnu"}
            name = f"{self.machine}-{self.system}{variant[self.system]}"
            return [python, "-m", "ziglang", "c++", "-target", name, "-g0", "-w"]
        command = shlex.split(os.environ.get("CXX", "c++"))
        if self.system == "macos":
            command += ["-arch", self._apple_machine(), f"-mmacosx-version-min={_MACOS}"]
        return command

    def wheel_tag(self) -> str:
        """Return the platform of a wheel. That of a Mac's Python may be one that no tool takes."""
        if self.system == "macos":
            tag = f"macosx_{_MACOS}_{self._apple_machine()}"
        elif self.system == "windows":
            tag = "win_amd64" if self.machine == "x86_64" else "win_arm64"
        else:
            tag = (
                f"manylinux_{_GLIBC}_{self.machine}" if self.portable else sysconfig.get_platform()
            )
        return tag.replace("-", "_").replace(".", "_")

    def library_name(self, instruction_set: str) -> str:
        """Return a file name that changes with the sources, so a stale library is never loaded."""
        digest = hashlib.sha256()
        for path in engine_sources():
            # git may give Windows other line ends.
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
        suffix = {"windows": "dll", "macos": "dylib"}.get(self.system, "so")
        return f"engine-{digest.hexdigest()[:12]}-{instruction_set}.{suffix}"

    def _apple_machine(self) -> str:
        return "arm64" if self.machine == "aarch64" else self.machine


def engine_sources() -> list[Path]:
    """Return the engine's files in every folder, in the same order on every system.

    The CUDA kernel is no part of the engine, since it is compiled when it is needed.
    """
    found = (path for path in SOURCES.rglob("*") if path.suffix in (".h", ".cc"))
    own = (path for path in found if SOURCES / "cuda" not in path.parents)
    return sorted(own, key=lambda path: (path.name, path.parts))


def compile_flags() -> list[str]:
    """Return the flags for every file, with the headers of the installed jaxlib."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise FileNotFoundError("jaxlib, whose headers the engine needs, is not installed")
    headers = [f"-I{SOURCES}", "-isystem", str(Path(jaxlib.origin).parent / "include")]
    return [*_FLAGS, *_NUMERICS, *headers]


def _run(command: list[str]) -> None:
    finished = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if finished.returncode:
        raise OSError(f"{command[0]} failed: {finished.stderr[-4000:]}")
    sys.stderr.write(finished.stderr)


def build(
    folder: Path, target: Target, names: Sequence[str] = (), extra_flags: Sequence[str] = ()
) -> None:
    """Build the libraries of these instruction sets, by default all. Raise `OSError` on failure.

    The environment variable `CXXFLAGS` adds to the flags.
    """
    names = names or (list(INSTRUCTION_SETS) if target.machine == "x86_64" else ["baseline"])
    compiler = [*target.compiler(), *compile_flags()]
    compiler += [*shlex.split(os.environ.get("CXXFLAGS", "")), *extra_flags]
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        commands: dict[str, list[str]] = {}
        objects: dict[str, list[str]] = {name: [] for name in names}
        # In this order the longest compile comes first, so that no core waits for it at the end.
        for source in [path for path in reversed(engine_sources()) if path.suffix == ".cc"]:
            for name in names:
                own = "avx2" if name == "avx512" and source.name not in _WIDEST else name
                own = "baseline" if source.name in _SHARED else own
                output = str(Path(scratch, f"{source.parent.name}-{source.stem}-{own}.o"))
                flags = INSTRUCTION_SETS[own]
                commands[output] = [*compiler, *flags, "-c", str(source), "-o", output]
                objects[name].append(output)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(_run, commands.values()))
        # A linker may leave more files beside a library. Only a whole set of libraries is kept.
        libraries = {name: Path(scratch, target.library_name(name)) for name in names}
        for name, library in libraries.items():
            strip = ["-s"] if target.portable else []
            _run([*compiler, *strip, "-shared", *objects[name], "-o", str(library)])
        for library in libraries.values():
            shutil.move(library, folder / library.name)


if __name__ == "__main__":
    in_place = SOURCES.with_name("lib")
    for stale in in_place.glob("*"):
        stale.unlink()
    build(in_place, Target.here())
