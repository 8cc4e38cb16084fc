"""A wheel and a git URL install and run outside the checkout, with and without a compiler.

These download packages and take minutes, so they run only with `pytest -m install`. They use the
last commit, and each of Python 3.11 and 3.13 that is on the path.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[2]
URL = f"git+{ROOT.as_uri()}"
COMPILERS = {"loaded (": {}, "not loaded (it was not built;": {"CXX": "no-such-compiler"}}


def pip(python, *arguments, **settings):
    command = [python, "-m", "pip", "--quiet", "--no-cache-dir", *arguments]
    subprocess.run(command, check=True, env=os.environ | settings)


@pytest.fixture(scope="module", params=["3.11", "3.13"])
def python(request, tmp_path_factory):
    """The Python of a new environment that has the dependencies, and no extra."""
    base, folder = shutil.which(f"python{request.param}"), tmp_path_factory.mktemp("venv")
    if not base or subprocess.run([base, "-m", "venv", folder]).returncode:
        pytest.skip(f"Python {request.param} is not on the path")
    pip(folder / "bin" / "python", "install", URL, CXX="no-such-compiler")
    return folder / "bin" / "python"


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    """One wheel serves every Python."""
    folders = {verdict: tmp_path_factory.mktemp("wheel") for verdict in COMPILERS}
    for verdict, folder in folders.items():
        pip(sys.executable, "wheel", "--no-deps", "-w", folder, URL, **COMPILERS[verdict])
    return {verdict: next(folder.glob("*.whl")) for verdict, folder in folders.items()}


@pytest.mark.parametrize("verdict", COMPILERS, ids=["compiler", "none"])
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readmes_example_runs(python, wheels, source, verdict, tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    target = wheels[verdict] if source == "wheel" else URL
    pip(python, "install", "--force-reinstall", "--no-deps", target, **COMPILERS[verdict])
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.findall(r"^```python\n(.*?)^```", readme, re.S | re.M)[0]
    program = f"{example}\nimport jaxjd\njaxjd.show_config()"
    printed = subprocess.check_output([python, "-I", "-c", program], cwd=tmp_path, text=True)
    assert f"CPU engine: {verdict}" in printed
