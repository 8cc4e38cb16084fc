"""NVIDIA's plugin for JAX and its compilers, in a folder of their own.

In the environment itself, the plugin would complain of its missing libraries in every process.
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jaxlib

_COMPILERS = ["nvidia-cuda-nvcc", "nvidia-nvvm", "nvidia-cuda-nvrtc", "nvidia-cuda-runtime"]


@functools.cache
def folder() -> Path:
    """Return the folder, which is filled at its first use. Raise `OSError` if that fails."""
    cache = os.environ.get("JAXJD_NVIDIA_DIR") or Path.home() / ".cache" / "jaxjd"
    target = Path(cache, f"nvidia-{jaxlib.__version__}-{sys.implementation.cache_tag}").resolve()
    if target.exists():
        return target
    print(f"Installing NVIDIA's packages, about 800 MB, in {target}", file=sys.stderr)
    target.parent.mkdir(parents=True, exist_ok=True)
    plugin = [f"jax-cuda13-{part}=={jaxlib.__version__}" for part in ("pjrt", "plugin")]
    # Only a whole installation gets the name.
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        partial = Path(scratch, "packages")
        options = ["--quiet", "--no-deps", "--only-binary", ":all:", "--target", str(partial)]
        command = [sys.executable, "-m", "pip", "install", *options, *plugin, *_COMPILERS]
        finished = subprocess.run(command, capture_output=True, text=True)
        if finished.returncode:
            raise OSError(f"NVIDIA's plugin cannot be installed here: {finished.stderr[-500:]}")
        partial.rename(target)
    return target


def are_on_the_path() -> bool:
    return str(folder()) in sys.path


def environment() -> dict[str, str]:
    """Return the environment of a process that has the plugin, and computes on the CPU.

    JAX looks for the plugin's handlers only when it is imported.
    """
    path = os.pathsep.join(filter(None, [str(folder()), os.environ.get("PYTHONPATH")]))
    settings = {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
    return {**os.environ, **settings, "PYTHONPATH": path}
