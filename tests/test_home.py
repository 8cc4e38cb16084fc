"""No two workers share a file that a library writes when it is first imported."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests import home

pytestmark = pytest.mark.thorough

PROBE = """
import json, os, pathlib
import arviz, matplotlib.pyplot

def test_where():
    pathlib.Path(os.environ["PYTEST_XDIST_WORKER"] + ".json").write_text(
        json.dumps([str(pathlib.Path.home()), matplotlib.get_cachedir()])
    )
"""


def test_each_worker_has_its_own_home_and_the_users_stays_empty(tmp_path):
    users = tmp_path / "home"
    users.mkdir()
    (tmp_path / "test_probe.py").write_text(PROBE)
    environment = {name: one for name, one in os.environ.items() if name not in home.VARIABLES}
    environment |= {"HOME": str(users), "PYTHONPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "-n", "2", "--dist", "each"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    first, second = (json.loads((tmp_path / f"gw{at}.json").read_text()) for at in range(2))
    assert len({*first, *second}) == 4
    assert not list(users.iterdir())
