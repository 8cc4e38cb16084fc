"""The recipes of docs/recipes.md, each against the usual method for its problem.

Run `python -m benchmarks.recipes`, or name some of its parts. TensorLy is timed if it is installed.
Times are CPU times of warm calls, with one thread of BLAS.
"""

import ast
import contextlib
import re
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import mne
import numpy as np
from mne.decoding import SSD
from scipy import linalg, optimize, signal
from threadpoolctl import threadpool_limits

import jaxjd
from benchmarks.timing import header, main, recording, row

PAGE = Path(__file__).parent.parent / "docs" / "recipes.md"
SEEDS = range(10)
#: The sampling rate of the EEG, in Hz. An epoch has this many samples too.
RATE = 128
#: Every alternating method stops once its relative residual falls by less than TensorLy's default.
_TOL, _MAX_SWEEPS = 1e-8, 1000

Factors = Sequence[np.ndarray]


def read_recipes() -> SimpleNamespace:
    """Return the functions that the page defines, without running its examples."""
    blocks = re.findall(r"^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.S | re.M)
    module, names = ast.parse("".join(blocks)), {}
    kinds = ast.Import | ast.ImportFrom | ast.FunctionDef
    module.body = [node for node in module.body if isinstance(node, kinds)]
    exec(compile(module, PAGE.name, "exec"), names)
    return SimpleNamespace(**names)


recipes = read_recipes()


def angle(truth: np.ndarray, found: np.ndarray) -> float:
    """Return the mean angle in degrees between true columns and their partners."""
    return np.degrees(np.arccos(np.minimum(abs(recipes.match(truth, found)[2]), 1))).mean()


def with_noise(rng: np.random.Generator, exact: np.ndarray, level: float) -> np.ndarray:
    return exact + level * exact.std() * rng.normal(size=exact.shape)


def compare(
    title: str,
    methods: dict[str, Callable[[Any], Any]],
    cases: Sequence[tuple[Any, Any]],
    scores: Callable[[Any, Any, Any], Sequence[float]],
) -> None:
    """Print each method's mean `scores(data, truth, result)` and its median time in ms.

    The first method is called once beforehand, so that what it compiles is not timed.
    """
    next(iter(methods.values()))(cases[0][0])
    for name, method in methods.items():
        figures, times = [], []
        for data, truth in cases:
            start = time.process_time()
            result = method(data)
            times.append(1e3 * (time.process_time() - start))
            figures.append(scores(data, truth, result))
        means = [f"{mean:.4g}" for mean in np.mean(figures, 0)]
        row([title, name, *means, f"{np.median(times):.1f}"])


def eeg_in(low: float, high: float | None) -> np.ndarray | None:
    """Return the EEG in a band, as (channels, samples) with unit variance."""
    if (eeg := recording("eeg")) is None:
        return None
    passed = mne.filter.filter_data(eeg.T.astype(float), RATE, low, high, method="iir")
    return passed / passed.std()


def patterns_like(rng: np.random.Generator, channels: np.ndarray, count: int) -> np.ndarray:
    """Return random patterns that are as smooth as the recording, with entries of unit variance."""
    patterns = np.linalg.cholesky(np.cov(channels)) @ rng.normal(size=(len(channels), count))
    return patterns / patterns.std()


def epochs_of(channels: np.ndarray) -> np.ndarray:
    return np.moveaxis(channels.reshape(len(channels), -1, RATE), 1, 0)


def covariances_of(epochs: np.ndarray) -> np.ndarray:
    return epochs @ epochs.mT / epochs.shape[-1]


def svd_start(tensor: np.ndarray, rank: int) -> Factors:
    return [recipes.leading(np.moveaxis(tensor, axis, 1), rank) for axis in range(3)]


def pencil_start(tensor: np.ndarray, rank: int, tries: int = 1) -> Factors:
    """Return CP factors from the eigenvectors of two slices of the compressed tensor.

    The first try takes the leading slices, as is usual. Others take random combinations.
    """
    bases = svd_start(tensor, rank)
    slices = bases[0].conj().T @ np.moveaxis(tensor @ bases[2].conj(), 2, 0) @ bases[1].conj()
    shares = np.random.default_rng(0).normal(size=(tries - 1, 2, len(slices)))
    fits = []
    for divisor, dividend in [slices[:2], *np.tensordot(shares, slices, 1)]:
        vectors = np.linalg.eig(dividend @ np.linalg.inv(divisor)).eigenvectors
        if np.isrealobj(tensor):
            vectors = vectors.real + vectors.imag
        terms = np.linalg.svd(np.moveaxis(np.linalg.solve(vectors, slices), 0, 2))
        second, third = terms.U[:, :, 0].T, terms.Vh[:, 0].T
        first, residuals, *_ = np.linalg.lstsq(
            linalg.khatri_rao(third, second), np.hstack(slices).T
        )
        fits.append((residuals.sum() if residuals.size else np.inf, [first.T, second, third]))
    best = min(fits, key=lambda fit: fit[0])[1]
    return [basis @ factor for basis, factor in zip(bases, best, strict=True)]


def alternating_least_squares(tensor: np.ndarray, start: Factors) -> Factors:
    factors, power, before = list(start), np.vdot(tensor, tensor).real, np.inf
    unfolded = [np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1) for axis in range(3)]
    for _ in range(_MAX_SWEEPS):
        for axis in range(3):
            one, other = (factors[index].conj() for index in range(3) if index != axis)
            products = unfolded[axis] @ (one[:, None] * other).reshape(-1, one.shape[1])
            gram = (one.T @ one.conj()) * (other.T @ other.conj())
            factors[axis] = np.linalg.solve(gram, products.T).T
        residual = np.sqrt(abs(1 - np.vdot(factors[2], products).real / power))
        if before - residual < _TOL:
            break
        before = residual
    return factors


