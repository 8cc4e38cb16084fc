"""Labels and messages, for the methods that compare classes."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray


def read_labels(labels: Any, count: int, n_classes: int | None, fewest: int) -> AnyArray:
    """Return whether each item belongs to each class, as (..., n_classes, count)."""
    arrays.require_unmasked("labels", labels)
    given = labels if arrays.is_traced(labels) else np.asarray(labels)
    if given.shape[-1:] != (count,):
        raise ValueError(f"labels must have shape ({count},), but has shape {given.shape}")
    if arrays.is_traced(labels):
        if n_classes is None:
            raise ValueError("traced labels need n_classes, and must run from 0 to n_classes − 1")
        return jnp.stack(
            [given == one for one in range(arrays.as_count("n_classes", n_classes, 2))], -2
        )
    if given.dtype.kind == "f":
        checks.require_finite("labels", given)
    classes = np.unique(given)
    if len(classes) < 2 or n_classes not in (None, len(classes)):
        raise ValueError(
            f"labels must have {n_classes or 'at least 2'} classes, not {len(classes)}"
        )
    members = given[..., None, :] == classes[:, None]
    if np.any(short := members.sum(-1) < fewest):
        name = classes.tolist()[arrays.first_index(short)[-1]]
        raise ValueError(f"class {name!r} has fewer than {fewest} members; drop it or add some")
    return members


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Say what the solver's matrices are, and how to cure a singular one."""
    try:
        yield
    except ValueError as error:
        if not str(error).startswith("matrices"):
            raise
        raise ValueError(
            f"among the covariances of the classes, {error}. Or pass shrinkage=0.05"
        ) from None
