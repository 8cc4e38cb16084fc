"""What the Bayesian functions return."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxjd._arguments.arrays import subscript
from jaxjd._arguments.extras import import_extra

_COLUMNS = {"mean": ".4g", "sd": ".3g", "lower": ".4g", "upper": ".4g", "rhat": ".3f", "ess": ".0f"}
_ROWS_SHOWN = 12


class Summary(dict[str, dict[str, NDArray]]):
    """For each name, a dict of `mean`, `sd`, `lower`, `upper`, `rhat` and `ess`.

    It prints as a table of the first entries of each quantity.
    """

    def __repr__(self) -> str:
        lines = [["", *_COLUMNS]]
        for name, columns in self.items():
            for index in itertools.islice(np.ndindex(columns["mean"].shape), _ROWS_SHOWN):
                cells = (format(columns[column][index], form) for column, form in _COLUMNS.items())
                lines.append([subscript(name, index), *cells])
            if (hidden := columns["mean"].size - _ROWS_SHOWN) > 0:
                lines.append([f"... {hidden} more"])
        width = max(len(line[0]) for line in lines)
        return "\n".join(
            (line[0].ljust(width) + "".join(cell.rjust(11) for cell in line[1:])).rstrip()
            for line in lines
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Posterior:
    """Draws from a posterior, and what follows from them. A frozen pytree.

    Attributes
    ----------
    draws : dict of (chain, draw, ...)
    mean : dict
        Posterior means. That of an orthonormal matrix is orthonormal.
    map : dict
        The draw of highest posterior density.
    rhat, ess : dict
        Split R-hat, and the effective sample size of all chains together, for each entry.
    logdensity : (chain, draw)
        The log posterior density of each draw, up to a constant.
    num_capped : (chain,)
        The updates whose rejection loop reached its cap. They cost time, not accuracy.
    aligned : dict of (chain, draw, ...)
        Stand-ins for those draws that the model identifies only up to a rotation. `rhat`,
        `ess` and `summary` use them.
    """

    draws: dict[str, Array]
    mean: dict[str, Array]
    map: dict[str, Array]
    rhat: dict[str, Array]
    ess: dict[str, Array]
    logdensity: Array
    num_capped: Array
    aligned: dict[str, Array]

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}: {np.shape(array)}" for name, array in self.draws.items())
        return f"{type(self).__name__}({shapes})"

    def summary(self, probability: float = 0.95) -> Summary:
        """Return means, standard deviations, central credible intervals and diagnostics."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, not {probability}")
        axes = self.logdensity.ndim - 2, self.logdensity.ndim - 1
        summary = Summary()
        for name in self.rhat:
            draws = np.asarray(self.aligned.get(name, self.draws[name]), float)
            lower, upper = np.quantile(draws, [0.5 - probability / 2, 0.5 + probability / 2], axes)
            columns = (
                self.mean[name],
                draws.std(axes),
                lower,
                upper,
                self.rhat[name],
                self.ess[name],
            )
            summary[name] = dict(zip(_COLUMNS, map(np.asarray, columns), strict=True))
        return summary

    def to_arviz(self) -> Any:
        """Return the draws as ArviZ's `InferenceData`, or as a `DataTree` from ArviZ 1.0 on.

        Batch axes come after chain and draw. This needs the extra `arviz`.
        """
        arviz = import_extra("arviz", "arviz")
        axes = self.logdensity.ndim - 2, self.logdensity.ndim - 1
        groups = jax.tree.map(
            lambda array: np.moveaxis(np.asarray(array), axes, (0, 1)),
            {"posterior": self.draws | self.aligned, "sample_stats": {"lp": self.logdensity}},
        )
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )


def best_draw(draws: Any, logdensity: Array) -> Any:
    """Return the draw of highest density, from arrays (chain, draw, ...)."""
    index = jnp.unravel_index(jnp.argmax(logdensity), logdensity.shape)
    return jax.tree.map(lambda array: array[index], draws)


def average(draws: dict[str, Array]) -> dict[str, Array]:
    """Return the means of arrays (chain, draw, ...)."""
    return {name: jnp.mean(array, (0, 1)) for name, array in draws.items()}
