"""A wheel and a git URL install and run outside the checkout, with and without a compiler.

These download packages and take minutes, so they run only with `pytest -m install`. The URL is that
of the last commit. They use each of Python 3.11 and 3.13 that is on the path or that pyenv has.
"""

import functools
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from jaxjd._native import build
from tests import home

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[2]
#: Without a commit in the URL pip never caches the wheel, which depends on the compiler too.
URL = f"git+{ROOT.as_uri()}"
VERSIONS = "3.11", "3.13"
SETTINGS = {"compiler": {}, "none": {"CXX": "no-such-compiler"}}
VERDICTS = {"compiler": "loaded (", "none": "not loaded (it was not built;"}
#: The remedy for a failed build is what installs from the URL with a compiler.
CASES = [
    (version, *case)
    for version in VERSIONS
    for case in [("git", "none"), ("wheel", "none"), ("wheel", "compiler")]
]
#: Where JAX has wheels, as pip's platforms and as the markers' `sys_platform`.
SYSTEMS = {
    "manylinux_2_27_x86_64": "linux",
    "manylinux_2_27_aarch64": "linux",
    "macosx_14_0_arm64": "darwin",
    "win_amd64": "win32",
}


def run(*command, folder=None, **settings):
    """Return what a command prints for a user, who has none of the tests' settings."""
    ours = "JAXJD_ENGINE", "PYTHONPATH", "XLA_FLAGS"
    inherited = {name: one for name, one in home.users_environment().items() if name not in ours}
    return subprocess.check_output(
        command, cwd=folder, env=inherited | settings, text=True, stderr=subprocess.STDOUT
    )


def pip(python, *arguments, **settings):
    # Few modules are ever imported. Unlike the flag, the variable reaches the build environment.
    # Optimizing is most of the time of a build, and all other tests run on an optimized engine.
    run(python, "-m", "pip", "--quiet", *arguments, PIP_COMPILE="0", CXXFLAGS="-O0", **settings)


def interpreters(version):
    """Yield what may be this Python: all on the path, and then pyenv's, whose shims can refuse."""
    name = f"python{version}"
    yield from filter(None, (shutil.which(name, path=folder) for folder in os.get_exec_path()))
    root = run("pyenv", "root").strip() if shutil.which("pyenv") else os.environ.get("PYENV_ROOT")
    if root:
        yield from sorted(Path(root).glob(f"versions/*/bin/{name}"))


@pytest.fixture(scope="module")
def python_of(tmp_path_factory):
    """One new environment for each version. Its first case installs the dependencies, no extra."""
    root = tmp_path_factory.mktemp("environments")

    @functools.cache
    def create(version):
        for base in interpreters(version):
            if subprocess.run([base, "-m", "venv", "--clear", root / version]).returncode == 0:
                return root / version / "bin" / "python"
        pytest.skip(f"neither the path nor pyenv has a Python {version} that can make a venv")

    yield create
    # They take hundreds of megabytes, and pytest keeps the folders of its last runs.
    shutil.rmtree(root)


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    """One wheel serves every Python. That with an engine is the portable one, with its checks."""
    folders = {compiler: tmp_path_factory.mktemp("wheel") for compiler in SETTINGS}
    pip(sys.executable, "wheel", "--no-deps", "-w", folders["none"], URL, **SETTINGS["none"])
    run(sys.executable, ROOT / "wheels" / "make.py", "--into", folders["compiler"], "linux-x86_64")
    return {compiler: next(folder.glob("*.whl")) for compiler, folder in folders.items()}


@pytest.mark.parametrize(("version", "source", "compiler"), CASES)
def test_the_readmes_example_runs(version, source, compiler, python_of, request, tmp_path):
    python = python_of(version)
    target = request.getfixturevalue("wheels")[compiler] if source == "wheel" else URL
    pip(python, "uninstall", "--yes", "jaxjd")
    pip(python, "install", target, **SETTINGS[compiler])
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.findall(r"^```python\n(.*?)^```", readme, re.S | re.M)[0]
    program = f"{example}\nimport jaxjd\njaxjd.show_config()"
    printed = run(python, "-I", "-c", program, folder=tmp_path)
    assert f"CPU engine: {VERDICTS[compiler]}" in printed
    assert printed.count("cannot use its CPU engine") == (compiler == "none")
    if source == "git":
        remedy = shlex.split(re.search(r"python -m pip (.*)", printed)[1])
        pip(python, *remedy)
        assert VERDICTS["compiler"] in run(python, "-I", "-c", program, folder=tmp_path)


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("version", ["3.11", "3.12", "3.13", "3.14", "3.15"])
def test_the_build_requirements_have_wheels(version, system, tmp_path):
    """pip would judge the markers by this machine, whatever platform it is asked for."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    there = {"python_version": version, "sys_platform": SYSTEMS[system]}
    wanted = [
        f"{one.name}{one.specifier}"
        for one in map(Requirement, project["build-system"]["requires"])
        if one.marker is None or one.marker.evaluate(there)
    ]
    assert sum(one.startswith("jaxlib") for one in wanted) == 1
    assert any(one.startswith("ziglang") for one in wanted) == (system == "win_amd64")
    options = ["--python-version", version, "--platform", system, "--only-binary=:all:"]
    pip(sys.executable, "download", "--no-deps", "-d", tmp_path / "wheels", *options, *wanted)
    shutil.rmtree(tmp_path / "wheels")


@pytest.mark.parametrize("name", ["windows-x86_64", "macos-aarch64"])
def test_the_sources_compile_for_other_systems(name, tmp_path):
    """Linking would first compile the C++ runtime for minutes. `wheels/make.py` does that."""
    compiler = build.Target(*name.split("-"), portable=True).compiler()
    for source in build.SOURCES.rglob("*.cc"):
        run(*compiler, *build.compile_flags(), "-O0", "-c", source, "-o", tmp_path / "object.o")
