"""How often the jackknife's 90% intervals hold the truth, and its speed beside the bootstrap's.

Run `python -m benchmarks.jackknife [sources] [limits]`. The data sets of a row are one batch.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

import jaxjd
from benchmarks.coverage import LENGTH, LEVEL, MIXING, autoregressive, mean_and_error
from jaxjd import separation

NUM_SETS, NUM_BLOCKS = 200, 20
Sources = Callable[[np.random.Generator], np.ndarray]


def changing(rng: np.random.Generator, sources: np.ndarray, depth: float = 0.9) -> np.ndarray:
    """Let the power of each source rise and fall at its own rate."""
    angles = 2 * np.pi * (np.arange(LENGTH)[:, None] / LENGTH * [1, 2, 3] + rng.random(3))
    return np.sqrt(1 + depth * np.sin(angles)) * sources


SOURCES: dict[str, Sources] = {
    "Gaussian": lambda rng: changing(rng, rng.normal(size=(LENGTH, 3))),
    "heavy-tailed": lambda rng: changing(
        rng, rng.normal(size=(LENGTH, 3)) / np.sqrt(rng.chisquare(5, (LENGTH, 1)))
    ),
    "autocorrelated": lambda rng: changing(rng, autoregressive(rng, (0.9, 0.8, 0.7))),
    "weakly separated": lambda rng: changing(rng, rng.normal(size=(LENGTH, 3)), 0.15),
}


def recordings(kind: Sources, count: int = NUM_SETS) -> np.ndarray:
    return np.array([kind(np.random.default_rng(seed)) for seed in range(count)]) @ MIXING.T


def coverage(result: jaxjd.Jackknife, mixing: np.ndarray) -> dict[str, tuple[float, float]]:
    """Return the coverage of each quantity over a batch, and its standard error.

    The true filters get unit norm, and the order and the signs or phases of each estimate.
    """
    estimates, truth = np.asarray(result.estimate.diagonalizer), np.linalg.pinv(mixing)
    truth = truth / np.linalg.norm(truth, axis=1, keepdims=True)
    overlaps = abs(estimates @ np.linalg.pinv(truth))
    rows = np.array([truth[linear_sum_assignment(-one)[1]] for one in overlaps])
    links = np.sum(estimates * rows.conj(), -1, keepdims=True)
    rows = rows * links / abs(links)
    truths = {"diagonalizer": rows, "mixing": np.linalg.pinv(rows)}

    def shares(name: str, ends: dict[str, np.ndarray]) -> Any:
        inside = [
            (part(ends["lower"]) <= part(truths[name]))
            & (part(truths[name]) <= part(ends["upper"]))
            for part in (np.real, np.imag)[: 1 + np.iscomplexobj(rows)]
        ]
        return np.mean(inside, (0, 2, 3))

    return {
        name: mean_and_error(shares(name, ends)) for name, ends in result.summary(LEVEL).items()
    }


def cells(result: jaxjd.Jackknife) -> list[str]:
    found = coverage(result, MIXING).values()
    return [f"{100 * mean:.0f} ± {100 * error:.0f}" for mean, error in found]


def of_blocks(data: np.ndarray, count: int = NUM_BLOCKS) -> jaxjd.Jackknife:
    return jaxjd.jackknife(separation.block_covariances(data, count))


def bootstrap(data: np.ndarray) -> separation.Bootstrap:
    method = functools.partial(separation.nonstationary, n_blocks=NUM_BLOCKS)
    return separation.bootstrap(jax.random.key(0), data, method)


def sources() -> None:
    """Both times run from the recording to the summary."""
    from benchmarks.timing import header, ratio, row, timed

    header("sources", "`diagonalizer`", "`mixing`", "ms", "bootstrap, ms", "speed-up")
    for name, kind in SOURCES.items():
        data = recordings(kind)
        ours, theirs = (
            timed(lambda method, one: method(one).summary(LEVEL), method, data[0]).seconds
            for method in (of_blocks, bootstrap)
        )
        times = f"{1e3 * ours:.1f}", f"{1e3 * theirs:.0f}", ratio(theirs / ours)
        row([name, *cells(of_blocks(data)), *times])


def limits() -> None:
    from benchmarks.timing import header, row

    header("matrices", "`diagonalizer`", "`mixing`")
    data = recordings(SOURCES["Gaussian"])
    row(["200 blocks, in 20 groups", *cells(of_blocks(data, 200))])
    short = np.asarray(separation.block_covariances(data, 100))
    windows = np.lib.stride_tricks.sliding_window_view(short, 4, 1).mean(-1)
    for count in (97, 20, 8):
        name = f"97 windows that overlap by 75%, in {count} groups"
        row([name, *cells(jaxjd.jackknife(windows, n_groups=count))])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the matrices count as only")
        for name in ("Gaussian", "weakly separated"):
            data = recordings(SOURCES[name])
            for count in (3, 5, 10):
                row([f"{count} blocks, {name}", *cells(of_blocks(data, count))])
    for name, poles in {"fast": (0.9, 0.5, -0.3), "slow": (0.99, 0.95, 0.9)}.items():
        data = recordings(functools.partial(autoregressive, poles=poles))
        result = jaxjd.jackknife(separation.lagged_covariances(data, range(13)), jaxjd.uwedge)
        row([f"lags 0 to 12 of {name} sources", *cells(result)])


if __name__ == "__main__":
    # Importing that turns on double precision, which the tests that use this file must not get.
    from benchmarks.timing import main

    main(sources=sources, limits=limits)
