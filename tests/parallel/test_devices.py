"""Sharded runs equal runs on one device."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.thorough

ROOT = Path(__file__).parents[2]


def run_together(*commands):
    processes = [
        subprocess.Popen([sys.executable, "-m", "tests.parallel.on_devices", *command], cwd=ROOT)
        for command in commands
    ]
    try:
        return [process.wait(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize(
    "axis",
    ["batch", "matrices", "chains", "other_chains", "recordings", "other_arguments", "whole"],
)
def test_four_devices(axis):
    assert run_together([axis]) == [0]


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert run_together(["hosts", address, "0"], ["hosts", address, "1"]) == [0, 0]
