"""Counting sources, finding shared ones, and dense arrays.

Run `python -m benchmarks.sources [count] [shared] [chance] [dense]`. The last needs MNE.
"""

import itertools
import time
import warnings

import jax
import numpy as np
from scipy.signal import butter, lfilter, sosfilt

from jaxjd import metrics, separation

#: The samples, the channels, the sources, the deviation of the noise beside unit sources, and the
#: gain of a twentieth of the noise.
COUNT_DESIGNS = [
    (2000, 8, 0, 1, 1),
    (2000, 8, 0, 1, 10),
    (500, 8, 3, 1, 1),
    (2000, 8, 3, 1, 1),
    (2000, 8, 3, 1, 10),
    (2000, 8, 3, 3, 1),
    (5000, 32, 10, 2, 1),
    (1000, 64, 3, 1, 1),
]


def resonances(rng: np.random.Generator, length: int, angles: np.ndarray) -> np.ndarray:
    """Return sources (length, M) of unit variance, each with a spectral peak at its own angle."""
    shocks = rng.normal(size=(length, len(angles)))
    for column, angle in zip(shocks.T, angles, strict=True):
        column[:] = lfilter([1], [1, -1.8 * np.cos(angle), 0.81], column)
    return shocks / shocks.std(0)


def count_trial(
    seed: int, length: int, size: int, count: int, noise: float, gain: float = 1
) -> int:
    rng = np.random.default_rng(seed)
    data = resonances(rng, length, np.linspace(0.2, 2.5, count)) @ rng.normal(size=(count, size))
    levels = noise * np.where(20 * np.arange(length)[:, None] // length == 7, gain, 1)
    data += levels * rng.uniform(0.5, 1.5, size) * rng.standard_t(5, (length, size)) * 0.6**0.5
    return int(separation.select_n_sources(jax.random.key(seed), data).n_sources)


def count() -> None:
    from benchmarks.timing import header, row

    header(
        "samples", "channels", "sources", "noise", "gain", "too few, %", "right, %", "too many, %"
    )
    for design in COUNT_DESIGNS:
        errors = np.sign([count_trial(seed, *design) - design[2] for seed in range(100)])
        row([*design, *(np.sum(errors == sign) for sign in (-1, 0, 1))])


def shared_sets(
    seed: int, gaussian: bool, equal: bool, length: int = 5000
) -> tuple[list, np.ndarray]:
    """Return five sets of four noisy sources, and their mixings."""
    rng = np.random.default_rng(seed)
    sources = rng.normal(size=(length, 4)) if gaussian else rng.laplace(0, 0.5**0.5, (length, 4))
    deviations = np.full((5, 4), 0.7) if equal else rng.uniform(0.1, 1.3, (5, 4))
    mixings = rng.normal(size=(5, 4, 4))
    noisy = sources + deviations[:, None] * rng.normal(size=(5, length, 4))
    return list(noisy @ mixings.mT), mixings


def mean_amari(unmixings: list, mixings: np.ndarray) -> float:
    return float(np.mean(metrics.amari_index(np.array(unmixings) @ mixings)))


def shared() -> None:
    from multiviewica import multiviewica

    from benchmarks.timing import header, row

    def theirs(sets: list) -> np.ndarray:
        return multiviewica(np.array(sets).mT, random_state=0)[1]

    warnings.simplefilter("ignore")
    header("sources", "their noise", "our Amari index", "MultiViewICA's", "ours, ms", "theirs, ms")
    for gaussian, equal in [(True, False), (False, False), (False, True)]:
        figures = []
        for seed in range(9):
            sets, mixings = shared_sets(seed, gaussian, equal)
            for solve in (lambda sets: separation.shared(sets, 4).unmixing, theirs):
                start = time.perf_counter()
                found = solve(sets)
                figures.append([1e3 * (time.perf_counter() - start), mean_amari(found, mixings)])
        times, errors = np.median(np.reshape(figures, (-1, 2, 2)), 0).T
        names = "Gaussian" if gaussian else "Laplace", "equal" if equal else "unequal"
        row([*names, *(f"{one:.3f}" for one in errors), *(f"{one:.0f}" for one in times)])


#: Filters that give white noise (n, N) a memory.
COLOURS = {
    "white noise": lambda noise: noise,
    "random walks": lambda noise: noise.cumsum(0),
    "band-passed noise": lambda noise: sosfilt(
        butter(4, (0.15, 0.2), "band", output="sos"), noise, 0
    ),
}


def chance() -> None:
    from benchmarks.timing import header, row

    header("each set holds", "sets", "fitted correlation", "`consistency`", "calls that warn, %")
    for (name, colour), number in itertools.product(COLOURS.items(), (2, 6)):
        figures = []
        for seed in range(200):
            sets = list(map(colour, np.random.default_rng(seed).normal(size=(number, 1000, 8))))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = separation.shared(sets, 1)
            pair = [sets[index] @ np.asarray(found.unmixing[index][0]) for index in (0, 1)]
            figures.append([np.corrcoef(pair)[0, 1], found.consistency[0], bool(caught)])
        fitted, held_out, warned = np.mean(figures, 0)
        row([name, number, f"{fitted:.2f}", f"{held_out:.2f}", f"{100 * warned:.1f}"])


def dense() -> None:
    import mne

    from benchmarks.timing import header, ratio, row
    from jaxjd.mne import fit_ica

    mne.set_log_level("error")
    header("channels", "default, s", "`tol=1e-7`, s", "speed-up", "least correlation of a source")
    for size in (160, 256):
        rng = np.random.default_rng(0)
        sources = resonances(rng, 30_000, np.linspace(0.1, 0.8, 40))
        data = rng.normal(size=(size, 40)) @ sources.T
        data += 0.15 * data.std() * rng.normal(size=data.shape)
        raw = mne.io.RawArray(1e-5 * data, mne.create_info(size, 250, "eeg")).filter(1, None)
        times, found = [], []
        for tol in (None, 1e-7):
            start, ica = time.perf_counter(), fit_ica(raw, tol=tol)
            times.append(time.perf_counter() - start)
            found.append(ica.get_sources(raw).get_data())
        real = found[1][np.abs(found[1] @ sources).argmax(0)]
        least = np.abs(np.corrcoef(real, found[0])[:40, 40:]).max(1).min()
        row([size, *(f"{one:.1f}" for one in times), ratio(times[1] / times[0]), f"{least:.5f}"])


if __name__ == "__main__":
    # Importing that turns on double precision, which the tests that use this file must not get.
    from benchmarks.timing import main

    main(count=count, shared=shared, chance=chance, dense=dense)
