"""A wheel and a git URL install and run outside the checkout, with and without a compiler.

These download packages and take minutes, so they run only with `pytest -m install`. They use the
last commit, and each of Python 3.11 and 3.13 that is on the path or that pyenv has.
"""

import functools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[2]
#: Without a commit in the URL pip never caches the wheel, which depends on the compiler too.
URL = f"git+{ROOT.as_uri()}"
VERSIONS = "3.11", "3.13"
OWN_VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"
SETTINGS = {"compiler": {}, "none": {"CXX": "no-such-compiler"}}
VERDICTS = {"compiler": "loaded (", "none": "not loaded (it was not built;"}
#: This Python compiles the wheel from the URL, and need not compile it again to install the URL.
CASES = [
    (version, source, compiler)
    for version in VERSIONS
    for source in ("git", "wheel")
    for compiler in SETTINGS
    if (version, source, compiler) != (OWN_VERSION, "git", "compiler")
]


def run(*command, folder=None, **settings):
    """Return what a command prints for a user, who has none of the tests' settings."""
    ours = "JAXJD_ENGINE", "PYTHONPATH", "XLA_FLAGS"
    inherited = {name: value for name, value in os.environ.items() if name not in ours}
    return subprocess.check_output(command, cwd=folder, env=inherited | settings, text=True)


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
    """One wheel serves every Python."""
    folders = {compiler: tmp_path_factory.mktemp("wheel") for compiler in SETTINGS}
    for compiler, folder in folders.items():
        pip(sys.executable, "wheel", "--no-deps", "-w", folder, URL, **SETTINGS[compiler])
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
