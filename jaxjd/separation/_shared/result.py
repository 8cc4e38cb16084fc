"""What `shared` returns."""

from typing import Any, NamedTuple, Self

import jax
from jax import Array

from jaxjd._solution import Status


class _Fields(NamedTuple):
    sources: Array
    unmixing: list[Array]
    mixing: list[Array]
    mean: list[Array]
    num_steps: Array
    status: Array


class SharedSources(_Fields):
    """The sources that data sets share, and how each set holds them.

    It is a named tuple of all attributes but `consistency`, and a JAX pytree of all.

    Attributes
    ----------
    sources : (..., n_samples, M)
        The estimate from all sets together, with unit variance. The strongest comes first.
    unmixing : list of (..., M, N_i)
        For each set, the filters that estimate the sources from it alone, with unit variance.
    mixing : list of (..., N_i, M)
        For each set, the least-squares patterns: `data ≈ sources @ mixing.T + mean`.
    mean : list of (..., N_i)
        The mean of each channel of each set.
    num_steps, status : (...)
        Those of the solver, as in `jaxjd.Solution`.
    consistency : (..., M)
        The mean correlation between two sets' estimates of each source, on samples that were held
        out. Each fifth of the recording is held out in turn. It is near zero for a source that is
        not shared. `grad` treats it as a constant, and it is None in a result stored without it.

    See Also
    --------
    shared : The function that returns it.
    """

    consistency: Array | None = None

    def __new__(
        cls,
        sources: Array,
        unmixing: list[Array],
        mixing: list[Array],
        mean: list[Array],
        num_steps: Array,
        status: Array,
        consistency: Array | None = None,
    ) -> Self:
        result = super().__new__(cls, sources, unmixing, mixing, mean, num_steps, status)
        result.consistency = consistency
        return result

    def _replace(self, /, **changes: Any) -> Self:  # type: ignore[misc, override]
        kept: dict[str, Any] = self._asdict() | {"consistency": self.consistency}
        return type(self)(**kept | changes)

    __replace__ = _replace  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, consistency={self.consistency!r})"

    @property
    def converged(self) -> Array:
        """(...) True where `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


def _children(result: SharedSources) -> tuple[list[tuple[Any, Any]], None]:
    names = *result._fields, "consistency"
    return [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in names], None


jax.tree_util.register_pytree_with_keys(
    SharedSources, _children, lambda _, children: SharedSources(*children)
)
jax.export.register_pytree_node_serialization(
    SharedSources,
    serialized_name="jaxjd.separation.SharedSources",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)
