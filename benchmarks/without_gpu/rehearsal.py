"""Running on the CPU the program that a GPU would get."""

import contextlib
import functools
import types
import uuid
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax._src.interpreters import mlir

from benchmarks.without_gpu import h100
from jaxjd._native import platforms
from jaxjd._solvers import call

#: What the library reads of a device.
H100 = types.SimpleNamespace(
    client=types.SimpleNamespace(local_devices=list),
    compute_capability="9.0",
    shared_memory_per_block_optin=h100.SHARED_BYTES,
    device_memory_bytes_limit=h100.MEMORY_BYTES,
)
#: This is part of the key of every `jit`, so that no program is taken from a cache.
_CARD = jax.make_user_context(None)


def _branch_of_cuda(*arguments: Any, **branches: Callable[..., Any]) -> Any:
    return branches.get("cuda", branches["default"])(*arguments)


@contextlib.contextmanager
def as_on_a_gpu(card: types.SimpleNamespace = H100) -> Iterator[None]:
    """Lower the library's code as for this card, whatever the platform."""
    rules = mlir._platform_specific_lowerings
    own = [one for one in (*rules["cpu"], *rules["cuda"]) if one.name.startswith("jaxjd")]
    of_cuda = {one: rules["cuda"].get(one) or mlir._lowerings[one] for one in own}
    with (
        mock.patch.dict(rules["cpu"], of_cuda),
        mock.patch.object(platforms, "local_device", lambda _: card),
        mock.patch.object(jax.lax, "platform_dependent", _branch_of_cuda),
        # A long call runs on a thread of its own, which has no `_CARD`.
        mock.patch.object(call, "_compiled", functools.cache(call._compile)),
        _CARD(uuid.uuid4().hex),
    ):
        yield
