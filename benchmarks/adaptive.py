"""The adaptive separator beside Picard, extended Infomax, FastICA and our other separators.

Run `python -m benchmarks.adaptive [eeg] [kinds]`. The first needs the real EEG.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import mne
import numpy as np
from picard import picard
from sklearn.decomposition import FastICA

from benchmarks.independent_sources import KINDS, amari, information_removed, mixed, simulated
from benchmarks.timing import header, main, ratio, recording, row, timed
from jaxjd import separation

SEEDS = range(10)


def _picard(data: np.ndarray, **options: Any) -> np.ndarray:
    whitener, rows, _ = picard(data.T, random_state=0, **options)
    return rows @ whitener


def _infomax(data: np.ndarray) -> np.ndarray:
    white = separation.whiten(data)
    rows = mne.preprocessing.infomax(np.asarray(white.signals), extended=True, verbose="error")
    return rows @ white.whitener


def _own(method: Callable, data: np.ndarray, **options: Any) -> np.ndarray:
    return np.asarray(method(data, **options).unmixing)


OURS = {
    f"`{name}`": functools.partial(_own, getattr(separation, name))
    for name in ("sobi", "spectral", "nonstationary", "jade")
}
ADAPTIVE = {
    "`adaptive`": functools.partial(_own, separation.adaptive),
    "`refine=False`": functools.partial(_own, separation.adaptive, refine=False),
}
PICARD = {
    "Picard, default": _picard,
    "Picard, not orthogonal": functools.partial(_picard, ortho=False),
}


def eeg() -> None:
    raw = recording("eeg")
    if raw is None:
        return
    data = mne.filter.filter_data(raw.T.astype(float), 128, 1, None, verbose="error").T.copy()
    first, second = np.split(data, 2)
    short = {"the same, 25 steps": functools.partial(_picard, ortho=False, max_iter=25)}
    methods = ADAPTIVE | PICARD | short | {"extended Infomax": _infomax} | OURS
    timings = {name: timed(method, data, budget=3) for name, method in methods.items()}
    header("on the EEG", "bits removed", "held out", "s", "first call, s", "speed-up over Picard")
    for name, (rows, seconds, first_seconds) in timings.items():
        halves = (first, second), (second, first)
        held = np.mean([information_removed(methods[name](one), other) for one, other in halves])
        figures = information_removed(rows, data), held, seconds, first_seconds
        speed = ratio(timings["Picard, default"].seconds / seconds)
        row([name, *(f"{figure:.2f}" for figure in figures), speed])


def kinds() -> None:
    extended = {"Picard, not orthogonal": functools.partial(_picard, ortho=False, extended=True)}
    fast = {"FastICA": lambda data: FastICA(random_state=0).fit(data).components_}
    others = PICARD | extended | fast | OURS
    cases = {kind: functools.partial(simulated, kind) for kind in KINDS}
    cases["one of each, 6 of 1000 samples"] = functools.partial(cases["one of each"], 6, 1000)
    for kind in ("one of each", "coloured"):
        cases[f"{kind}, 2% of noise"] = functools.partial(cases[kind], noise=0.02)
    for name in ("speech", "sounds"):
        if (tracks := recording(name)) is not None:
            cases[f"the real {name}"] = functools.partial(mixed, tracks)

    header("sources", *ADAPTIVE, "Picard, default", "best other", "its error", "ratio")
    for kind, make in cases.items():
        problems = [make(seed=seed) for seed in SEEDS]
        errors = {
            name: 1000 * np.mean([amari(method(data), mixing) for data, mixing in problems])
            for name, method in (ADAPTIVE | others).items()
        }
        best = min(others, key=errors.get)
        shown = (f"{errors[name]:.1f}" for name in (*ADAPTIVE, "Picard, default"))
        row(
            [
                kind,
                *shown,
                best,
                f"{errors[best]:.1f}",
                f"{errors['`adaptive`'] / errors[best]:.2f}",
            ]
        )


if __name__ == "__main__":
    # The peers cannot converge on sources that they cannot tell apart.
    warnings.filterwarnings("ignore", ".*did not converge")
    main(eeg=eeg, kinds=kinds)