def cp_methods(rank: int) -> dict[str, Callable[[np.ndarray], Factors]]:
    starts = {
        "`cp`": partial(recipes.cp, rank=rank),
        "one pencil": partial(pencil_start, rank=rank),
        "best of 8 pencils": partial(pencil_start, rank=rank, tries=8),
        "SVD": partial(svd_start, rank=rank),
    }

    def in_turn(start: str, finish: Callable, tensor: np.ndarray) -> Factors:
        return finish(tensor, starts[start](tensor))

    methods = {name: start for name, start in starts.items() if name != "SVD"}
    for name in starts:
        methods[f"{name}, then ALS"] = partial(in_turn, name, alternating_least_squares)
    with contextlib.suppress(ImportError):
        from tensorly.decomposition import parafac

        def with_line_search(tensor: np.ndarray, start: Factors) -> Factors:
            init = np.ones(rank), list(start)
            return parafac(tensor, rank, _MAX_SWEEPS, init, tol=_TOL, linesearch=True).factors

        for name in "`cp`", "SVD":
            methods[f"{name}, then TensorLy"] = partial(in_turn, name, with_line_search)
    return methods


def cp_residual(tensor: np.ndarray, factors: Factors) -> float:
    fitted = np.einsum("ir,jr,kr->ijk", *factors, optimize=True)
    return np.linalg.norm(tensor - fitted) / np.linalg.norm(tensor)


