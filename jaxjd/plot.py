"""Matplotlib pictures. They need the extra `plot`.

Each draws on `ax`, or on a new figure, and returns the axes.
"""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.extras import import_extra
from jaxjd._recordings.alignment import purities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxjd import BlockSolution, Jackknife
    from jaxjd.bayes import Posterior, Selection
    from jaxjd.separation import Bootstrap

__all__ = ["bic", "couplings", "intervals", "matrices", "sources", "stability", "traces"]

#: Matplotlib's usual colours, without the grey one.
_BLOCK_COLOURS = [f"C{place}" for place in range(10) if place != 7]


def _axes(ax: "Axes | None", width: float, height: float) -> "Axes":
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def matrices(
    matrices: ArrayLike,
    diagonalizer: Any = None,
    *,
    max_matrices: int = 6,
    ax: "Axes | None" = None,
) -> "Axes":
    """Show the first matrices of a set, and under them what a diagonalizer makes of them.

    Parameters
    ----------
    matrices : (K, N, N)
        The matrices `C_k`. Complex entries are shown by their modulus.
    diagonalizer : (M, N) or Solution, optional
        `B`, for a second row with the matrices `B C_k B*`.
    max_matrices : int
        The most matrices to show.
    ax : Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        A tile for each matrix, scaled to its largest entry.

    See Also
    --------
    jaxjd.metrics.off_diagonal_rms : What remains outside the diagonals, as one number.

    Examples
    --------
    >>> from jaxjd.plot import matrices
    >>> len(matrices([[[2, 1], [1, 2]]], [[1, 1], [1, -1]]).images)
    2
    """
    stack = np.asarray(arrays.as_array("matrices", matrices))
    checks.require_axes("matrices", stack, "K", "N", "N")
    stages = {"before": stack[: arrays.as_count("max_matrices", max_matrices)]}
    if diagonalizer is not None:
        rows = np.asarray(getattr(diagonalizer, "diagonalizer", diagonalizer))
        checks.require_shape("diagonalizer", rows, (len(rows), stack.shape[1]))
        stages["after"] = rows @ stages["before"] @ rows.conj().T
    count = len(stages["before"])
    ax = _axes(ax, 1.6 * count + 1.8, 1.6 * len(stages) + 0.6)
    for line, tiles in enumerate(stages.values()):
        for place, tile in enumerate(np.abs(tiles) if np.iscomplexobj(tiles) else tiles):
            extent = place - 0.45, place + 0.45, line + 0.45, line - 0.45
            scaled = tile / (np.abs(tile).max() or 1)
            image = ax.imshow(
                scaled, cmap="RdBu_r", vmin=-1, vmax=1, extent=extent, interpolation="nearest"
            )
    ax.set(xlim=(-0.5, count - 0.5), ylim=(len(stages) - 0.5, -0.5), xlabel="matrix")
    ax.set(xticks=range(count), yticks=range(len(stages)), yticklabels=list(stages), frame_on=False)
    ax.figure.colorbar(image, ax=ax, label="entry / largest entry", shrink=0.9)
    return ax


def couplings(blocks: "BlockSolution", *, ax: "Axes | None" = None) -> "Axes":
    """Show the tree of the couplings between filters, with a colour for each block.

    Parameters
    ----------
    blocks : BlockSolution
        The result of `jaxjd.block_diagonalize`, without batch axes.
    ax : Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        A bracket for each merge, at its coupling. Grey ones join different blocks. Clear blocks
        have a wide empty band above them.

    See Also
    --------
    jaxjd.block_diagonalize : Find the blocks and the tree.
    """
    labels, linkage = np.asarray(blocks.labels), np.asarray(blocks.linkage, float)
    if labels.ndim > 1:
        raise ValueError("the result has batch axes; pick one element with jax.tree.map")
    checks.require_finite("blocks.linkage", linkage)
    merges, groups = linkage[:, :2].astype(int), [[row] for row in range(len(labels))]
    for first, second in merges:
        groups.append(groups[first] + groups[second])
    places = np.argsort(groups[-1])
    # The rows stand on a base line a little below the strongest merge.
    heights = linkage[:, 2] if len(linkage) else np.zeros(1)
    base = heights[0] - 0.1 * (1 + np.ptp(heights))
    levels = 10 ** -np.append(np.full(len(labels), base), linkage[:, 2])
    ax = _axes(ax, min(0.22 * len(labels) + 3, 12), 3.5)
    for joint, (first, second) in enumerate(merges, len(labels)):
        members = set(labels[groups[joint]])
        colour = _BLOCK_COLOURS[min(members) % len(_BLOCK_COLOURS)] if len(members) == 1 else "0.6"
        centres = [places[groups[part]].mean() for part in (first, first, second, second)]
        ax.plot(centres, levels[[first, joint, joint, second]], color=colour)
    ax.set(yscale="log", ylim=(levels[0], levels[-1] / 1.5), xlabel="row", ylabel="coupling")
    ax.set_xticks(range(len(labels)), map(str, groups[-1]), fontsize="small")
    return ax


