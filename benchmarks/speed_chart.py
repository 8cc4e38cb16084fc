"""The chart of the speed-ups in `benchmarks.solvers`."""

import matplotlib.pyplot as plt

from benchmarks.timing import FIGURES, ratio

#: This one is timed as a yardstick, and does not solve the problem.
_NO_RIVAL = "`eigh`"


def draw(tables: dict[str, dict[str, dict[str, float]]]) -> None:
    """Draw a bar for each workload of each table, as long as the speed-up over its best rival."""
    figure, ax = plt.subplots(figsize=(9, 7), layout="constrained")
    names: list[str] = []
    for title, workloads in tables.items():
        best = {
            name: min((gain, rival) for rival, gain in rivals.items() if rival != _NO_RIVAL)
            for name, rivals in workloads.items()
            if set(rivals) - {_NO_RIVAL}
        }
        if not best:
            continue
        places = range(len(names), len(names) + len(best))
        bars = ax.barh(places, [gain - 1 for gain, _ in best.values()], left=1, label=title)
        labels = [f"{ratio(speed_up)} {rival}" for speed_up, rival in best.values()]
        ax.bar_label(bars, [label.replace("`", "") for label in labels], padding=3)
        names += best
    ax.set_yticks(range(len(names)), [name.replace("`", "") for name in names])
    ax.set(xscale="log", xlabel="speed-up over the fastest library in its table")
    ax.set(xlim=(1, 10 * ax.dataLim.x1), ylim=(len(names), -1))
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.legend(loc="lower right")
    figure.savefig(FIGURES / "speed.png", dpi=90)
