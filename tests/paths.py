"""Switching between the CPU engine and the JAX code within one process."""

import contextlib
import functools
import os
import uuid

import jax
import pytest

from jaxjd._native import loader
from jaxjd._solvers import call


@contextlib.contextmanager
def on_path(name):
    """Solve on `"engine"` or on `"jax"`. Without an engine the first is skipped."""
    with pytest.MonkeyPatch.context() as patch:
        if name == "jax":
            patch.setenv("JAXJD_ENGINE", "jax")
        elif not _engine().loaded:
            pytest.skip(f"there is no CPU engine: {_engine().detail}")
        else:
            patch.setenv("JAXJD_ENGINE", _CHOICE)
        patch.setattr(call, "_compiled", _CACHES[name])
        with _PATH(name):
            yield


@contextlib.contextmanager
def traced_anew():
    """Share no trace with other tests, as one that patches the library must not."""
    with _PATH(uuid.uuid4().hex):
        yield


def on_fastest_path():
    """Solve on the engine if there is one, whatever path the test is on."""
    return on_path("engine" if _engine().loaded else "jax")


def _engine():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXJD_ENGINE", _CHOICE)
        return loader.load()


#: This is part of the key of every `jit`, so a function that a test compiled follows the path.
_PATH = jax.make_user_context("engine")
_CHOICE = os.environ.get("JAXJD_ENGINE", "")
_CACHES = {name: functools.cache(call._compile) for name in ("engine", "jax")}
