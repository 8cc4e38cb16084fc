"""Switching between the CPU engine and the JAX code within one process."""

import contextlib
import functools

import pytest

from jaxjd._solvers.cpu import loader
from jaxjd._solvers.pipeline import call


@contextlib.contextmanager
def on_path(name):
    """Solve on `"engine"` or on `"jax"`. Without an engine the first is skipped."""
    with pytest.MonkeyPatch.context() as patch:
        if name == "jax":
            patch.setenv("JAXJD_ENGINE", "jax")
        elif not loader.load().loaded:
            pytest.skip(f"there is no CPU engine: {loader.load().detail}")
        patch.setattr(call, "_compiled", _CACHES[name])
        yield


_CACHES = {name: functools.cache(call._compile) for name in ("engine", "jax")}