def cp() -> None:
    def simulated(seed: int, cosine: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        own, shared = rng.normal(size=(3, 30, 10)), rng.normal(size=(3, 30, 1))
        factors = np.sqrt(1 - cosine) * own + np.sqrt(cosine) * shared
        return with_noise(rng, np.einsum("ir,jr,kr->ijk", *factors), noise), factors[0]

    header("30 × 30 × 30, rank 10", "method", "error, degrees", "residual", "ms")
    for cosine, noise in (0, 0.1), (0.9, 0.01):
        compare(
            f"cosines {cosine}, noise {noise}",
            cp_methods(10),
            [simulated(seed, cosine, noise) for seed in SEEDS],
            lambda tensor, truth, found: [angle(truth, found[0]), cp_residual(tensor, found)],
        )

    tensors = {}
    if (image := recording("jasper_ridge")) is not None:
        tensors["Jasper Ridge"] = image.astype(float)
    if (eeg := eeg_in(1, None)) is not None:
        tensors["EEG spectrogram"] = signal.spectrogram(eeg, RATE, nperseg=RATE)[2][:, 1:41] ** 0.5
    header("rank 5", "method", "residual", "ms")
    for name, tensor in tensors.items():
        compare(name, cp_methods(5), [(tensor, None)], lambda one, _, fit: [cp_residual(one, fit)])


def takagi(matrices: np.ndarray) -> np.ndarray:
    """Return Takagi's vectors, up to phases, of the combination with the most power."""
    strongest = np.linalg.svd(matrices.reshape(len(matrices), -1), full_matrices=False).Vh[0]
    return np.linalg.svd(strongest.reshape(matrices.shape[1:])).U


def symmetric(size: int = 10) -> None:
    def simulated(seed: int, condition: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        draws = rng.normal(size=(size + 3, size, size, 2)) @ [1, 1j]
        left, right = np.linalg.qr(draws[:2]).Q
        mixing = left * np.geomspace(1, condition, size) @ right
        exact, errors = mixing * draws[2, :, None] @ mixing.T, draws[3:] + draws[3:].mT
        return exact + noise * exact.std() / errors.std() * errors, mixing

    def by_cp(method: Callable[[np.ndarray], Factors], matrices: np.ndarray) -> np.ndarray:
        return method(np.moveaxis(matrices, 0, 2))[1]

    of_cp = cp_methods(size)
    methods = {
        "recipe": lambda one: np.linalg.inv(recipes.diagonalize_symmetric(one, size)[0]),
        "Takagi": takagi,
    } | {
        name: partial(by_cp, of_cp[name])
        for name in ("one pencil", "best of 8 pencils", "one pencil, then ALS", "`cp`, then ALS")
    }
    header(f"{size} matrices of size {size}", "method", "error, degrees", "ms")
    for condition, noise in (1, 0), (5, 0), (1, 0.01), (5, 0.01), (5, 0.1):
        cases = [simulated(seed, condition, noise) for seed in SEEDS]
        title = f"condition {condition}, noise {noise}"
        compare(title, methods, cases, lambda _, truth, found: [angle(truth, found)])


def svd_of_mean(matrices: np.ndarray, rank: int) -> Factors:
    left, _, right = np.linalg.svd(matrices.mean(0), full_matrices=False)
    return left[:, :rank], right[:rank].T


def hosvd(matrices: np.ndarray, rank: int) -> Factors:
    """Return the leading vectors of each side, paired so that the diagonals hold the most power."""
    left, right = recipes.leading(matrices, rank), recipes.leading(matrices.mT, rank)
    powers = np.sum((left.T @ matrices @ right) ** 2, 0)
    return left, right[:, optimize.linear_sum_assignment(powers, maximize=True)[1]]


def alternating_procrustes(matrices: np.ndarray, rank: int) -> Factors:
    """Fit the diagonals and each side in turn, starting from the HOSVD."""
    sides, power, before = list(hosvd(matrices, rank)), np.sum(matrices**2), np.inf
    for _ in range(_MAX_SWEEPS):
        for side, stack in enumerate([matrices, matrices.mT]):
            images = stack @ sides[1 - side]
            diagonals = np.sum(sides[side] * images, 1, keepdims=True)
            left, _, right = np.linalg.svd(np.sum(images * diagonals, 0), full_matrices=False)
            sides[side] = left @ right
        residual = np.sqrt(abs(1 - np.sum(diagonals**2) / power))
        if before - residual < _TOL:
            break
        before = residual
    return sides


def svd() -> None:
    def simulated(seed: int, shape: tuple[int, int], rank: int, noise: float) -> tuple:
        rng = np.random.default_rng(seed)
        left, right = (np.linalg.qr(rng.normal(size=(length, rank))).Q for length in shape)
        return with_noise(rng, left * rng.normal(size=(10, 1, rank)) @ right.T, noise), left

    methods = {
        "recipe": lambda matrices, rank: recipes.joint_svd(matrices, rank)[::2],
        "SVD of the mean": svd_of_mean,
        "HOSVD": hosvd,
        "alternating Procrustes": alternating_procrustes,
    }
    header("10 matrices", "method", "error, degrees", "ms")
    for shape, rank, noise in [
        ((12, 8), 8, 0),
        ((12, 8), 8, 0.1),
        ((12, 8), 8, 1),
        ((100, 60), 30, 0.1),
    ]:
        compare(
            f"{shape}, rank {rank}, noise {noise}",
            {name: partial(method, rank=rank) for name, method in methods.items()},
            [simulated(seed, shape, rank, noise) for seed in SEEDS],
            lambda _, truth, found: [angle(truth, found[0])],
        )


def tall(rank: int = 20) -> None:
    def simulated(seed: int, size: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        mixing = rng.normal(size=(size, rank))
        sources = rng.normal(size=(10, rank, width)) * rng.lognormal(size=(10, rank, 1))
        return with_noise(rng, mixing @ sources, 0.1), mixing

    methods = {
        "recipe": lambda factors: recipes.diagonalize_tall(factors, rank)[1],
        "`n_components`": lambda factors: np.asarray(
            jaxjd.diagonalize(factors @ factors.mT, n_components=rank).mixing
        ),
    }
    header(f"10 factors, {rank} components", "method", "error, degrees", "ms")
    for shape in (1500, 40), (400, 40), (100, 40), (100, 400):
        cases = [simulated(seed, *shape) for seed in SEEDS[:3]]
        compare(str(shape), methods, cases, lambda _, truth, found: [angle(truth, found)])


def spoc() -> None:
    """Plant three sources whose powers follow three targets, and test on 40 further epochs."""

    def planted(seed: int, background: np.ndarray, level: float, count: int) -> tuple:
        rng = np.random.default_rng(seed)
        targets, noise = rng.normal(size=(120, 3)), rng.normal(size=(3, 120 * RATE))
        sources = mne.filter.filter_data(noise, RATE, 8, 30, method="iir")
        sources = epochs_of(sources / sources.std()) * np.exp(0.3 * targets)[..., None]
        epochs = epochs_of(background) + level * patterns_like(rng, background, 3) @ sources
        # Each seed fits to another stretch of the recording.
        covariances, targets = (
            np.roll(one, 3 * seed, 0) for one in (covariances_of(epochs), targets)
        )
        return (covariances[:count], targets[:count].T), (covariances[80:], targets[80:].T)

    def held_out(_: tuple, test: tuple, filters: Factors) -> list[float]:
        powers = np.sum(filters @ test[0] * filters, -1)
        return [np.mean([np.corrcoef(pair)[0, 1] for pair in zip(test[1], powers.T, strict=True)])]

    def together(data: tuple, pooled: bool = False, shrinkage: float = 0) -> np.ndarray:
        covariances, targets = data
        ridge = shrinkage * np.linalg.diagonal(covariances).mean() * np.eye(covariances.shape[-1])
        filters, _, correlations = recipes.spoc(covariances + ridge, targets, pooled)
        return filters[abs(correlations).argmax(1)]

    def one_by_one(data: tuple, shrinkage: float = 0) -> np.ndarray:
        return np.vstack([together((data[0], target), True, shrinkage) for target in data[1]])

    def by_eigenvalue(data: tuple) -> np.ndarray:
        covariances, targets = data
        sums = np.tensordot(targets - targets.mean(1, keepdims=True), covariances, 1)
        fits = [linalg.eigh(one, covariances.mean(0)) for one in sums]
        return np.array([vectors[:, abs(values).argmax()] for values, vectors in fits])

    methods = {
        "all epochs": together,
        "all epochs, 1% of shrinkage": partial(together, shrinkage=0.01),
        "pooled, three targets": partial(together, pooled=True),
        "SPoC, best correlation": one_by_one,
        "SPoC, best correlation, 1% of shrinkage": partial(one_by_one, shrinkage=0.01),
        "SPoC, largest eigenvalue, as in MNE": by_eigenvalue,
    }
    if (eeg := eeg_in(8, 30)) is None:
        return
    header("planted in EEG", "method", "correlation, held out", "ms")
    for level, count in (0.3, 20), (0.3, 80), (0.15, 80):
        cases = [planted(seed, eeg, level, count) for seed in range(40)]
        compare(f"level {level}, {count} epochs", methods, cases, held_out)


def mne_ssd(channels: np.ndarray, band: Sequence[float], reg: float | None = None) -> SSD:
    """Return MNE's SSD of one band, with the band-pass filters of the recipe."""
    inside, around = (
        {"l_freq": band[0] - flank, "h_freq": band[1] + flank, "method": "iir"} for flank in (0, 2)
    )
    info = mne.create_info(len(channels), RATE, "eeg")
    return SSD(info, inside, around, reg=reg, sort_by_spectral_ratio=False).fit(channels)


def ssd() -> None:
    if (eeg := eeg_in(1, None)) is None:
        return
    bands = [(4, 7), (8, 12), (18, 24)]

    def by_recipe(channels: np.ndarray) -> Factors:
        filters, patterns, ratios = recipes.ssd(channels.T, RATE, bands)
        return filters[ratios.argmax(1)], patterns[:, ratios.argmax(1)]

    def by_mne(channels: np.ndarray, reg: float | None = None) -> Factors:
        fits = [mne_ssd(channels, band, reg) for band in bands]
        return [fit.filters_[0] for fit in fits], np.transpose([fit.patterns_[0] for fit in fits])

    def ratios(_: np.ndarray, channels: np.ndarray, found: Factors) -> list[float]:
        """Return the ratio of each band's first filter, from the recipe on that output alone."""
        return [
            recipes.ssd((one @ channels)[:, None], RATE, [band])[2].item()
            for one, band in zip(found[0], bands, strict=True)
        ]

    def planted(seed: int, level: float) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        noise, patterns = rng.normal(size=eeg.shape[1]), patterns_like(rng, eeg, len(bands))
        rhythms = np.array([mne.filter.filter_data(noise, RATE, *b, method="iir") for b in bands])
        return eeg + level * patterns @ (rhythms / rhythms.std(1, keepdims=True)), patterns

    methods = {"recipe": by_recipe, "MNE": by_mne, "MNE, `reg=0.01`": partial(by_mne, reg=0.01)}
    header("EEG, fitted to", "method", *(f"held-out ratio in {band} Hz" for band in bands), "ms")
    for count in 2, 6:
        parts = np.split(eeg, count, 1)
        cases = [(parts[index], parts[index - 1]) for index in range(count)]
        compare(f"{120 // count} s", methods, cases, ratios)
    header("a rhythm in each band, planted in EEG", "method", "error, degrees", "ms")
    cases = [planted(seed, 0.3) for seed in SEEDS]
    compare("level 0.3", methods, cases, lambda _, truth, found: [angle(truth, found[1])])


def chain(sets: Sequence[np.ndarray], warm: bool, matched: bool) -> list[np.ndarray]:
    """Return the patterns of each set, in the order that continues those of the set before."""
    patterns = [np.asarray(jaxjd.diagonalize(sets[0]).mixing)]
    for matrices in sets[1:]:
        options = {"init": np.linalg.inv(patterns[-1]), "order": "init"} if warm else {}
        found = np.asarray(jaxjd.diagonalize(matrices, **options).mixing)
        patterns.append(found[:, recipes.match(patterns[-1], found)[1]] if matched else found)
    return patterns


def following(size: int = 16) -> None:
    def drifting(seed: int, drift: float) -> tuple[list[np.ndarray], list[np.ndarray]]:
        rng = np.random.default_rng(seed)
        mixings = [rng.normal(size=(size, size))]
        for step in rng.normal(size=(5, size, size)):
            mixings.append(np.sqrt(1 - drift**2) * mixings[-1] + drift * step)
        sources = rng.normal(size=(6, 20, size, RATE)) * rng.lognormal(0, 0.3, (6, 20, size, 1))
        return list(covariances_of(np.array(mixings)[:, None] @ sources)), mixings

    def kept(_: Any, mixings: Factors, patterns: Factors) -> list[float]:
        first, last = (recipes.match(mixings[end], patterns[end])[1] for end in (0, -1))
        return [100 * np.mean(first == last)]

    def steadiness(_: Any, __: Any, patterns: Factors) -> list[float]:
        units = patterns / np.linalg.norm(patterns, axis=1, keepdims=True)
        cosines = abs(np.sum(units[1:] * units[:-1], 1))
        return [cosines.mean(), 100 * np.mean(cosines > 0.95)]

    methods = {
        '`init` and `order="init"`': partial(chain, warm=True, matched=False),
        "separate fits and `match`": partial(chain, warm=False, matched=True),
        "`init` and `match`": partial(chain, warm=True, matched=True),
    }
    header(f"6 recordings of {size} sources", "method", "followed to the end, %", "ms")
    for drift in 0, 0.02, 0.1, 0.3:
        compare(f"drift {drift}", methods, [drifting(seed, drift) for seed in SEEDS], kept)

    if (eeg := eeg_in(1, None)) is None:
        return
    blocks = covariances_of(epochs_of(eeg))
    header("EEG, windows of 60 s", "method", "mean cosine", "cosines above 0.95, %", "ms")
    for shift in 2, 60:
        sets = [blocks[start : start + 60] for start in range(0, 61, shift)]
        compare(f"{shift} s apart", methods, [(sets, None)], steadiness)
    # The patterns of any fit are a square root of the covariance, times a rotation.
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(len(SEEDS), 2, 32, 32))).Q
    pairs = linalg.cholesky(blocks.mean(0), lower=True) @ turns
    chance = abs(np.array([recipes.match(*pair)[2] for pair in pairs]))
    row(["random patterns", "`match`", f"{chance.mean():.4g}", 100 * np.mean(chance > 0.95), ""])


if __name__ == "__main__":
    mne.set_log_level("error")
    with threadpool_limits(1):
        main(
            cp=cp, symmetric=symmetric, svd=svd, tall=tall, spoc=spoc, ssd=ssd, following=following
        )
