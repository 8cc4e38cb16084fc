"""Refusing work that cannot fit in memory, before anything large is allocated."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

if sys.platform != "win32":
    import resource

#: No process that has imported JAX is held to less, so a small call asks for no limit.
_ALWAYS_ALLOWED = 2**19


def _container_limits(listing: Path, root: Path) -> Iterator[int]:
    """Yield the limits of this process's control groups and their parents, in either version."""
    for line in listing.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        name, own = "memory.limit_in_bytes" if controllers else "memory.max", Path(group[1:])
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / controllers / folder / name).read_text())


@functools.cache
def _installed_bytes() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.extend(_container_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")))
    return min(limits)


def machine_bytes() -> float:
    """Return the memory that the machine, a container and `ulimit` allow, or else infinity."""
    if sys.platform == "win32":
        return _installed_bytes()
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([_installed_bytes(), *(limit for limit in limits if limit > 0)])


def bytes_of(tree: Any) -> Any:
    """Return the size of the arrays of a pytree, or of their abstract types."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def require_memory(what: str, size: Any, remedy: str) -> None:
    """Check that `size` bytes fit on this machine, unless `jax.export` leaves that number open.

    Other backends check their own allocations.
    """
    if jax.export.is_symbolic_dim(size) or size < _ALWAYS_ALLOWED:
        return
    if size > machine_bytes() and jax.default_backend() == "cpu" and jax.process_count() == 1:
        raise ValueError(
            f"{what} would need about {size / 1e9:.0f} GB, and this process may use "
            f"{machine_bytes() / 1e9:.0f} GB; {remedy}"
        )
