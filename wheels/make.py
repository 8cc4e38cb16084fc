"""Build the source archive and a wheel for each system, and check them.

Run `python wheels/make.py [--into FOLDER] [target ...]` on x86-64 Linux, with the extra `wheels`.
Zig compiles for all targets. Its first build for one also compiles the C++ runtime, which takes
minutes. Where qemu or Wine is installed, the ARM or Windows libraries then solve a problem in it.
"""

import argparse
import os
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
ENGINE = runpy.run_path(str(ROOT / "jaxjd" / "_native" / "build.py"))
#: Each target, with the command that runs its programs here. Nothing runs those of macOS.
RUNNERS = {
    "linux-x86_64": ["env"],
    "linux-aarch64": ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"],
    "macos-x86_64": None,
    "macos-aarch64": None,
    "windows-x86_64": ["wine"],
}


def run_module(*arguments: str | Path, **settings: str) -> None:
    subprocess.run([sys.executable, "-m", *arguments], env=os.environ | settings, check=True)


def check_manylinux(wheel: Path) -> None:
    """Let auditwheel find the oldest glibc that the wheel runs on, and hold its tag to that."""
    report = subprocess.check_output([sys.executable, "-m", "auditwheel", "show", wheel], text=True)
    needed = re.search(r'platform\s+tag:\s+"manylinux_2_(\d+)_', report)
    if not needed or int(needed[1]) > int(wheel.stem.partition("manylinux_2_")[2].split("_")[0]):
        sys.exit(f"{wheel.name} does not keep to its tag:\n{report}")


def check_libraries(wheel: Path, compiler: list[str], runner: list[str]) -> None:
    """Run each library of a wheel with `stand_in.cc`."""
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(wheel) as archive:
        program, source = Path(scratch, "stand_in.exe"), Path(__file__).with_name("stand_in.cc")
        subprocess.run([*compiler, *ENGINE["compile_flags"](), source, "-o", program], check=True)
        names = [name for name in archive.namelist() if Path(name).parent == ENGINE["LIBRARIES"]]
        libraries = [archive.extract(name, scratch) for name in names]
        baseline = next(library for library in libraries if "-baseline." in library)
        for library in libraries:
            print(f"running {Path(library).name}", flush=True)
            subprocess.run([*runner, program, library, baseline], check=True)


def make(name: str, folder: Path) -> None:
    settings = {"JAXJD_TARGET": name, "JAXJD_PYTHON_WITH_ZIG": sys.executable}
    run_module("build", "--wheel", "--outdir", folder, ROOT, **settings)
    target, runner = ENGINE["Target"](*name.split("-"), portable=True), RUNNERS[name]
    wheel = max(folder.glob(f"*-{target.wheel_tag()}.whl"), key=os.path.getmtime)
    run_module("twine", "check", "--strict", wheel)
    if target.system == "linux":
        check_manylinux(wheel)
    if runner and shutil.which(runner[0]):
        check_libraries(wheel, target.compiler(), runner)
    else:
        print(f"{wheel.name} was not run")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"by default all: {', '.join(RUNNERS)}")
    parser.add_argument("--into", type=Path, default=ROOT / "dist")
    options = parser.parse_args()
    if unknown := set(options.targets) - set(RUNNERS):
        parser.error(f"unknown targets {sorted(unknown)}")
    if sys.version_info >= (3, 15):
        parser.error("use a Python before 3.15, which builds against the oldest jaxlib")
    run_module("build", "--sdist", "--outdir", options.into, ROOT)
    run_module("twine", "check", "--strict", *options.into.glob("jaxjd-*.tar.gz"))
    for chosen in options.targets or RUNNERS:
        make(chosen, options.into)
