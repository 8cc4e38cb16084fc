"""Tables of intervals, for posteriors and for the bootstrap."""

import itertools

import numpy as np
from numpy.typing import NDArray

from jaxjd._arguments.arrays import subscript

_FORMATS = {
    "mean": ".4g",
    "sd": ".3g",
    "lower": ".4g",
    "upper": ".4g",
    "rhat": ".3f",
    "nested_rhat": ".3f",
    "ess": ".0f",
    "ess_tail": ".0f",
}
_ROWS_SHOWN = 12


class Summary(dict[str, dict[str, NDArray]]):
    """For each name, a dict of the arrays `mean`, `sd`, `lower` and `upper`.

    That of a posterior also has its diagnostics. It prints as a table of the first entries of each
    quantity.

    Attributes
    ----------
    modes, mode_shares : array or None
        Those of a `Posterior` that has them.
    """

    modes: NDArray | None = None
    mode_shares: NDArray | None = None

    def __repr__(self) -> str:
        titles = list(next(iter(self.values()), _FORMATS))
        lines = [["", *titles]]
        for name, columns in self.items():
            for index in itertools.islice(np.ndindex(columns["mean"].shape), _ROWS_SHOWN):
                cells = (format(columns[title][index], _FORMATS[title]) for title in titles)
                lines.append([subscript(name, index), *cells])
            if (hidden := columns["mean"].size - _ROWS_SHOWN) > 0:
                lines.append([f"... {hidden} more"])
        width = max(len(line[0]) for line in lines)
        table = "\n".join(
            (line[0].ljust(width) + "".join(f" {cell:>10}" for cell in line[1:])).rstrip()
            for line in lines
        )
        if self.mode_shares is None:
            return table
        shares = np.array2string(self.mode_shares, precision=3, suppress_small=True, threshold=100)
        return f"{table}\nshare of the draws in each mode: {shares}"


def central_levels(probability: float) -> tuple[float, float]:
    """Check a user's probability, and return the levels of the ends of its central interval."""
    if not 0 < probability < 1:
        raise ValueError(f"probability must be between 0 and 1, not {probability}")
    return 0.5 - probability / 2, 0.5 + probability / 2


def interval_columns(
    draws: object, axes: int | tuple[int, ...], probability: float
) -> dict[str, NDArray]:
    """Return `sd` and the ends of the central interval. Complex draws get a rectangle."""
    values, levels = np.asarray(draws), central_levels(probability)
    values = values.astype(np.promote_types(values.dtype, float))
    ends = np.quantile(values.real, levels, axes)
    if np.iscomplexobj(values):
        ends = ends + 1j * np.quantile(values.imag, levels, axes)
    return {"sd": np.asarray(values.std(axes)), "lower": ends[0, ...], "upper": ends[1, ...]}
