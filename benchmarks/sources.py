"""Counting sources, finding shared ones, and dense arrays.

Run `python -m benchmarks.sources [count] [shared] [dense]`. The last needs the extra `mne`.
"""

import time
import warnings

import jax
import numpy as np
from scipy.signal import lfilter

from jaxjd import metrics, separation

#: The samples, the channels, the sources, and the deviation of the noise beside unit sources.
COUNT_DESIGNS = [
    (2000, 8, 0, 1),
    (500, 8, 3, 1),
    (2000, 8, 3, 1),
    (2000, 8, 3, 3),
    (5000, 32, 10, 2),
]


def resonances(rng: np.random.Generator, length: int, angles: np.ndarray) -> np.ndarray:
    """Return sources (length, M) of unit variance, each with a spectral peak at its own angle."""
    shocks = rng.normal(size=(length, len(angles)))
    for column, angle in zip(shocks.T, angles, strict=True):
        column[:] = lfilter([1], [1, -1.8 * np.cos(angle), 0.81], column)
    return shocks / shocks.std(0)


def count_trial(seed: int, length: int, size: int, count: int, noise: float) -> int:
    rng = np.random.default_rng(seed)
    data = resonances(rng, length, np.linspace(0.2, 2.5, count)) @ rng.normal(size=(count, size))
    data += noise * rng.uniform(0.5, 1.5, size) * rng.standard_t(5, (length, size)) * 0.6**0.5
    return int(separation.select_n_sources(jax.random.key(seed), data).n_sources)


def count() -> None:
    from benchmarks.timing import header, row

    header("samples", "channels", "sources", "noise", "too few, %", "right, %", "too many, %")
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

    main(count=count, shared=shared, dense=dense)