def sources(
    sources: Any,
    *,
    sample_rate: float | None = None,
    labels: Sequence[str] | None = None,
    scale: ArrayLike | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Show signals over time, one above the other.

    Parameters
    ----------
    sources : (n_samples, n_channels) or a result that has `sources`
        The real signals.
    sample_rate : float, optional
        In Hz, for a time axis in seconds.
    labels : sequence of str, optional
        A name for each signal.
    scale : float or (n_channels,), optional
        The amplitude that fills half a lane, by default the largest of each signal. Pass the same
        one to overlay two recordings.
    ax : Axes, optional
        Where to draw. By default a new figure is made.
    **style
        Passed on to `Axes.plot`.

    Returns
    -------
    Axes
        A lane for each signal.

    See Also
    --------
    jaxjd.separation.sobi : One way to find the sources.

    Examples
    --------
    >>> from jaxjd.plot import sources
    >>> sources([[0, 1], [1, 0], [0, 1]], sample_rate=100).get_xlabel()
    'time (s)'
    """
    signals = np.asarray(arrays.real_array("sources", getattr(sources, "sources", sources)))
    checks.require_axes("sources", signals, "n_samples", "n_channels")
    count, size = signals.shape
    centred = signals - np.nanmedian(signals, 0)
    height = np.nanmax(np.abs(centred), 0) if scale is None else np.asarray(scale)
    ax = _axes(ax, 9, min(0.6 * size + 1, 12))
    time = np.arange(count) / (sample_rate or 1)
    lanes = 0.48 * centred / np.where(height > 0, height, 1) - np.arange(size)
    style.setdefault("color", "C0")
    style.setdefault("linewidth", 0.6)
    ax.plot(time, lanes, **style)
    ax.set_yticks(
        -np.arange(size), [str(name) for name in (range(size) if labels is None else labels)]
    )
    ax.set_xlabel("sample" if sample_rate is None else "time (s)")
    ax.margins(x=0, y=0.02)
    return ax


def _labels(result: Any, shape: tuple[int, ...], most: int) -> list[str]:
    """Return the subscripts of the first entries of one quantity."""
    if (result.logdensity.ndim > 2) if hasattr(result, "logdensity") else (result.mixing.ndim > 3):
        raise ValueError("the result has batch axes; pick one element with jax.tree.map")
    indices = itertools.islice(np.ndindex(shape), arrays.as_count("max_entries", most))
    return [",".join(map(str, index)) for index in indices]


def intervals(
    posterior: "Posterior | Bootstrap | Jackknife",
    name: str,
    *,
    truth: ArrayLike | None = None,
    probability: float = 0.95,
    max_entries: int = 30,
    ax: "Axes | None" = None,
) -> "Axes":
    """Show the mean and the central interval of the first entries of one quantity.

    Parameters
    ----------
    posterior : Posterior, Bootstrap or Jackknife
        The result, without batch axes.
    name : str
        The quantity, such as `"diagonalizer"`.
    truth : array, optional
        Values to mark, in the shape of one draw.
    probability : float
        The probability of each interval.
    max_entries : int
        The most entries to show.
    ax : Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        A bar for each entry.

    See Also
    --------
    jaxjd.jackknife : Intervals for a solution.
    jaxjd.separation.bootstrap : Intervals for a separation.
    jaxjd.plot.traces : Draw the chains.
    """
    summary = posterior.summary(probability)
    checks.require_choice("name", name, *summary)
    columns = summary[name]
    labels = _labels(posterior, columns["mean"].shape, max_entries)
    lower, mean, upper = (
        columns[part].ravel()[: len(labels)] for part in ("lower", "mean", "upper")
    )
    ax, places = _axes(ax, 9, 3.5), np.arange(len(labels))
    ax.vlines(
        places, lower, upper, linewidth=3, alpha=0.5, label=f"{100 * probability:g}% interval"
    )
    ax.plot(places, mean, "o", markersize=3, label="mean")
    if truth is not None:
        checks.require_shape("truth", np.asarray(truth), columns["mean"].shape)
        ax.plot(places, np.ravel(truth)[: len(labels)], "x", color="C3", label="truth")
    ax.set_xticks(places, labels, rotation=90 if len(labels) > 12 else 0)
    ax.set(xlabel="entry", ylabel=name)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def traces(
    posterior: "Posterior", name: str, *, max_entries: int = 3, ax: "Axes | None" = None
) -> "Axes":
    """Show how the first entries of one quantity move along the chains.

    Parameters
    ----------
    posterior : Posterior
        The draws, without batch axes.
    name : str
        The quantity, such as `"diagonalizer"`.
    max_entries : int
        The most entries to show.
    ax : Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        A line for each chain and entry, with a colour for each entry.

    See Also
    --------
    jaxjd.plot.intervals : Draw the intervals.
    """
    checks.require_choice("name", name, *posterior.rhat)
    draws = np.asarray(posterior.aligned.get(name, posterior.draws[name]))
    labels = _labels(posterior, draws.shape[2:], max_entries)
    draws = draws.reshape(*draws.shape[:2], -1)
    ax = _axes(ax, 9, 3.5)
    for entry, label in enumerate(labels):
        lines = ax.plot(draws[..., entry].T, color=f"C{entry}", linewidth=0.5, alpha=0.6)
        lines[0].set_label(f"[{label}]")
    ax.set(xlabel="draw", ylabel=name)
    ax.margins(x=0)
    for handle in ax.legend(loc="upper left", bbox_to_anchor=(1, 1)).get_lines():
        handle.set_linewidth(2)
    return ax


def bic(selection: "Selection", *, ax: "Axes | None" = None) -> "Axes":
    """Show the BIC of each candidate number of components, and mark the chosen one.

    Parameters
    ----------
    selection : Selection
        The result of `jaxjd.bayes.select_n_components`, without batch axes.
    ax : Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        How far the BIC of each candidate is above the least.

    See Also
    --------
    jaxjd.bayes.select_n_components : Choose the number of components.
    """
    checks.require_shape("selection.bic", selection.bic, selection.candidates.shape)
    order = np.argsort(selection.candidates)
    candidates, values = np.asarray(selection.candidates)[order], np.asarray(selection.bic)[order]
    ax, chosen = _axes(ax, 5, 3.5), int(selection.n_components)
    ax.plot(candidates, values - values.min(), "o-")
    ax.axvline(chosen, color="C3", linestyle=":", label=f"chosen: {chosen}")
    ax.set(xlabel="number of components", ylabel="BIC above the least")
    ax.locator_params("x", integer=True)
    ax.legend()
    return ax


def stability(bootstrap: "Bootstrap", *, ax: "Axes | None" = None) -> "Axes":
    """Show how closely each source of a bootstrap comes back from draw to draw.

    Parameters
    ----------
    bootstrap : Bootstrap
        The result of `jaxjd.separation.bootstrap`.
    ax : Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        A box for each source, of the values in each draw whose mean is its `stability`.

    See Also
    --------
    jaxjd.separation.bootstrap : Intervals for a separation.
    """
    labels = _labels(bootstrap, bootstrap.stability.shape, bootstrap.stability.size)
    values = purities(np.asarray(bootstrap.unmixing) @ np.asarray(bootstrap.estimate.mixing))
    worst = values[:, np.arange(len(labels)), values.mean(0).argmin(1)]
    ax = _axes(ax, min(0.4 * len(labels) + 3, 12), 3.5)
    ax.boxplot(
        worst,
        tick_labels=labels,
        sym=".",
    )
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="source", ylabel="stability")
    return ax
